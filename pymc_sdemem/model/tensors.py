"""What is known of a tensor from the model's present data."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.subtensor import indices_from_subtensor

from pymc_sdemem.tracing.symbols import is_random


def value_of(variable: Any) -> np.ndarray:
    """Evaluate a shape or an index."""
    if not isinstance(variable, pt.Variable):
        return np.asarray(variable)
    if not isinstance(variable, Constant):
        (variable,) = constant_fold([as_plain(variable)], raise_not_constant=False)
    if isinstance(variable, Constant):
        return np.asarray(variable.data)
    return variable.eval(mode="FAST_COMPILE") if isinstance(variable, pt.Variable) else variable


def as_plain(variable: Any) -> Any:
    """Return a ``pymc.dims`` variable as an ordinary tensor."""
    return variable.values if hasattr(variable.type, "dims") else pt.as_tensor(variable)


def shape_of(variable: Any) -> tuple[int, ...]:
    """Return the shape that a variable has with the model's present data."""
    if None not in variable.type.shape:
        return tuple(variable.type.shape)
    return tuple(value_of(as_plain(variable).shape).tolist())


def unnamed_draws(variable: Any, model: pm.Model) -> list[Any]:
    """List the distributions in an expression that are no part of the model's variables."""
    if not isinstance(variable, pt.TensorVariable):
        return []
    named = [*model.basic_RVs, *model.deterministics]
    graph = ancestors([variable], blockers=named)
    return [each for each in graph if is_random(each) and isinstance(each, pt.TensorVariable)
            and each.name is None and each not in named]  # fmt: skip


def take_labelled(vector: Any, positions: np.ndarray) -> Any:
    """Index a vector in such a way that the entries keep their labels."""
    index = pt.constant(positions, dtype="int64")
    index.tag.keeps_labels = True
    return vector[index]


def rank_of(variable: Any) -> int:
    """Count the axes of a variable of any type."""
    return int(getattr(variable.type, "ndim", 0))


def indices_of(node: Any) -> list[Any]:
    """List an indexing node's slices and index variables, one for each axis."""
    given = node.inputs[1:]
    if hasattr(node.op, "idx_list"):
        given = indices_from_subtensor(given, node.op.idx_list)
    indices = []
    for each in given:
        if type(getattr(each, "type", None)).__name__ == "SliceType":
            each = each.data if each.owner is None else slice(*each.owner.inputs)
        indices.append(each)
    return indices + [slice(None)] * (rank_of(node.inputs[0]) - len(indices))


def fixed_value(tensor: Any) -> Any:
    """Return a tensor's value if it follows from constants alone, and else None."""
    is_fixed = all(each.owner or isinstance(each, Constant) for each in ancestors([tensor]))
    return value_of(tensor) if is_fixed else None
