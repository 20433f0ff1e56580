"""Moving costly functions of array parameters out of the filter.

An inverse, a factorisation or a sort has no instruction, and would be a call at every particle and
step. Where it involves parameters alone, it becomes a further parameter.
"""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor.type import TensorType

from pymc_sdemem.tracing.dependence import Reaches
from pymc_sdemem.tracing.lowering import TooLong, lower
from pymc_sdemem.tracing.symbols import sources_of, symbol


def _frontier(outputs: Sequence[Any], params: list[Any]) -> list[Any]:
    """List the last float tensors that depend on parameters alone, an array among them."""
    has_array, found = {each: bool(each.ndim) for each in params}, []
    for node in toposort(outputs):
        inputs = [each for each in node.inputs if not isinstance(each, Constant)]
        if all(each in has_array for each in inputs):
            has_array |= dict.fromkeys(node.outputs, any(has_array[each] for each in inputs))
        else:
            found += inputs
    return [
        each
        for each in dict.fromkeys([*found, *outputs])
        if has_array.get(each) and isinstance(each.type, TensorType) and "float" in each.dtype
    ]


def hoist(outputs: Sequence[Any], params: list[Any]) -> tuple[list[Any], dict[Any, Any]]:
    """Return the outputs in terms of further symbols, and each of those as a graph of `params`."""
    sources, derived = sources_of(params=params), {}

    def needs_a_call(graphs: list[Any]) -> bool:
        try:
            lower(graphs, sources, most=10**9)
        except TooLong:
            return True
        return False

    if not needs_a_call(frontier := _frontier(outputs, params)):
        return list(outputs), {}
    reaches = Reaches(params, [each.type.shape for each in params])
    for each in frontier:
        if needs_a_call([each]) and reaches.has_shape(each):
            derived[symbol(reaches([each])[0].shape)] = each
    replace = {graph: pt.cast(new, graph.dtype) for new, graph in derived.items()}
    return list(graph_replace(list(outputs), replace, strict=False)), derived
