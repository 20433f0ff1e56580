"""Predictions for new subjects or new designs."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_sdemem.analysis.design import Design
from pymc_sdemem.analysis.grids import on_recorded_grid
from pymc_sdemem.analysis.points import (
    PointFunction,
    Posterior,
    parameter_function,
    select_likelihood,
)
from pymc_sdemem.analysis.population import Population
from pymc_sdemem.data import Panel
from pymc_sdemem.data.records import subject_of_records
from pymc_sdemem.model.axes import Selection
from pymc_sdemem.model.simulation import Simulator
from pymc_sdemem.model.variable import params_of


def _ranks(values: np.ndarray) -> np.ndarray:
    """Count, for each value, its earlier occurrences."""
    order, ranks = np.argsort(values, kind="stable"), np.empty(len(values), int)
    ranks[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return ranks


class HeldOut:
    """The parameters of a subject that is in a model's dimensions but not in its panel.

    Wherever the model picks the panel's subjects from more, this one takes the place of one of
    them. It so gets its own data, and its own draws of the variables that are not `redrawn`.
    """

    def __init__(
        self, model: pm.Model, rv: Any, selections: list[Selection], redrawn: list[Any], seed: int
    ) -> None:
        self._orders = {each: pytensor.shared(np.arange(len(each.labels))) for each in selections}
        detours = {each.node: partial(self._reorder, each) for each in selections}
        self._function = PointFunction(model, [params_of(rv)], redrawn, seed, detours)

    def _reorder(self, selection: Selection, variable: Any) -> Any:
        return variable[(*[slice(None)] * selection.axis, self._orders[selection])]

    def __call__(self, point: Mapping[str, Any], label: Any, replaced: Any) -> np.ndarray:
        """Return the study's matrix of parameters, with `label` in the place of `replaced`."""
        for (_, _, labels), order in self._orders.items():
            positions = np.arange(len(labels))
            if label in labels:
                positions[labels.index(replaced)] = labels.index(label)
            order.set_value(positions)
        return self._function(point)[0]


class Parameters:
    """Draws the parameters of a design's subjects."""

    def __init__(self, model: pm.Model, rv: Any, design: Design, anew: bool, rng: Any) -> None:
        self.design, self.rng, self._fitted = design, rng, parameter_function(model, [rv])
        self._is_held_out = design.is_held_out
        self._is_new = (anew | ~design.is_in_study) & ~design.is_held_out
        if not (self._is_new | self._is_held_out).any():
            return
        effects, seeds = [], rng.integers(2**62, size=2).tolist()
        if self._fitted.inputs:
            effects = Population(model, "draw new subjects", with_companions=False).effects
        self._redrawn = PointFunction(model, [params_of(rv)], effects, seeds[0])
        if self._is_held_out.any():
            # The fit knows more than the population where other data inform a wider variable.
            informed = set(ancestors([each for each in model.observed_RVs if each is not rv]))
            axes = {each: filter(None, design.labelling.axes(each)) for each in effects}
            wide = {each for each in effects if any(map(design.labelling.is_wider, axes[each]))}
            redrawn = [each for each in effects if anew or each not in informed & wide]
            self._held_out = HeldOut(model, rv, design.selections, redrawn, seeds[1])

    def __call__(self, point: Mapping[str, Any]) -> np.ndarray:
        """Return a matrix of parameters by subject."""
        design, is_new = self.design, self._is_new
        columns = design.pick_templates(self.rng)
        params = self._fitted(point)[0][:, columns]
        if is_new.any():
            # Subjects with one template take their effects from different redraws.
            ranks = _ranks(columns[is_new])
            matrices = np.array([self._redrawn(point)[0] for _ in range(ranks.max() + 1)])
            params[:, is_new] = matrices[ranks, :, columns[is_new]].T
        for i in np.flatnonzero(self._is_held_out):
            replaced = design.labelling.subjects[columns[i]]
            params[:, i] = self._held_out(point, design.labels[i], replaced)[:, columns[i]]
        if design.onsets is not None:
            params[design.cohort.trace.dynamics.onset] = design.onsets
        return params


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
    whose effects are drawn from the population. One that is in the model's coords but was held out
    of the panel keeps its own data there. Every path starts afresh from ``x0``; to continue an
    observed one, use `sample_paths`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    data : Panel, optional
        The design, by default the study's. Its observed values are ignored, and may be left out.
        Accumulators restart after a subject's rows that have values or, if none has, after those
        that are not doses.
        Its times are put on the study's clock. A covariate that neither `sde` nor `observe` takes
        cannot change, so it must agree with the study subject whose data are shared.
    new_subjects : bool
        Draw new effects for the study's subjects too.
    like : dict, optional
        For a new subject, a study subject whose own data in the priors and in `params`, such as a
        treatment group, it shares. By default one whose covariates agree is picked at random for
        each draw.
    t0 : optional
        Times, or ``"first"``; by default the fitted model's. Numbers are on the study's clock.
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
    design = Design(model, rv, data, like or {}, t0)
    cohort, data, records = design.cohort, design.panel, design.records
    params_at = Parameters(model, rv, design, new_subjects, rng)
    simulator = Simulator(on_recorded_grid(cohort, rv.name, posterior), records, data)
    dynamics = cohort.trace.dynamics
    rows = np.flatnonzero(records.row >= 0)[np.argsort(records.row[records.row >= 0])]
    states, observed = (
        posterior.allocate(len(rows), n) for n in (dynamics.states, dynamics.channels)
    )
    for index, point in posterior.each("Predicting", progressbar):
        params = params_at(point)
        path = simulator.states(params, rng)
        states[index], observed[index] = path[rows], simulator.observations(params, path, rng)[rows]
    if failed := np.mean(~np.isfinite(states).all(-1) | np.isnan(observed).any(-1)):
        warnings.warn(
            f"{100 * failed:.3g}% of the simulated rows are not finite: the state overflowed, or "
            "left the region where the model is defined. A summary that skips them describes only "
            "the paths that survived.",
            UserWarning,
            stacklevel=2,
        )
    dims = ("chain", "draw", "row")
    coords = posterior.coords | {
        "row": records.row[rows],
        "subject": ("row", np.asarray(data.coords["subject"])[subject_of_records(records)[rows]]),
        "time": ("row", records.clock[rows]),
        "state": np.arange(dynamics.states),
        "channel": list(cohort.panel.channels),
    }
    variables = {"x": ((*dims, "state"), states), "observed": ((*dims, "channel"), observed)}
    single = ["state"] * (not cohort.trace.symbols.state.ndim) + ["channel"] * (
        dynamics.channels == 1
    )
    return xr.Dataset(variables, coords).squeeze(single, drop=True)
