"""Finding a model's random effects, where they have a population to be drawn from."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_sdemem.model.target import Target


def random_effects(model: pm.Model, target: Target, purpose: str) -> list[Any]:
    """List the random effects, or refuse a model whose subjects are not independent."""
    structure = target.structure
    if structure.entangled.any():
        raise ValueError(
            f"Cannot {purpose}: {target.describe(structure.entangled)} is not independent between "
            "subjects given the shared parameters."
        )
    effects = [model[target.labels[i]] for i in np.unique(target.variable_of[structure.unit >= 0])]
    if tilted := set(effects) & set(ancestors(model.potentials, blockers=model.basic_RVs)):
        names = ", ".join(sorted(repr(rv.name) for rv in tilted))
        raise ValueError(f"Cannot {purpose}: a Potential changes the distribution of {names}.")
    if flat := [rv.name for rv in effects if isinstance(rv.owner.op, pm.Flat | pm.HalfFlat)]:
        raise ValueError(f"Cannot {purpose}: {flat[0]!r} has an improper prior.")
    return effects
