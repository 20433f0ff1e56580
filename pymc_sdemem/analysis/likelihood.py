"""Estimates of the likelihood given the random effects, and the check of `substeps`."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_sdemem.analysis.filters import choose_settings, run_afresh
from pymc_sdemem.analysis.points import (
    Posterior,
    parameter_function,
    scalar_names,
    select_likelihoods,
)
from pymc_sdemem.data.labels import storable_index
from pymc_sdemem.kernels.factory import MAX_BYTES, THRESHOLD, make_filter
from pymc_sdemem.model.likelihood import check_count
from pymc_sdemem.model.target import join_subjects
from pymc_sdemem.model.variable import cohort_of

#: The check of `substeps` compares the model with one that takes this many times as many.
REFINEMENT = 4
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

    The exponential of each estimate is unbiased for the likelihood given the random effects.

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
        problem = cohort_of(model, rv).problem
        settings = choose_settings(problem, [params], proposal, particles, rng)
        filter = make_filter(problem, settings._replace(replicates=batch, threshold=threshold))
        batches = [run_afresh(filter, params, rng) for _ in range(0, repeats, batch)]
        total[:, own] += np.concatenate(batches)[:repeats]
    coords = {"repeat": np.arange(repeats), "subject": storable_index(subjects)}
    return xr.DataArray(total, coords, ("repeat", "subject"), "loglik")


def check_substeps(
    idata: Any,
    *,
    var_names: list[str] | None = None,
    tolerance: float = 0.1,
    draws: int = 1000,
    progressbar: bool = True,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> pd.DataFrame:
    """Estimate how far the posterior would move if the Euler steps were infinitely short.

    At each draw this finds the change in log-likelihood with four times the substeps. Its
    covariance with a parameter is, to first order, the change in that parameter's posterior mean.
    That is extrapolated, since Euler's error is proportional to the step.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    var_names : list of str, optional
        By default the scalar variables.
    tolerance : float
        The largest shift that does not matter, in posterior standard deviations.
    draws : int
        How many draws to use.
    progressbar : bool
        Show progress.
    model, random_seed : optional
        As for `estimate_loglik`.

    Returns
    -------
    pandas.DataFrame
        For each parameter its ``shift`` in posterior standard deviations, that figure's Monte Carlo
        error ``mcse``, and a ``verdict``: "enough", "too few", or "unclear" if the error is too
        large to tell.
    """
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    likelihoods, posterior = select_likelihoods(model, None), Posterior(idata, model, draws)
    names = var_names or scalar_names(posterior.data)
    change = np.zeros(posterior.shape)
    for rv in likelihoods:
        params_at, coarse = parameter_function(model, [rv]), cohort_of(model, rv).problem
        trials = [params_at(point)[0] for point in posterior.some_points(3)]
        settings = choose_settings(coarse, trials, "auto", "auto", rng)
        fine = coarse._replace(substeps=REFINEMENT * coarse.substeps)
        filters = [make_filter(problem, settings) for problem in (coarse, fine)]
        for index, point in posterior.each(f"Refining {rv.name}", progressbar):
            (params,) = params_at(point)
            before, after = (run_afresh(each, params, rng).sum() for each in filters)
            change[index] += (after - before) * REFINEMENT / (REFINEMENT - 1)
    rows = {}
    for name in names:
        draws_of, labels = posterior.data[name], posterior.data[name].isel(chain=0, draw=0)
        entries = product(*(labels[dim].values.astype(str) for dim in labels.dims))
        for entry, column in zip(entries, draws_of.values.reshape(change.size, -1).T, strict=True):
            with np.errstate(all="ignore"):
                products = (
                    (column - column.mean()) / column.std() * (change - change.mean()).ravel()
                )
                error = products.std() / np.sqrt(change.size)
            rows[f"{name}[{', '.join(entry)}]" if entry else name] = products.mean(), error
    table = pd.DataFrame.from_dict(rows, "index", columns=["shift", "mcse"])
    size, margin = table["shift"].abs(), 2 * table["mcse"]
    tests = [size + margin <= tolerance, size - margin > tolerance]
    return table.assign(verdict=np.select(tests, ["enough", "too few"], "unclear"))
