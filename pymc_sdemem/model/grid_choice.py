"""Choosing the grid of a nonlinear SDE, for the paths that its data and some parameters imply."""

from collections.abc import Sequence

import numpy as np

from pymc_sdemem.data.records import gaps, subject_of_records
from pymc_sdemem.filters.factory import make_filter
from pymc_sdemem.filters.filtering import run_filter
from pymc_sdemem.filters.problem import Problem, Settings
from pymc_sdemem.filters.step_errors import Trials, choose_steps
from pymc_sdemem.model.cohort import Cohort
from pymc_sdemem.model.run_in_check import warn_of_lost_steady_states, warn_of_short_run_ins
from pymc_sdemem.native.random import new_keys
from pymc_sdemem.sde.grid import Grid
from pymc_sdemem.sde.stepping import describe_interval

#: The most steps in an interval, and the least in one that no path has survived.
MOST_STEPS, STEPS_IF_LOST = 2048, 32
#: Paths are drawn at least this many times, each from a filter with this many particles.
LEAST_PATHS, PARTICLES = 4, 8
#: The paths of a grid that proves to be far too coarse are drawn again, at most this many times.
ROUNDS = 3
#: Trials are made together until they hold about this many numbers.
NUMBERS_AT_ONCE = 500_000


def _draw_trials(problem: Problem, matrices: Sequence[np.ndarray], cohort: Cohort) -> Trials:
    """Draw a path for each set of parameters, and return its state before every record."""
    d, subject = problem.dynamics.states, subject_of_records(cohort.records)
    filter, rng = (
        make_filter(problem, Settings("guided", PARTICLES, paths=True)),
        np.random.default_rng(0),
    )
    filter.draw_path, filter.curvature = True, np.zeros((len(subject), d * (d + 1) // 2))
    states, curvatures = [], []
    for params in matrices:
        filter.params[0], filter.noise.key[:] = params, new_keys(rng, params.shape[1])
        filter.path_key = int(rng.integers(2**63))
        run_filter(filter)
        states.append(
            np.where(filter.loglik[0, subject, None] > -np.inf, filter.path_state, np.nan)
        )
        curvatures.append(np.nan_to_num(filter.curvature, posinf=0.0, neginf=0.0))
    state, packed = np.stack(states, 1), np.stack(curvatures, 1)
    precision, lower = np.zeros((*state.shape, d)), np.tril_indices(d)
    precision[..., lower[0], lower[1]] = precision[..., lower[1], lower[0]] = packed
    # The guide does not see what a channel without a Gaussian form tells. So each state counts as
    # known to within its spread over the study, or to a tenth of that if there is such a channel.
    spread = np.ma.masked_invalid(state).std((0, 1)).filled(0.0)
    spread *= 1.0 if problem.dynamics.has_all_forms else 0.1
    precision += np.diag(np.where(spread > 1e-100, spread, np.inf) ** -2.0)
    params = np.stack([each.T[subject] for each in matrices], 1)
    return Trials(np.arange(len(subject)), params, np.roll(state, 1, 0), precision)


def _improve(cohort: Cohort, matrices: Sequence[np.ndarray], most: int) -> Grid:
    """Choose a grid. An interval for which `most` steps are too few gets more than that."""
    matrices = list(matrices) * -(-LEAST_PATHS // len(matrices))
    problem, rows = cohort.problem, np.flatnonzero(gaps(cohort.records) > 0)
    trials, grid = (
        _draw_trials(problem, matrices, cohort),
        Grid.even("linearised", 1, problem.start[-1]),
    )
    numbers = (
        len(rows) * len(matrices) * (20 + problem.dynamics.states**2 + problem.dynamics.params)
    )
    for some in np.array_split(rows, max(1, min(len(rows), 1 + numbers // NUMBERS_AT_ONCE))):
        grid.steps[some], grid.grading[some] = choose_steps(
            problem, trials.take(some), len(rows), most
        )
    # Where no path survived, the steps may be to blame.
    lost = rows[~np.isfinite(trials.state[rows]).all(-1).any(-1)]
    grid.steps[lost] = np.maximum(problem.grid.steps[lost], min(STEPS_IF_LOST, most))
    return grid


def with_rough_grid(cohort: Cohort, params: np.ndarray, most: int) -> Cohort:
    """Give a cohort a grid of at most so many steps, for parameters that are a guess.

    Observations that follow an interval for which that is too few are left out. They would draw a
    search away, to wherever the grid happens to be harmless.
    """
    if cohort.grid.scheme != "linearised":
        return cohort
    grid, records, values = _improve(cohort, [params], most), cohort.records, cohort.values
    faults = np.cumsum(grid.steps > most)
    unreached = records.obs[faults > faults[records.start[subject_of_records(records)]]]
    values[unreached[unreached >= 0]] = np.nan
    return cohort.observing(values).on(grid.coarsened(most))


def with_chosen_grid(cohort: Cohort, matrices: Sequence[np.ndarray]) -> Cohort:
    """Give a cohort the grid that suits some sets of parameters, if it has a grid to choose."""
    if cohort.grid.scheme != "linearised":
        return cohort
    for _ in range(ROUNDS):
        old, new = cohort.grid, _improve(cohort, matrices, MOST_STEPS)
        cohort = cohort.on(new.coarsened(MOST_STEPS))
        if (cohort.grid.steps <= 4 * old.steps).all():
            break
    if (new.steps > MOST_STEPS).any():
        interval = describe_interval(cohort.panel, cohort.records, int(np.argmax(new.steps)))
        raise ValueError(
            f"The SDE needs more than {MOST_STEPS:,} steps for {interval}. Check the units of its "
            "rates and of time, or smooth any jump in it. For an Euler chain, give `substeps` or "
            "`max_step`."
        )
    warn_of_short_run_ins(cohort.problem, cohort.panel, cohort.records, matrices[0])
    warn_of_lost_steady_states(cohort, matrices)
    return cohort
