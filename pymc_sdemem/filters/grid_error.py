"""Measuring a grid's error: the change in log-likelihood that a much finer grid makes.

If that change has the standard deviation ``s`` over the posterior, then to first order no posterior
mean, of a shared parameter or of an effect, moves by more than ``s`` of its standard deviations.
That holds for any observation distribution, and counts errors that add up over subjects.

Both filters follow the same Brownian motion, which takes most of the Monte Carlo noise out of
their difference. What is left is told from the error by repeating each run.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_sdemem.filters.factory import make_filter, share_noise
from pymc_sdemem.filters.filtering import run_afresh
from pymc_sdemem.filters.layout import KALMAN
from pymc_sdemem.filters.problem import Problem, Settings
from pymc_sdemem.filters.sizes import count_work
from pymc_sdemem.sde.grid import Grid

#: Each draw gets this many runs of a particle filter: two independent pairs.
RUNS = 4
#: A subject whose likelihood is zero only on the coarser grid counts as this far off.
LOST = 10.0
#: The bounds of an error are this many standard errors from its estimate.
CONFIDENCE = 1.7


class Error(NamedTuple):
    """An estimate of a grid's error, and bounds that allow for Monte Carlo noise."""

    size: float
    low: float
    high: float


def _without_bias(logliks: np.ndarray) -> np.ndarray:
    """Join each pair of runs by the jackknife, since the log of a noisy estimate is too low."""
    if logliks.shape[1] == 1:
        return logliks.repeat(2, 1)
    first, second = logliks[:, ::2], logliks[:, 1::2]
    pooled = np.logaddexp(first, second) - np.log(2)
    return pooled + np.minimum(pooled - (first + second) / 2, 1.0)


def summarise(changes: np.ndarray, is_absolute: bool) -> Error:
    """Sum up two independent measurements at each draw: by their mean, or else by their spread."""
    draws = len(changes)
    if is_absolute:
        size = abs(changes.mean())
        margin = CONFIDENCE * changes.std(ddof=1) / np.sqrt(changes.size)
        return Error(size, max(size - margin, 0.0), size + margin)
    (first, shared), (_, second) = np.cov(changes.T)
    signal, noise = max(shared, 0.0), max((first + second) / 2 - shared, 0.0)
    margin = CONFIDENCE * np.sqrt((2 * signal + noise) * noise / (draws - 1))
    return Error(*np.sqrt([signal, max(signal - margin, 0.0), signal + margin]).tolist())


class Reference:
    """A problem on a fine grid, and its log-likelihoods at some parameters.

    With `is_absolute` the error is the change itself, and not its spread over the parameters.
    """

    def __init__(self, problem: Problem, matrices: Sequence[np.ndarray], is_absolute: bool) -> None:
        self.problem, self.matrices, self.is_absolute = problem, matrices, is_absolute
        self._known: dict[Settings, np.ndarray] = {}

    def _run(self, problem: Problem, settings: Settings) -> np.ndarray:
        is_noisy, rng = settings.method != KALMAN, np.random.default_rng(0)
        filter = make_filter(problem, settings._replace(replicates=RUNS if is_noisy else 1))
        if is_noisy:
            share_noise(filter, problem, self.problem)
        return _without_bias(np.array([run_afresh(filter, each, rng) for each in self.matrices]))

    def work(self, settings: Settings) -> float:
        """Count the work of the fine grid's runs."""
        return len(self.matrices) * count_work(self.problem, settings._replace(replicates=RUNS))

    @np.errstate(invalid="ignore")
    def error_of(self, grid: Grid, settings: Settings) -> Error:
        """Measure the error of a grid that has no more steps than this one in any interval."""
        if settings not in self._known:
            self._known[settings] = self._run(self.problem, settings)
        fine, coarse = self._known[settings], self._run(self.problem.on(grid), settings)
        changes = np.where(np.isfinite(coarse), fine - coarse, LOST)
        # Parameters that the data rule out on the fine grid say nothing.
        changes = np.where(np.isfinite(fine).all(1, keepdims=True), changes, np.nan)
        usual = np.ma.median(np.ma.masked_invalid(changes), (0, 1)).filled(0.0)
        error = summarise(np.where(np.isnan(changes), usual, changes).sum(-1), self.is_absolute)
        is_lost = (np.isfinite(fine) & ~np.isfinite(coarse)).all((0, 1)).any()
        return Error(LOST, LOST, LOST) if is_lost else error
