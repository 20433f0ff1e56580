"""Finding a model's random effects, where they have a population to be drawn from."""

from typing import Any

import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_sdemem.model.target import Target
from pymc_sdemem.model.variable import likelihoods_of


def _runs_over_subjects(model: pm.Model, target: Target, name: str, shape: tuple[int, ...]) -> bool:
    """Tell by a variable's labels or, where it has none, by its shape."""
    dims = model.named_vars_to_dims.get(name) or [None] * len(shape)
    for dim, length in zip(dims, shape, strict=False):
        labels = model.coords.get(dim)
        for subjects in (cohort.panel.coords["subject"] for cohort in target.cohorts):
            if length == len(subjects) > 1 and (labels is None or set(subjects) == set(labels)):
                return True
    return False


def random_effects(model: pm.Model, target: Target, purpose: str) -> list[Any]:
    """List the random effects, or refuse a model whose subjects are not independent."""
    structure, effects, shapes = target.structure, [], model.eval_rv_shapes()
    upstream = set(ancestors(likelihoods_of(model)))
    for i, name in enumerate(target.labels):
        own = target.variable_of == i
        if (structure.unit[own] >= 0).all():
            effects.append(model[name])
        elif structure.entangled[own].any() or (
            model[name] in upstream
            and (structure.unit[own] < 0).all()
            and _runs_over_subjects(model, target, name, tuple(shapes[name]))
        ):
            raise ValueError(
                f"Cannot {purpose}: {name!r} is not independent between subjects given the shared "
                "parameters. If it does not run over subjects, give it dims with other labels."
            )
    if tilted := set(effects) & set(ancestors(model.potentials, blockers=model.basic_RVs)):
        names = ", ".join(sorted(repr(rv.name) for rv in tilted))
        raise ValueError(f"Cannot {purpose}: a Potential changes the distribution of {names}.")
    if flat := [rv.name for rv in effects if isinstance(rv.owner.op, pm.Flat | pm.HalfFlat)]:
        raise ValueError(f"Cannot {purpose}: {flat[0]!r} has an improper prior.")
    return effects
