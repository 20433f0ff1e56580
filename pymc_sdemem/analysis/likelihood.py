"""Estimates of the likelihood given the random effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sdemem.analysis.filters import choose_settings
from pymc_sdemem.analysis.points import (
    parameter_function,
    select_likelihoods,
)
from pymc_sdemem.data.labels import storable_index
from pymc_sdemem.filters.factory import make_filter
from pymc_sdemem.filters.filtering import run_afresh
from pymc_sdemem.filters.problem import THRESHOLD
from pymc_sdemem.filters.sizes import MAX_BYTES
from pymc_sdemem.model.grid_choice import with_chosen_grid
from pymc_sdemem.model.likelihood import check_count
from pymc_sdemem.model.target import join_subjects
from pymc_sdemem.model.variable import cohort_of

SYSTEMS_AT_ONCE = 4096


def estimate_loglik(
    point: Mapping[str, Any],
    *,
    proposal: str = "auto",
    particles: int | str = "auto",
    repeats: int = 1,
    threshold: float = THRESHOLD,
    var_name: str | None = None,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.DataArray:
    """Estimate each subject's log-likelihood by the particle filter.

    The exponential of each estimate is unbiased for the likelihood given the random effects. An
    automatic grid is chosen for this point.

    Parameters
    ----------
    point : dict
        The free variables that reach the filter, by name and on their natural scale. A Series,
        a dict, a DataFrame or a DataArray is matched to the variable's coords.
    proposal : {"auto", "euler", "mdb", "residual", "guided"}
        How the filter moves its particles.
    particles : int or "auto"
        Particles for each subject; by default enough for a variance below 0.2.
    repeats : int
        Independent estimates.
    threshold : float
        Resample when the effective share of the particles falls below this: 0 is never.
    var_name : str, optional
        One `SDEMEMLikelihood`. By default all are added up, by subject label.
    model : pm.Model, optional
        By default the model on the context stack.
    random_seed : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    xarray.DataArray
        With the dimensions ``repeat`` and ``subject``.
    """
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    likelihoods = select_likelihoods(model, var_name)
    subjects, units = join_subjects([rv.owner.op.cohort for rv in likelihoods])
    repeats = check_count("repeats", repeats, MAX_BYTES // 8 // len(subjects))
    if not 0 <= threshold <= 1:
        raise ValueError(f"`threshold` must be from 0 to 1; got {threshold!r}.")
    total, batch = (
        np.zeros((repeats, len(subjects))),
        min(repeats, 1 + SYSTEMS_AT_ONCE // len(subjects)),
    )
    matrices = parameter_function(model, likelihoods)(point)
    for rv, own, params in zip(likelihoods, units, matrices, strict=True):
        problem = with_chosen_grid(cohort_of(model, rv), [params]).problem
        settings = choose_settings(problem, [params], proposal, particles, rng)
        filter = make_filter(problem, settings._replace(replicates=batch, threshold=threshold))
        batches = [run_afresh(filter, params, rng) for _ in range(0, repeats, batch)]
        total[:, own] += np.concatenate(batches)[:repeats]
    coords = {"repeat": np.arange(repeats), "subject": storable_index(subjects)}
    return xr.DataArray(total, coords, ("repeat", "subject"), "loglik")
