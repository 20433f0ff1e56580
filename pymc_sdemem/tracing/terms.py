"""The model's log density, apart from its filters, as a sum of elementwise terms."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue, local_remove_check_parameter
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Sum

from pymc_sdemem.tracing.checks import Check
from pymc_sdemem.tracing.subgraphs import Subgraph


def _kind(variable: Any) -> type:
    op = getattr(variable.owner, "op", None)
    return type(op.scalar_op if type(op) is Elemwise else op)  # type: ignore[union-attr]


def _conditions(condition: Any) -> Iterator[Any]:
    """Split a conjunction into elementwise conditions."""
    if _kind(condition) in (All, MakeVector, DimShuffle, ScalarFromTensor):
        for part in condition.owner.inputs:
            yield from _conditions(part)
    else:
        yield condition


def _summands(term: Any) -> Iterator[Any]:
    """Yield arrays whose elements add up to the sum of the elements of `term`.

    A parameter check looks at all subjects at once. As terms of their own, its conditions let one
    subject's invalid proposal be rejected without touching the others. Only sums of doubles are
    split, since truth values add as `or`, and integers wrap round.
    """
    kind = _kind(term) if term.dtype == "float64" else None
    if kind is CheckParameterValue:
        yield from _summands(term.owner.inputs[0])
        for check in term.owner.inputs[1:]:
            yield from (pt.switch(pt.as_tensor(c), 0.0, -np.inf) for c in _conditions(check))
    elif kind in (Sum, DimShuffle):
        yield from _summands(term.owner.inputs[0])
    elif kind is ps.Add and all(
        part.type.broadcastable == term.type.broadcastable for part in term.owner.inputs
    ):
        for part in term.owner.inputs:
            yield from _summands(part)
    else:
        yield term


def terms_of(logp: Any, normalised: bool) -> list[Any]:
    """Split the log density of one variable, or one potential.

    `normalised` terms stay whole, so that a random effect's keeps its normalising constant. They
    have no parameter checks.
    """
    if normalised:
        unchecked = in2out(local_remove_check_parameter)
        terms = rewrite_graph(clone_replace([logp]), include=(), custom_rewrite=unchecked)
    else:
        terms = _summands(logp)
    return [pt.cast(term, "float64") for term in terms]


def check_terms(
    logps: dict[str, Any],
    terms: dict[str, list[Any]],
    inputs: dict[Any, Any],
    points: Sequence[Any],
) -> None:
    """Refuse terms that do not add up to the model's own log densities at the points."""

    def totals(groups: Any) -> Subgraph:
        sums = [pt.stack([x.astype("float64").sum() for x in group]).sum() for group in groups]
        return Subgraph(inputs, {pt.switch(x < np.inf, x, -np.inf): () for x in sums})

    check = Check(totals([each] for each in logps.values()), points)
    if wrong := check.disagreement(totals(terms.values()).evaluate):
        raise ValueError(
            f"Split into terms, the log density of {list(logps)[wrong[0]]!r} {wrong[1]}, so the "
            "model cannot be sampled exactly. An Op must give the same result whenever it is "
            "called with the same inputs."
        )
