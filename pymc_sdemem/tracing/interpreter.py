"""Run a PyTensor graph element by element, on arrays of arbitrary objects.

Tracing uses it with objects that record instructions, and the search for per-subject structure
with objects that record dependence. Values that are known stay ordinary NumPy arrays.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, Protocol

import numpy as np
import pytensor
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

#: The first input passes through unchanged.
VIEWS = {
    *("ViewOp", "DeepCopyOp", "SpecifyShape", "ScalarFromTensor", "TensorFromScalar"),
    *("TypeCastingOp", "ZeroGrad", "SpecifyAssumptions"),
}
#: Ops whose own Python code only moves, adds and multiplies elements, and how many of their
#: leading inputs may be unknown.
ARRANGEMENTS = {
    **dict.fromkeys(("DimShuffle", "Reshape", "Alloc", "Split", "ExtractDiag", "CumOp"), 1),
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Repeat"), 1),
    **dict.fromkeys(("JoinDims", "SplitDims"), 1),
    **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1", "Dot"), 2),
}


class Algebra(Protocol):
    """What the elements mean. An argument is one of the algebra's objects, or a number."""

    def scalar(self, op: Any, *arguments: Any) -> Any:
        """Apply a PyTensor scalar Op."""

    def reduce(self, op: Any, elements: Sequence[Any]) -> Any:
        """Fold elements with a PyTensor scalar Op."""

    def check(self, op: Any, value: Any, conditions: Sequence[Any]) -> Any:
        """Pass a value through a check."""

    def opaque(self, node: Any, inputs: list[np.ndarray], shapes: list[Any]) -> list[np.ndarray]:
        """Apply an Op about which nothing is known, whose outputs have the given shapes."""


def is_known(value: Any) -> bool:
    """Tell a value from an array of an algebra's objects."""
    return getattr(value, "dtype", None) != np.dtype(object)


def interpret(algebra: Algebra, outputs: Sequence[Any], given: dict[Any, Any]) -> list[np.ndarray]:
    """Evaluate `outputs`, from arrays for the variables in `given`."""
    values = dict(given)

    def value_of(variable: Any) -> Any:
        if variable in values:
            return values[variable]
        return variable.data if isinstance(variable, Constant) else variable.get_value()

    with np.errstate(all="ignore"):
        for node in toposort(outputs, blockers=list(given)):
            results = _apply(algebra, node, [value_of(each) for each in node.inputs])
            values.update(zip(node.outputs, results, strict=True))
    return [np.asarray(value_of(output)) for output in outputs]


def evaluate(outputs: Sequence[Any], given: dict[Any, Any]) -> list[np.ndarray]:
    """Evaluate `outputs` once from plain values, without the cost of optimising the graph."""
    mode = Mode(linker="py", optimizer=None)
    function = pytensor.function(list(given), list(outputs), mode=mode, on_unused_input="ignore")
    with np.errstate(all="ignore"):
        return list(function(*given.values()))


def perform(node: Any, inputs: Sequence[Any]) -> list[Any]:
    """Run one node's Python code."""
    if hasattr(node.op, "inner_inputs"):
        fresh = node.op.make_node(*(each.type() for each in node.inputs))
        return list(pytensor.function(fresh.inputs, fresh.outputs, mode="FAST_COMPILE")(*inputs))
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), storage)
    return [cell[0] for cell in storage]


def _apply(algebra: Algebra, node: Any, inputs: list[Any]) -> list[Any]:
    op, name = node.op, type(node.op).__name__
    if isinstance(op, OpFromGraph):
        return interpret(algebra, op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
    if name in ("Shape", "Shape_i"):
        shape = np.array(np.shape(inputs[0]), np.int64)
        return [shape if name == "Shape" else np.asarray(shape[op.i])]
    if isinstance(op, CheckAndRaise):
        conditions = [np.asarray(each).item() for each in inputs[1:]]
        if all(map(is_known, inputs[1:])) and all(conditions):
            return inputs[:1]
        return [_map(lambda value: algebra.check(op, value, conditions), inputs[0])]
    if all(map(is_known, inputs)):
        return perform(node, inputs)
    if name in VIEWS:
        return inputs[:1]
    if name == "DisconnectedGrad":
        return [_map(partial(algebra.scalar, op), *inputs)]
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        return [_map(partial(algebra.scalar, op.scalar_op), *inputs)]
    if isinstance(op, CAReduce):
        return [_reduce(algebra, op, inputs[0])]
    if isinstance(op, Blockwise):
        return _over_batch(algebra, node, inputs)
    if name == "MakeVector":
        return [np.array([np.asarray(each).item() for each in inputs], object)]
    if name == "Join":
        axis, *parts = (op.axis, *inputs) if hasattr(op, "axis") else inputs
        return [np.concatenate(parts, int(axis), dtype=object)]
    if name in ARRANGEMENTS and all(map(is_known, inputs[ARRANGEMENTS[name] :])):
        moved = [np.array(each, object) for each in inputs[: ARRANGEMENTS[name]]]
        return [np.asarray(each, object) for each in _arrange(node, moved, inputs[len(moved) :])]
    return algebra.opaque(node, inputs, _output_shapes(node, inputs))


def _arrange(node: Any, moved: list[np.ndarray], indices: list[Any]) -> list[Any]:
    if type(node.op).__name__ == "Dot":
        return [np.dot(*moved)]
    if type(node.op).__name__ == "Alloc":
        return [np.broadcast_to(moved[0], [int(length) for length in indices])]
    return perform(node, [*moved, *indices])


def _map(function: Any, *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _reduce(algebra: Algebra, op: Any, array: np.ndarray) -> np.ndarray:
    axes = tuple(range(array.ndim)) if op.axis is None else op.axis
    array = np.moveaxis(array, axes, range(-len(axes), 0))
    result = np.empty(array.shape[: array.ndim - len(axes)], object)
    for index in np.ndindex(result.shape):
        elements = array[(*index, ...)].ravel().tolist()
        result[index] = algebra.reduce(op.scalar_op, elements or [op.scalar_op.identity])
    return result


def _over_batch(algebra: Algebra, node: Any, inputs: list[Any]) -> list[np.ndarray]:
    core, depth = node.op._create_dummy_core_node(node.inputs), node.op.batch_ndim(node)
    batch = reduce(np.broadcast_shapes, (each.shape[:depth] for each in inputs))
    inputs = [np.broadcast_to(each, batch + each.shape[depth:]) for each in inputs]
    results = [
        _apply(algebra, core, [each[(*index, ...)] for each in inputs])
        for index in np.ndindex(batch)
    ]
    stacks = [np.stack(parts, dtype=object) for parts in zip(*results, strict=True)]
    return [stack.reshape(batch + stack.shape[1:]) for stack in stacks]


def _output_shapes(node: Any, inputs: list[Any]) -> list[Any]:
    """Read the shapes from the types, or else run the Op on harmless stand-ins."""
    shapes = [getattr(output.type, "shape", ()) for output in node.outputs]
    if all(None not in shape for shape in shapes):
        return shapes

    def stand_in(value: Any, variable: Any) -> Any:
        if is_known(value):
            return value
        if variable.dtype.startswith("float"):
            return np.eye(*value.shape) if value.ndim == 2 else np.ones(value.shape)
        return np.zeros(value.shape, variable.dtype)

    return [np.shape(each) for each in perform(node, list(map(stand_in, inputs, node.inputs)))]
