"""Latent paths given the data: smoothing and forecasts."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sdemem.analysis.filters import choose_settings, run_afresh, worst_variance
from pymc_sdemem.analysis.points import (
    Posterior,
    parameter_function,
    select_likelihood,
)
from pymc_sdemem.data import Records
from pymc_sdemem.kernels.factory import make_filter
from pymc_sdemem.kernels.smoothing import Requests, interpolate_paths
from pymc_sdemem.model.cohort import insert_records, starting_at
from pymc_sdemem.model.variable import cohort_of

GRID_POINTS = 101
#: Conditional filters for each path: the least, more for each unit of variance, and the most.
LEAST_SWEEPS, SWEEPS_BY_VARIANCE, MOST_SWEEPS = 3, 20, 100


def with_forecasts(records: Records, times: np.ndarray) -> Records:
    """Give each subject a blank record at each of the sorted times that follow its last."""
    ends = records.start[1:]
    subject, which = np.nonzero(times > records.time[ends - 1, None])
    return insert_records(records, ends[subject], ends[subject] - 1, times[which])


def records_before(records: Records, times: np.ndarray) -> np.ndarray:
    """Return, by subject and time, the last record at or before the time, or -1."""
    found = []
    for first, last in zip(records.start[:-1], records.start[1:], strict=True):
        earlier = np.searchsorted(records.time[first:last], times, "right")
        found.append(np.where(earlier > 0, first + earlier - 1, -1))
    return np.array(found)


class PathSampler:
    """Draws one likelihood's paths at sorted times."""

    def __init__(
        self, model: pm.Model, rv: Any, posterior: Posterior, times: np.ndarray, **options: Any
    ) -> None:
        cohort, self.rng = cohort_of(model, rv), options["rng"]
        self.params_at = parameter_function(model, [rv])
        self.records = records = with_forecasts(starting_at(cohort.panel, cohort.t0), times)
        problem = cohort.problem_for(records)
        trials = [self.params_at(point)[0] for point in posterior.some_points(4)]
        settings = choose_settings(problem, trials, **options)
        variance = worst_variance(problem, settings, trials, self.rng)
        self.sweeps = int(min(LEAST_SWEEPS + SWEEPS_BY_VARIANCE * variance, MOST_SWEEPS))
        self.filter = make_filter(problem, settings._replace(paths=True))
        self.filter.draw_path = True
        self.before = records_before(records, times)
        self.is_between = (self.before >= 0) & (records.time[self.before] < times)
        previous, wanted = self.before[self.is_between], times[np.nonzero(self.is_between)[1]]
        gap = records.time[previous + 1] - records.time[previous]
        position = (wanted - records.time[previous]) / gap * cohort.substeps
        dynamics = cohort.trace.dynamics
        self.requests = Requests(
            start=np.searchsorted(previous + 1, np.arange(len(records.time) + 1)),
            position=np.minimum(position, np.nextafter(cohort.substeps, 0)),
            state=np.zeros((len(wanted), dynamics.states)),
            walk=np.zeros(dynamics.noises),
        )

    def draw(self, params: np.ndarray) -> np.ndarray:
        """Return the state by subject, time and component; NaN where there is none."""
        filter, requests = self.filter, self.requests
        filter.conditional = False
        run_afresh(filter, params, self.rng)
        filter.conditional = True
        for _ in range(self.sweeps):
            is_lost = run_afresh(filter, params, self.rng)[0] == -np.inf
        requests.normals = self.rng.standard_normal((len(requests.position), filter.noises))
        interpolate_paths(filter, requests)
        states = filter.path_state[self.before]
        states[self.is_between] = requests.state
        states[(self.before < 0) | is_lost[:, None]] = np.nan
        return states


def read_times(cohort: Any, times: Any) -> np.ndarray:
    """Convert the user's times, or make a grid over the study."""
    if times is None:
        known = starting_at(cohort.panel, cohort.t0).time
        return np.unique(np.linspace(known.min(), known.max(), GRID_POINTS))
    numbers = np.atleast_1d(cohort.panel.to_time(times))
    if numbers.ndim != 1 or not len(numbers) or not np.isfinite(numbers).all():
        raise ValueError("`times` must be a flat list of finite times.")
    return numbers


def sample_paths(
    idata: Any,
    times: Any = None,
    *,
    var_name: str | None = None,
    draws: int | None = None,
    proposal: str = "auto",
    particles: int | str = "auto",
    progressbar: bool = True,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.DataArray:
    """Draw each subject's latent path given the data, once for each posterior draw.

    A path is drawn from a particle filter and then put through conditional filters, from 3 to 100
    of them as the filter is noisier. The error of a finite number of particles falls geometrically
    with each. For a linear model with normal errors there is none.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit, which may have been saved and reloaded.
    times : array_like, optional
        By default 101 times over the study. Those after a subject's last record are forecasts, with
        `substeps` Euler steps from each to the next. Between Euler steps the noise is a Brownian
        bridge. At the time of a dose the state includes it. Before a subject starts it is NaN.
    var_name : str, optional
        The `SDEMEMLikelihood`, if the model has several.
    draws : int, optional
        Use only about this many posterior draws, evenly spaced.
    proposal, particles, model, random_seed : optional
        As for `estimate_loglik`.
    progressbar : bool
        Show progress.

    Returns
    -------
    xarray.DataArray
        With the dimensions ``chain``, ``draw``, ``subject``, ``time`` and, for a vector state,
        ``state``.
    """
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    rv, posterior = select_likelihood(model, var_name), Posterior(idata, model, draws)
    cohort = cohort_of(model, rv)
    times, states = read_times(cohort, times), cohort.trace.dynamics.states
    result = posterior.allocate(len(cohort.panel.subjects), len(times), states)
    ordered, order = np.unique(times, return_inverse=True)
    sampler = PathSampler(
        model, rv, posterior, ordered, proposal=proposal, particles=particles, rng=rng
    )
    for index, point in posterior.each("Drawing paths", progressbar):
        result[index] = sampler.draw(sampler.params_at(point)[0])[:, order]
    coords = {"subject": cohort.panel.coords["subject"], "time": times, "state": np.arange(states)}
    coords = posterior.coords | coords
    paths = xr.DataArray(result, coords, list(coords), "x")
    return paths if cohort.trace.symbols.state.ndim else paths.squeeze("state", drop=True)
