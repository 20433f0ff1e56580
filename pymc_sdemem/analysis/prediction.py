"""Predictions for new subjects or new designs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sdemem.analysis.points import (
    PointFunction,
    Posterior,
    parameter_function,
    select_likelihood,
)
from pymc_sdemem.analysis.population import random_effects
from pymc_sdemem.data import Panel, Records
from pymc_sdemem.model.cohort import Cohort, starting_at, subject_of_records
from pymc_sdemem.model.simulation import Simulator
from pymc_sdemem.model.target import Target
from pymc_sdemem.model.variable import params_of


def _design(cohort: Cohort, data: Panel, t0: Any) -> Records:
    if not isinstance(data, Panel):
        raise TypeError(f"`data` must be a Panel; got a {type(data).__name__}.")
    if missing := [name for name in cohort.panel.covariates if name not in data.covariates]:
        raise ValueError(f"The new panel lacks the covariate {missing[0]!r}.")
    records = starting_at(data, cohort.t0 if t0 is None else t0)
    columns = [data.covariates.index(name) for name in cohort.panel.covariates]
    return records._replace(covariates=records.covariates[:, columns])


def _templates(cohort: Cohort, data: Panel, like: Mapping[Any, Any]) -> np.ndarray:
    """Return the study subject whose parameter expressions each subject uses, or -1 for any."""
    known = {label: i for i, label in enumerate(cohort.panel.subjects)}
    for new, old in like.items():
        if new not in data.subjects or old not in known:
            raise ValueError(
                f"`like` maps {new!r} to {old!r}; it must map subjects of the new panel to "
                "subjects of the study."
            )
    return np.array([known.get(like.get(label, label), -1) for label in data.subjects])


def _ranks(values: np.ndarray) -> np.ndarray:
    """Count, for each value, its earlier occurrences."""
    order, ranks = np.argsort(values, kind="stable"), np.empty(len(values), int)
    ranks[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return ranks


def predict(
    idata: Any,
    data: Panel | None = None,
    *,
    new_subjects: bool = False,
    like: Mapping[Any, Any] | None = None,
    t0: Any = None,
    var_name: str | None = None,
    draws: int | None = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """Simulate states and observations for a design: new subjects, times, doses or covariates.

    A subject of the study keeps its posterior random effects. Any other label is a new subject,
    whose effects are drawn from the population. Every path starts afresh from ``x0``; to continue
    an observed one, use `sample_paths`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    data : Panel, optional
        The design, by default the study's. Its observed values are ignored, and may be left out.
    new_subjects : bool
        Draw new effects for the study's subjects too.
    like : dict, optional
        For a new subject, a study subject whose own data in the priors and in `params`, such as a
        treatment group, it shares. By default one is picked at random for each draw.
    t0 : optional
        As for `SDEMEMLikelihood`, and by default the same.
    var_name, draws, progressbar, model, random_seed : optional
        As for `sample_paths`.

    Returns
    -------
    xarray.Dataset
        The state ``x`` and the ``observed`` values, by ``chain``, ``draw`` and ``row``: a position
        in the design's frame, with the coordinates ``subject`` and ``time``. A vector state adds
        the dimension ``state``, and several observed columns add ``channel``.
    """
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    rv, posterior = select_likelihood(model, var_name), Posterior(idata, model, draws)
    cohort = rv.owner.op.cohort
    data = cohort.panel if data is None else data
    records, templates = _design(cohort, data, t0), _templates(cohort, data, like or {})
    study = set(cohort.panel.subjects) - set(like or ())
    is_new = np.array([new_subjects or label not in study for label in data.subjects])
    fitted = redrawn = parameter_function(model, [rv])
    if is_new.any():
        target = Target(model, model.value_vars, model.initial_point())
        effects = random_effects(model, target, "draw new subjects")
        redrawn = PointFunction(model, [params_of(rv)], effects, int(rng.integers(2**62)))
    simulator, dynamics = Simulator(cohort, records), cohort.trace.dynamics
    rows = np.flatnonzero(records.row >= 0)[np.argsort(records.row[records.row >= 0])]
    states, observed = (
        posterior.allocate(len(rows), n) for n in (dynamics.states, dynamics.channels)
    )
    for index, point in posterior.each("Predicting", progressbar):
        columns = np.where(
            templates < 0, rng.integers(len(cohort.panel.subjects), size=len(is_new)), templates
        )
        params = fitted(point)[0][:, columns]
        if is_new.any():
            # Subjects with one template take their effects from different redraws.
            ranks = _ranks(columns[is_new])
            matrices = np.array([redrawn(point)[0] for _ in range(ranks.max() + 1)])
            params[:, is_new] = matrices[ranks, :, columns[is_new]].T
        path = simulator.states(params, rng)
        states[index], observed[index] = path[rows], simulator.observations(params, path, rng)[rows]
    dims = ("chain", "draw", "row")
    coords = posterior.coords | {
        "row": records.row[rows],
        "subject": ("row", np.asarray(data.coords["subject"])[subject_of_records(records)[rows]]),
        "time": ("row", records.time[rows]),
        "state": np.arange(dynamics.states),
        "channel": list(cohort.panel.channels),
    }
    variables = {"x": ((*dims, "state"), states), "observed": ((*dims, "channel"), observed)}
    single = ["state"] * (not cohort.trace.symbols.state.ndim) + ["channel"] * (
        dynamics.channels == 1
    )
    return xr.Dataset(variables, coords).squeeze(single, drop=True)
