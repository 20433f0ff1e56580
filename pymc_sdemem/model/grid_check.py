"""Measuring what a grid does to the posterior, against a finer one.

A grid *shifts* the posterior if it changes the likelihood among the draws. It *cuts off* the
posterior if its chain is unstable for parameters that the data allow. No draw is then near those,
so they have to be tried on purpose.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from pymc_sdemem.filters.factory import make_filter
from pymc_sdemem.filters.filtering import run_afresh
from pymc_sdemem.filters.problem import Problem, Settings
from pymc_sdemem.filters.sizes import count_work

#: The finer grid has this many times the steps.
REFINEMENT = 4
#: Parameters are cut off if the finer grid loses less than the first against a draw's
#: log-likelihood, and the coarse one loses more than the second against the finer.
PLAUSIBLE, IMPOSSIBLE = 3.0, 10.0
#: A normal posterior that is cut where this share of the trials is moves by 0.05 sd or more.
MOST_CUT_OFF = 0.1


class Comparison(NamedTuple):
    """Two grids, compared at each of some draws."""

    #: The log-likelihood with infinitely many steps, less that on the grid.
    change: np.ndarray
    #: Whether parameters beyond the draw are cut off, by draw and subject.
    is_cut_off: np.ndarray

    def cut_off_subjects(self) -> np.ndarray:
        """List the subjects for which clearly more than `MOST_CUT_OFF` of the trials are."""
        trials, hits = len(self.is_cut_off), self.is_cut_off.sum(0)
        return np.flatnonzero(stats.binom.sf(hits - 1, trials, MOST_CUT_OFF) < 0.05)


class Refinement:
    """A filter on a problem's grid, beside one on a finer grid."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        problems = problem, problem.on(problem.grid.refined(REFINEMENT))
        self._filters = [make_filter(each, settings) for each in problems]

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
            coarse, fine = (run_afresh(each, params, rng)[0] for each in self._filters)
            beyond = _extrapolate(params, first, second)
            cut, uncut = (run_afresh(each, beyond, rng)[0] for each in self._filters)
            with np.errstate(invalid="ignore"):
                # The error of a grid is taken to be in proportion to its steps' length.
                change.append((fine - coarse).sum() * REFINEMENT / (REFINEMENT - 1))
                is_cut_off.append((uncut > fine - PLAUSIBLE) & (cut < uncut - IMPOSSIBLE))
        return Comparison(np.array(change), np.array(is_cut_off))


def _extrapolate(params: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Move parameters by twice the difference of two others; positive ones on the log scale."""
    with np.errstate(all="ignore"):
        is_positive = (params > 0) & (first > 0) & (second > 0)
        return np.where(is_positive, params * (first / second) ** 2, params + 2 * (first - second))


def mean_shifts(values: np.ndarray, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each column's mean would move, in standard deviations, and that one's error.

    To first order, it is the covariance with the change in log-likelihood. Draws at which a filter
    died are left out.
    """
    values, change = values[np.isfinite(change)], change[np.isfinite(change)]
    if len(change) < 2:
        return np.full(values.shape[1], np.nan), np.full(values.shape[1], np.nan)
    with np.errstate(all="ignore"):
        products = (values - values.mean(0)) / values.std(0) * (change - change.mean())[:, None]
    return products.mean(0), products.std(0) / np.sqrt(len(change))
