"""The model's log density, apart from its filters, as a sum of elementwise terms."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue, local_remove_check_parameter
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.elemwise import Elemwise


def _kind(variable: Any) -> str:
    op = getattr(variable.owner, "op", None)
    return type(op.scalar_op if isinstance(op, Elemwise) else op).__name__


def _conditions(condition: Any) -> Iterator[Any]:
    """Split a conjunction into elementwise conditions."""
    if _kind(condition) in ("All", "MakeVector", "DimShuffle", "ScalarFromTensor"):
        for part in condition.owner.inputs:
            yield from _conditions(part)
    else:
        yield condition


def _summands(term: Any) -> Iterator[Any]:
    """Yield arrays whose elements add up to the sum of the elements of `term`.

    A parameter check looks at all subjects at once. As terms of their own, its conditions let one
    subject's invalid proposal be rejected without touching the others.
    """
    if term.owner and isinstance(term.owner.op, CheckParameterValue):
        yield from _summands(term.owner.inputs[0])
        for check in term.owner.inputs[1:]:
            yield from (pt.switch(pt.as_tensor(c), 0.0, -np.inf) for c in _conditions(check))
    elif _kind(term) in ("Sum", "DimShuffle"):
        yield from _summands(term.owner.inputs[0])
    elif _kind(term) == "Add" and all(
        part.type.broadcastable == term.type.broadcastable for part in term.owner.inputs
    ):
        for part in term.owner.inputs:
            yield from _summands(part)
    else:
        yield term


def prior_terms(model: pm.Model, likelihoods: list[Any], normalised: bool) -> list[Any]:
    """List the terms of all priors, potentials and ordinary likelihoods, in value variables.

    `normalised` terms stay whole, so that a random effect's keeps its normalising constant. They
    have no parameter checks.
    """
    others = [rv for rv in (*model.basic_RVs, *model.potentials) if rv not in likelihoods]
    logps = model.logp(others, sum=False) if others else []
    if normalised and logps:
        unchecked = in2out(local_remove_check_parameter)
        terms = rewrite_graph(clone_replace(logps), include=(), custom_rewrite=unchecked)
    else:
        terms = [term for logp in logps for term in _summands(logp)]
    return [pt.cast(term, "float64") for term in terms]
