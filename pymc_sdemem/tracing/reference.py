"""PyTensor's own values for a graph: each node's Python code, with no rewrites."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.type import TensorType

from pymc_sdemem.tracing.operations import BRANCHES, JOINS, MOVES, SCALARS, VIEWS

#: How far `Reference` moves a result to imitate rounding, in units of its last place.
JITTER = 16


def is_inlined(op: Any) -> bool:
    """Tell whether an Op stands for its inner graph, and nothing else."""
    return isinstance(op, OpFromGraph) and (
        type(op).perform is OpFromGraph.perform or type(op).__module__.startswith("pytensor.")
    )


def leaf_value(variable: Any) -> Any:
    """Return the value of a constant or of a shared variable."""
    return variable.data if isinstance(variable, Constant) else variable.get_value()


def over_batch(node: Any, inputs: Sequence[Any], core: Callable[[list[Any]], Any]) -> list[Any]:
    """Apply `core` at each position of the batch of a ``Blockwise`` node."""
    depth = node.op.batch_ndim(node)
    batch = np.broadcast_shapes(*(each.shape[:depth] for each in inputs))
    inputs = [np.broadcast_to(each, batch + each.shape[depth:]) for each in inputs]
    results = [core([each[(*index, ...)] for each in inputs]) for index in np.ndindex(batch)]
    stacks = [np.stack(parts) for parts in zip(*results, strict=True)]
    return [stack.reshape(batch + stack.shape[1:]) for stack in stacks]


def copy_node(node: Any, inputs: Sequence[Any] | None = None) -> Any:
    """Copy a node, even a frozen one of an inner graph, onto new inputs of the same types."""
    if inputs is None:
        inputs = [x if isinstance(x, Constant) else x.type() for x in node.inputs]
    return Apply(node.op, list(inputs), [each.type() for each in node.outputs])


def python_code(node: Any) -> Callable[[list[Any]], list[Any]]:
    """Return the function from a node's inputs to its outputs, which have the declared dtypes."""
    if is_inlined(node.op):
        return Reference(node.op.inner_inputs, node.op.inner_outputs)
    code = _code(copy_node(node))  # preparing a node leaves things on it that cannot be pickled
    dtypes = [each.dtype if isinstance(each.type, TensorType) else None for each in node.outputs]
    is_harmless = type(node.op).__module__.startswith("pytensor.tensor") and not node.op.destroy_map

    def run(inputs: list[Any]) -> list[Any]:
        if not is_harmless:
            inputs = [each.copy() if isinstance(each, np.ndarray) else each for each in inputs]
        pairs = zip(code(inputs), dtypes, strict=True)
        return [np.asarray(value, dtype) if dtype else value for value, dtype in pairs]

    return run


def _code(node: Any) -> Callable[[list[Any]], Sequence[Any]]:
    op, kind = node.op, type(node.op)
    if kind is CheckParameterValue and node.outputs[0].dtype.startswith("float"):
        return lambda x: [x[0] if all(x[1:]) else np.full(np.shape(x[0]), -np.inf)]
    if kind is AllocEmpty:
        return lambda x: [np.zeros([int(length) for length in x], op.dtype)]
    if kind in BRANCHES:
        return lambda x: x[1 : 1 + op.n_outs] if x[0] else x[1 + op.n_outs :]
    if kind is Elemwise and type(op.scalar_op) in (ps.Add, ps.Mul) and len(node.inputs) > 30:
        return lambda x: [reduce(np.add if op.scalar_op == ps.add else np.multiply, x)]
    if kind is Blockwise and is_inlined(op.core_op):
        core = python_code(op._create_dummy_core_node(node.inputs))
        return lambda x: over_batch(node, x, core)
    if isinstance(op, HasInnerGraph) and not isinstance(op, OpFromGraph | ps.ScalarOp):
        fresh = copy_node(node, [each.type() for each in node.inputs])
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            function = pytensor.function(
                fresh.inputs, fresh.outputs, mode=Mode("py", None), accept_inplace=True
            )
        return lambda x: function(*x)
    op.prepare_node(node, None, None, "py")
    return lambda x: perform(node, x)


def perform(node: Any, inputs: Sequence[Any]) -> list[Any]:
    """Call a node's ``perform``."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), storage)
    return [cell[0] for cell in storage]


def _rounds(op: Any) -> bool:
    rule = SCALARS.get(type(op.scalar_op if type(op) is Elemwise else op))
    return not (rule.exact if rule else type(op) in VIEWS | MOVES | JOINS)


def shaken(value: Any, rng: np.random.Generator) -> Any:
    """Move each floating-point number by up to `JITTER` units of its last place."""
    if not isinstance(value, np.ndarray) or value.dtype.kind != "f":
        return value
    factor = 1 + JITTER * float(np.finfo(value.dtype).eps) * rng.uniform(-1, 1, value.shape)
    return np.asarray(value * factor, value.dtype)


class Reference:
    """A graph as a Python function. As in PyMC, a density with invalid parameters is -inf."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self.inputs, self.outputs = inputs, outputs
        nodes = toposort(outputs, blockers=list(inputs))
        self._steps = [(node, python_code(node), _rounds(node.op)) for node in nodes]

    def __call__(self, inputs: Sequence[Any], rng: Any = None) -> list[Any]:
        """Evaluate the outputs. With a generator, every rounded result is `shaken` as well."""
        values = dict(zip(self.inputs, inputs, strict=True))
        with np.errstate(all="ignore"):
            for node, code, rounds in self._steps:
                given = [values[x] if x in values else leaf_value(x) for x in node.inputs]
                results = code(given, rng) if isinstance(code, Reference) else code(given)
                if rng is not None and rounds:
                    results = [shaken(each, rng) for each in results]
                values.update(zip(node.outputs, results, strict=True))
        return [values[x] if x in values else leaf_value(x) for x in self.outputs]
