"""The uses of PyTensor's graph rewrites. None of them changes the graph that it is given."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import PatternNodeRewriter, in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

#: PyTensor has this among its last rewrites, which cannot be run without the rest.
_LOG_OF_EXP = in2out(PatternNodeRewriter((pt.log, (pt.exp, "x")), "x"))


def rewritten(outputs: Sequence[Any]) -> list[Any]:
    """Return the outputs in PyTensor's canonical and numerically stable form."""
    copies, include = clone_replace(list(outputs)), ("canonicalize", "stabilize")
    return list(rewrite_graph(copies, include=include, custom_rewrite=_LOG_OF_EXP, clone=False))


def _has_dims(variable: Any) -> bool:
    return hasattr(variable.type, "dims")


def plain_like(variable: Any) -> Any:
    """Make an input of a variable's dtype and shape, without named dimensions."""
    return pt.tensor(variable.name, dtype=variable.dtype, shape=variable.type.shape)


def with_plain_inputs(outputs: Sequence[Any], replace: dict[Any, Any]) -> list[Any]:
    """Replace inputs by plain tensors, and lower any operations on named dimensions."""
    variables = list(ancestors(outputs))
    if not any(map(_has_dims, variables)):
        return list(clone_replace(list(outputs), replace, rebuild_strict=False))
    from pytensor.xtensor.basic import xtensor_from_tensor  # importing it may warn

    constants = [x for x in variables if _has_dims(x) and isinstance(x, Constant)]
    replace = replace | {x: pt.constant(x.data, dtype=x.dtype) for x in constants}
    replace = {
        old: xtensor_from_tensor(new, old.type.dims) if _has_dims(old) else new
        for old, new in replace.items()
    }
    outputs = [each.values if _has_dims(each) else each for each in outputs]
    outputs = clone_replace(outputs, replace, rebuild_strict=False)
    return list(rewrite_graph(outputs, include=("lower_xtensor",), clone=False))
