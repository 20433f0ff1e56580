"""The pilot run that settles the grid of a nonlinear SDE before the chains part.

It is a short warm-up of CWPM on the extended Kalman likelihood, which is cheap and has no noise to
get stuck in, or on a few particles where that likelihood is zero. Its seed is fixed, so the grid
depends on the model and its starting point alone.
"""

import contextlib
import warnings

import numpy as np
from pymc.exceptions import SamplingError

from pymc_sdemem.algorithms.base import Plan, Runtime
from pymc_sdemem.algorithms.cwpm import CWPMSampler
from pymc_sdemem.algorithms.options import CORRELATIONS, Options
from pymc_sdemem.filters.layout import KALMAN
from pymc_sdemem.filters.problem import Settings
from pymc_sdemem.filters.sizes import MICROSECOND
from pymc_sdemem.model.grid_choice import MOST_STEPS, with_chosen_grid, with_rough_grid
from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.prior import Prior, evaluate_prior
from pymc_sdemem.moves.state import State, total_logp
from pymc_sdemem.warmup.rates import sweep_work
from pymc_sdemem.warmup.schedule import WarmUp

#: After its search, the pilot runs for about this much work, but within these numbers of sweeps.
WORK, LEAST_SWEEPS, MOST_SWEEPS = 1e6 * MICROSECOND, 24, 100
#: The most steps in each of the searches. The last two run only while data are still left out.
SEARCHES = (32, 128, 512, MOST_STEPS)
#: A search of a large study has fewer: about this many in all, but at least this many an interval.
STEPS_IN_ALL, LEAST_STEPS = 16_384, 8
#: The grid is chosen for this many draws, or for fewer if there are over so many records to try.
DRAWS, MOST_TRIALS = 12, 200_000
#: Every other draw is moved this many times as far from the mean, since a short run is too narrow.
STRETCH = 1.5
#: Where the Kalman likelihood is zero, so many particles and sweeps take the place of a search.
PARTICLES, BLIND_SWEEPS = 8, 200
#: Further starts are these shares of the initial point, which a vague prior puts far out, with each
#: variable moved by up to the spread. One costs about so many sweeps.
OTHER_STARTS, SPREAD, SWEEPS_OF_A_CLIMB = (1.0, 0.5, 0.0), 2.0, 300


class _KalmanSampler(CWPMSampler):
    def filter_settings(self, plan: Plan) -> Settings:
        return Settings(method=KALMAN)


def negligible_drop(target: Target) -> float:
    """Return a loss of log density beyond which a draw is nowhere near the posterior."""
    return 30.0 + 2.0 * target.owned.sum()


def _parameters(target: Target, position: np.ndarray) -> list[np.ndarray]:
    state = State(target)
    state.position[:] = position
    evaluate_prior(Prior(target), state)
    return target.split_params(state.params)


def choose_grids(target: Target, positions: np.ndarray) -> None:
    """Give a target the grids that suit some positions."""
    by_cohort = zip(*(_parameters(target, position) for position in positions), strict=True)
    target.cohorts = list(map(with_chosen_grid, target.cohorts, by_cohort))


def _search(target: Target, position: np.ndarray) -> WarmUp | None:
    """Search from a position, unless the likelihood is zero there."""
    for kind, particles in (_KalmanSampler, 1), (CWPMSampler, PARTICLES):
        sampler = kind(target, Options(CORRELATIONS["auto"], "guided", particles, 1), Runtime())
        sampler.runtime.seed(np.random.default_rng(0))
        warm_up = WarmUp(sampler)
        with contextlib.suppress(SamplingError):
            warm_up.begin(position)
            for _ in range(1 if kind is _KalmanSampler else BLIND_SWEEPS):
                warm_up.iterate()
            return warm_up
    return None


def _climb(target: Target, position: np.ndarray) -> WarmUp | None:
    """Search from a position, and again on grids that suit where each search has led."""
    affordable = max(LEAST_STEPS, STEPS_IN_ALL // _count_records(target))
    for number, most in enumerate(SEARCHES):
        pairs = zip(target.cohorts, _parameters(target, position), strict=True)
        rough = [with_rough_grid(cohort, params, min(most, affordable)) for cohort, params in pairs]
        if (warm_up := _search(target.with_cohorts(rough), position)) is None:
            return None
        position = warm_up.sampler.state.position
        if number and _saw_all_data(warm_up, target):
            break
    return warm_up


def _count_records(target: Target) -> int:
    return sum(len(cohort.records.time) for cohort in target.cohorts)


def _saw_all_data(warm_up: WarmUp, target: Target) -> bool:
    pairs = zip(warm_up.sampler.target.cohorts, target.cohorts, strict=True)
    return all(seen.panel is whole.panel for seen, whole in pairs)


def _height(warm_up: WarmUp) -> float:
    return total_logp(warm_up.sampler.state)


def _find_modes(target: Target) -> list[WarmUp]:
    """Climb from the initial point, and from others if that is cheap or has failed.

    Return those that end high enough to matter, the best first.
    """
    rng, first = np.random.default_rng(0), _climb(target, target.start)
    modes = [first] if first and _saw_all_data(first, target) else []
    for share in OTHER_STARTS:
        jitter = rng.uniform(-SPREAD, SPREAD, len(target.names))[target.variable_of]
        position = np.where(target.owned, share * target.start + jitter, target.start)
        if modes:  # A search on the grid at hand shows cheaply whether a climb is worthwhile.
            known = modes[0].sampler
            if sweep_work(known, known.plan) * SWEEPS_OF_A_CLIMB > WORK:
                break
            trial = _search(known.target, position)
            if not trial or _height(trial) < _height(modes[0]) - negligible_drop(target):
                continue
            position = trial.sampler.state.position
        if (found := _climb(target, position)) and _saw_all_data(found, target):
            modes = sorted([*modes, found], key=_height, reverse=True)
    if not modes:
        return [first] if first else []
    return [each for each in modes if _height(each) >= _height(modes[0]) - negligible_drop(target)]


def run_pilot(target: Target) -> None:
    """Settle those of a target's grids that are left to choose, and give it a landmark."""
    if all(cohort.grid.scheme != "linearised" for cohort in target.cohorts):
        return
    if not (modes := _find_modes(target)):
        warnings.warn(
            "The likelihood is zero at the model's initial point, so the time steps are chosen "
            "blindly. Give the variables an `initval` nearer the data.",
            UserWarning,
            stacklevel=4,
        )
        choose_grids(target, target.start[None])
        return
    sampler, positions = modes[0].sampler, []
    affordable = WORK / sweep_work(sampler, sampler.plan)
    for _ in range(int(np.clip(affordable, LEAST_SWEEPS, MOST_SWEEPS))):
        modes[0].iterate()
        positions.append(sampler.state.position.copy())
    draws = min(DRAWS, 1 + MOST_TRIALS // _count_records(target))
    kept = np.linspace(len(positions) - 1, len(positions) // 4, draws).astype(int)
    trials, centre = np.array(positions)[kept], np.mean(positions[len(positions) // 4 :], 0)
    trials[1::2] += (STRETCH - 1) * (trials[1::2] - centre)
    others = [each.sampler.state.position for each in modes[1:]]
    choose_grids(target, np.array([*trials, *others, *others]))
    target.landmark = positions[-1]
