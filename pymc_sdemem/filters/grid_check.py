"""Measuring what a grid does to the posterior, against a finer one.

A grid *shifts* the posterior if it changes the likelihood among the draws. It *cuts off* the
posterior if its chain is unstable for parameters that the data allow. No draw is then near those,
so they have to be tried on purpose.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from pymc_sdemem.filters.factory import make_filter, share_noise
from pymc_sdemem.filters.filtering import run_afresh
from pymc_sdemem.filters.layout import PARTICLES
from pymc_sdemem.filters.problem import Problem, Settings
from pymc_sdemem.filters.sizes import count_work
from pymc_sdemem.sde.grid import Grid

#: The finer grid has this many times the steps.
REFINEMENT = 4
#: Parameters are cut off if the finer grid loses less than the first against a draw's
#: log-likelihood, and the coarse one loses more than the second against the finer.
PLAUSIBLE, IMPOSSIBLE = 3.0, 10.0
#: A normal posterior that is cut where this share of the trials is moves by 0.05 sd or more.
MOST_CUT_OFF = 0.1


class Comparison(NamedTuple):
    """Two grids, compared at each of some draws."""

    #: By draw and subject: the log-likelihood with infinitely many steps, less that on the grid.
    change: np.ndarray
    #: Whether parameters beyond the draw are cut off, by draw and subject.
    is_cut_off: np.ndarray

    def cut_off_subjects(self) -> np.ndarray:
        """List the subjects for which clearly more than `MOST_CUT_OFF` of the trials are."""
        trials, hits = len(self.is_cut_off), self.is_cut_off.sum(0)
        return np.flatnonzero(stats.binom.sf(hits - 1, trials, MOST_CUT_OFF) < 0.05)


class Refinement:
    """A filter on a problem's grid, beside one on a finer grid.

    That has `REFINEMENT` times the steps, unless an `accurate` one is given.
    """

    def __init__(self, problem: Problem, settings: Settings, accurate: Grid | None = None) -> None:
        finer = problem.on(accurate or problem.grid.refined(REFINEMENT))
        self._filters = [make_filter(each, settings) for each in (problem, finer)]
        is_alike = finer.dynamics is problem.dynamics and settings.method == PARTICLES
        if is_alike and (finer.steps >= problem.steps).all():
            share_noise(self._filters[0], problem, finer)
        # The error of a grid is taken to be in proportion to its steps' length.
        self._factor = 1.0 if accurate else REFINEMENT / (REFINEMENT - 1)

    def _run(self, params: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        seed = rng.integers(2**62)
        return [run_afresh(each, params, np.random.default_rng(seed))[0] for each in self._filters]

    @staticmethod
    def work(problem: Problem, settings: Settings) -> float:
        """Count the work of comparing at one draw."""
        return 2 * (1 + REFINEMENT) * count_work(problem, settings)

    def compare(
        self, draws: Sequence[np.ndarray], rng: np.random.Generator, shown: Any = iter
    ) -> Comparison:
        """Compare the grids at draws of the parameters, and beyond. `shown` may show progress."""
        change, is_cut_off = [], []
        for params in shown(draws):
            first, second = (draws[i] for i in rng.integers(len(draws), size=2))
            coarse, fine = self._run(params, rng)
            cut, uncut = self._run(_extrapolate(params, first, second), rng)
            with np.errstate(invalid="ignore"):
                change.append((fine - coarse) * self._factor)
                is_cut_off.append((uncut > fine - PLAUSIBLE) & (cut < uncut - IMPOSSIBLE))
        return Comparison(np.array(change), np.array(is_cut_off))


def _extrapolate(params: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Move parameters by twice the difference of two others; positive ones on the log scale."""
    with np.errstate(all="ignore"):
        is_positive = (params > 0) & (first > 0) & (second > 0)
        return np.where(is_positive, params * (first / second) ** 2, params + 2 * (first - second))


def mean_shifts(values: np.ndarray, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each column's mean would move, in standard deviations, and that one's error.

    To first order, it is the covariance with the change in log-likelihood. That has a row for each
    draw, and a column for each of `values` or one for all. Draws at which a filter died are left
    out.
    """
    is_sound = np.isfinite(change).all(1)
    values, change = values[is_sound], change[is_sound]
    if len(change) < 3:
        return np.full(values.shape[1], np.nan), np.full(values.shape[1], np.nan)
    with np.errstate(all="ignore"):
        scores, change = (values - values.mean(0)) / values.std(0), change - change.mean(0)
        shifts = (scores * change).mean(0)
        return shifts, (scores * (change - shifts * scores)).std(0) / np.sqrt(len(change) - 2)
