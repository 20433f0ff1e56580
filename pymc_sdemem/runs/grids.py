"""Resuming a run on the time steps with which it began."""

import warnings
from typing import Any

import pymc as pm
from pymc.step_methods.compound import flatten_steps

from pymc_sdemem.kernels.grid import Grid
from pymc_sdemem.model.variable import SDEMEMRV
from pymc_sdemem.steps.base import ParticleStep

#: In the release that wrote format 1, leaving `substeps` out meant this many Euler steps.
FORMER_DEFAULT = 10


def _particle_steps(step: Any) -> list[ParticleStep]:
    return [method for method in flatten_steps(step) if isinstance(method, ParticleStep)]


def save_grids(step: Any) -> dict[str, Any]:
    """Return each likelihood's grid as an array."""
    methods = _particle_steps(step)
    return {name: grid.to_array() for method in methods for name, grid in method.grids.items()}


def former_defaults(model: pm.Model, step: Any, digests: dict[str, str]) -> dict[str, Grid]:
    """Find the likelihoods that leave `substeps` out, and were saved with the former default."""
    found = {}
    for rv in model.observed_RVs if _particle_steps(step) else ():
        if (
            isinstance(rv.owner.op, SDEMEMRV)
            and (cohort := rv.owner.op.cohort).stepping.is_automatic
        ):
            grid = Grid.even("euler", FORMER_DEFAULT, len(cohort.records.time))
            if cohort.on(grid).digest == digests.get(rv.name):
                found[rv.name] = grid
    return found


def restore_grids(step: Any, saved: dict[str, Any], former: dict[str, Grid]) -> None:
    """Put the steps on the saved grids, and on those of `former_defaults`."""
    for name in former:
        warnings.warn(
            f"The checkpoint is from a release in which {name!r} was a chain of {FORMER_DEFAULT} "
            "Euler steps between records, and it resumes as that chain, with every draw. Give "
            f"substeps={FORMER_DEFAULT} to say so, or choose another path to fit the SDE itself.",
            UserWarning,
            stacklevel=4,
        )
    grids = {name: Grid.from_array(array) for name, array in saved.items()} | former
    for method in _particle_steps(step):
        method.grids = method.grids | grids
