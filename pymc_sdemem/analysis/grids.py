"""The time steps with which a fit is analysed, and the check of them."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from rich.progress import track

from pymc_sdemem.analysis.filters import choose_settings
from pymc_sdemem.analysis.points import (
    Posterior,
    parameter_function,
    scalar_names,
    select_likelihoods,
)
from pymc_sdemem.filters.grid_check import REFINEMENT, Refinement, mean_shifts
from pymc_sdemem.filters.problem import Problem
from pymc_sdemem.model.cohort import Cohort
from pymc_sdemem.model.grid_choice import with_chosen_grid
from pymc_sdemem.model.grid_record import recorded_grid
from pymc_sdemem.model.variable import cohort_of
from pymc_sdemem.sde.grid import Grid

#: A grid that is not recorded is chosen for this many draws.
DRAWS = 16


def on_recorded_grid(cohort: Cohort, name: str, posterior: Posterior) -> Cohort:
    """Put a likelihood's cohort on the grid of a fit, if that has one for these records.

    Steps that the model names come first.
    """
    grid = recorded_grid(posterior.source, name)
    if grid and cohort.stepping.is_automatic and len(grid.steps) == len(cohort.grid.steps):
        is_even_euler = grid.scheme == "euler" and not grid.is_ragged
        is_stored = grid.scheme == "linearised" and not cohort.trace.dynamics.boundaries
        if is_even_euler or is_stored or grid.scheme == cohort.grid.scheme:
            return cohort.on(grid)
    return cohort.on(cohort.grid._replace(keeps_previous=bool(grid and grid.keeps_previous)))


def _as_sde(cohort: Cohort, model: pm.Model, rv: Any, posterior: Posterior) -> Cohort:
    """Return a cohort on a new automatic grid that suits a fit's draws."""
    params_at = parameter_function(model, [rv])
    matrices = [params_at(point)[0] for point in posterior.some_points(DRAWS)]
    return with_chosen_grid(cohort.as_sde(), matrices)


def fitted_cohort(model: pm.Model, rv: Any, posterior: Posterior) -> Cohort:
    """Return a likelihood's cohort on the grid of a fit, or else on one that suits its draws.

    A stored fit's linearised steps say nothing of the times between them, and are not used.
    """
    cohort = on_recorded_grid(cohort_of(model, rv), rv.name, posterior)
    is_chosen = cohort.grid.is_settled and cohort.grid.scheme != "linearised"
    return cohort if is_chosen else _as_sde(cohort, model, rv, posterior)


def _compared_grids(model: pm.Model, rv: Any, posterior: Posterior) -> tuple[Problem, Grid]:
    """Return the problem that was fitted, and a grid on which it is the SDE itself."""
    cohort = on_recorded_grid(cohort_of(model, rv), rv.name, posterior)
    chosen = _as_sde(cohort, model, rv, posterior).grid
    if not cohort.grid.is_settled:
        cohort = cohort.on(chosen)
    elif cohort.grid.scheme == "adaptive":
        chosen = chosen.at_least(cohort.grid)
    return cohort.problem, chosen.refined(REFINEMENT) if chosen.scheme == "adaptive" else chosen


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
    """Estimate how far the posterior would move if the time steps were infinitely short.

    At each draw this finds the change in log-likelihood on a grid four times as fine as an
    automatic one. Its covariance with a parameter is, to first order, the change in that
    parameter's posterior mean. It also tries parameters beyond the draws, to see if unstable steps
    have cut the posterior off.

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
        large to tell. ``cut_off`` is the share of the tried parameters that the data allow and the
        steps rule out, for the worst subject. Above a tenth, every verdict is "too few".
    """
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    likelihoods, posterior = select_likelihoods(model, None), Posterior(idata, model, draws)
    change, cut_off, is_cut_off = np.zeros(np.prod(posterior.shape)), 0.0, False
    for rv in likelihoods:
        problem, accurate = _compared_grids(model, rv, posterior)
        if problem.grid.scheme == "exact":
            continue
        params_at = parameter_function(model, [rv])
        trials = [params_at(point)[0] for point in posterior.some_points(3)]
        settings = choose_settings(problem, trials, "auto", "auto", rng)
        refinement = Refinement(problem, settings, accurate)
        matrices = [params_at(point)[0] for _, point in posterior.each("", False)]
        shown = partial(track, description=f"Refining {rv.name}") if progressbar else iter
        comparison = refinement.compare(matrices, rng, shown)
        change, cut_off = (
            change + comparison.change.sum(1),
            max(cut_off, comparison.is_cut_off.mean(0).max()),
        )
        is_cut_off |= len(comparison.cut_off_subjects()) > 0
    rows = {}
    for name in var_names or scalar_names(posterior.data):
        draws_of, labels = posterior.data[name], posterior.data[name].isel(chain=0, draw=0)
        entries = product(*(labels[dim].values.astype(str) for dim in labels.dims))
        found = mean_shifts(draws_of.values.reshape(change.size, -1), change[:, None])
        for entry, *row in zip(entries, *found, strict=True):
            rows[f"{name}[{', '.join(entry)}]" if entry else name] = row
    table = pd.DataFrame.from_dict(rows, "index", columns=["shift", "mcse"])
    size, margin = table["shift"].abs(), 2 * table["mcse"]
    tests = [is_cut_off | (size - margin > tolerance), size + margin <= tolerance]
    return table.assign(verdict=np.select(tests, ["too few", "enough"], "unclear"), cut_off=cut_off)
