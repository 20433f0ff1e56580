"""A PyTensor graph as a function from a vector to a vector, in PyTensor's own backends."""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property, reduce
from threading import RLock
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue, ParameterValueError
from pytensor.compile.mode import Mode
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import toposort

from pymc_sdemem.native.external import External
from pymc_sdemem.native.failures import NO_DENSITY
from pymc_sdemem.tracing.operations import FLOATS
from pymc_sdemem.tracing.reference import Reference, copy_node, shaken

VECTOR = numba.types.Array(numba.float64, 1, "C")
NO_DENSITY.add(ParameterValueError)


def _split(vector: Any, shapes: Sequence[Any]) -> list[Any]:
    bounds = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    pieces = zip(shapes, bounds, bounds[1:], strict=False)
    return [vector[first:last].reshape(shape) for shape, first, last in pieces]


def _copy(node: Any, inputs: list[Any]) -> list[Any]:
    """Copy a node onto other inputs. As in PyMC, a density with invalid parameters is -inf."""
    if type(node.op) is CheckParameterValue and node.outputs[0].dtype in FLOATS and inputs[1:]:
        is_valid = reduce(pt.and_, map(pt.as_tensor, inputs[1:]))
        return [pt.switch(is_valid, inputs[0], np.array(-np.inf, inputs[0].dtype))]
    return list(copy_node(node, inputs).outputs)


def compile_with_numba(vector: Any, result: Any, rewrites: Sequence[str]) -> Any:
    """Return the compiled Numba function from a vector to a tuple of one vector."""
    query = RewriteDatabaseQuery([*rewrites, "numba"])
    function = pytensor.function(
        [vector], [result], mode=Mode("numba", query), on_unused_input="ignore", accept_inplace=True
    ).vm.jit_fn
    with warnings.catch_warnings(action="ignore", category=numba.NumbaPerformanceWarning):
        function.get_call_template((VECTOR,), {})  # compiles
    return function


def numba_address(function: Any) -> int:
    """Return where `call_vector_function` finds a function from `compile_with_numba`."""
    (result,) = function.overloads.values()
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def _needs_python(op: Any) -> bool:
    """Spot a user's Op that Numba does not know, or would mistake for its base class."""
    from pytensor.link.numba.dispatch import basic

    kind, parts = type(op), [getattr(op, name, None) for name in ("scalar_op", "core_op")]
    is_registered = any(
        kind in each.registry for each in (basic.numba_funcify, basic.numba_funcify_and_cache_key)
    )
    is_users = not (is_registered or kind.__module__.startswith(("pytensor.", "pymc.")))
    return is_users or kind is FromFunctionOp or any(map(_needs_python, filter(None, parts)))


class Subgraph(External):
    """The raveled outputs of a graph, as a function of its raveled inputs.

    Parameters
    ----------
    inputs, outputs
        Variables, with their shapes.
    known
        Values for any other variables at which the graph is cut.
    in_python
        Whether to pass over Numba, which is otherwise used if it has code for every Op.
    """

    def __init__(
        self,
        inputs: dict[Any, Any],
        outputs: dict[Any, Any],
        known: dict[Any, Any] | None = None,
        in_python: bool = False,
    ) -> None:
        self.inputs = [variable.type() for variable in inputs]
        self.input_shapes, self.shapes = list(inputs.values()), list(outputs.values())
        replace = dict(zip(inputs, self.inputs, strict=True))
        for variable, value in (known or {}).items():
            if not isinstance(variable, Constant):
                replace[variable] = variable.type.make_constant(value)
        for node in toposort(list(outputs), blockers=list(replace)):
            copies = _copy(node, [replace.get(each, each) for each in node.inputs])
            for old, new in zip(node.outputs, copies, strict=True):
                replace.setdefault(old, new)
        self.outputs, self._in_python = [replace.get(each, each) for each in outputs], in_python
        super().__init__(*(sum(map(math.prod, x)) for x in (self.input_shapes, self.shapes)))

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("python", "_numba", "address")}

    def __repr__(self) -> str:
        return f"Subgraph({', '.join(type(node.op).__name__ for node in toposort(self.outputs))})"

    def split_results(self, vector: np.ndarray) -> list[np.ndarray]:
        """Give raveled results their shapes."""
        return _split(vector, self.shapes)

    @cached_property
    def python(self) -> tuple[Reference, Any]:
        """The graph's Python code, and a lock for it, since an Op may keep working memory."""
        return Reference(self.inputs, self.outputs), RLock()

    def evaluate(self, vector: np.ndarray, rng: Any = None) -> np.ndarray:
        """Run each Op's Python code. A generator imitates rounding, as for `Reference`."""
        if rng is not None:
            vector = np.where(vector == np.rint(vector), vector, shaken(vector, rng))
        pairs = zip(_split(vector, self.input_shapes), self.inputs, strict=True)
        reference, lock = self.python
        with lock, np.errstate(all="ignore"):
            given = [(x.astype(variable.dtype), variable.type) for x, variable in pairs]
            results = reference(
                [x[()] if isinstance(t, ps.ScalarType) else x for x, t in given], rng
            )
        for result, shape, output in zip(results, self.shapes, self.outputs, strict=True):
            if np.shape(result) != tuple(shape):
                raise ValueError(f"{output} has the shape {np.shape(result)}, and not {shape}.")
        return np.concatenate([np.zeros(0), *map(np.ravel, results)], dtype=float)

    def joined(self) -> tuple[Any, Any]:
        """Return the graph from one vector to another."""
        vector, replace, first = pt.tensor(dtype="float64", shape=(self.arguments,)), {}, 0
        for variable, shape in zip(self.inputs, self.input_shapes, strict=True):
            last = first + math.prod(shape)
            piece = vector[first:last].reshape(shape) if shape else vector[first]
            piece, first = piece.astype(variable.dtype), last
            is_scalar = isinstance(variable.type, ps.ScalarType)
            replace[variable] = pt.scalar_from_tensor(piece) if is_scalar else piece
        outputs = clone_replace(self.outputs, replace, rebuild_strict=False)
        pieces = [pt.as_tensor(each).astype("float64").ravel() for each in outputs]
        result = pt.concatenate([*pieces, np.zeros(0)])  # a new array, and so contiguous
        return vector, pt.specify_shape(result, (self.results,))

    @cached_property
    def _numba(self) -> Any:
        if self._in_python or any(_needs_python(node.op) for node in toposort(self.outputs)):
            return None
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "Numba will use object mode")
                return compile_with_numba(*self.joined(), rewrites=())
        except Exception:  # Numba has no code for it, and Python computes the same.
            return None

    @cached_property
    def address(self) -> int:
        """The Numba function, or zero if the graph needs Python."""
        return 0 if self._numba is None else numba_address(self._numba)
