"""The recent course of some coordinates, whose autocorrelation says how well the chain mixes."""

import numpy as np
from scipy.stats import rankdata

from pymc_sdemem.algorithms.roles import Roles
from pymc_sdemem.native.structs import Floats, Floats2, Struct

LENGTH, MOST_SHARED, MOST_EFFECTS = 1000, 48, 16
#: Fewer iterations than this say too little about autocorrelation.
LEAST_ROWS = 20


class History(Struct):
    """The last iterations, in a ring: the `shared` coordinates, and then some effects."""

    values: Floats2
    sweeps: Floats  # of each iteration
    iterations: int
    saved = ("values", "sweeps", "iterations")

    def __init__(self, roles: Roles, variable_of: np.ndarray) -> None:
        self.shared = _some(roles.shared, variable_of, MOST_SHARED)
        effects = _some(roles.effects, variable_of, MOST_EFFECTS)
        self.coordinates = np.concatenate([self.shared, effects])
        super().__init__(values=np.zeros((LENGTH, len(self.coordinates))), sweeps=np.zeros(LENGTH))

    def record(self, position: np.ndarray, sweeps: int) -> None:
        """Add an iteration."""
        row = self.iterations % LENGTH
        self.values[row], self.sweeps[row] = position[self.coordinates], sweeps
        self.iterations += 1

    def recent(self, share: float) -> np.ndarray:
        """Return the rows of the last share of the iterations."""
        count = min(int(share * self.iterations), LENGTH)
        return np.arange(self.iterations - count, self.iterations) % LENGTH

    @property
    def kept_sweeps(self) -> float:
        """The sweeps of all the iterations that are kept."""
        return float(self.sweeps.sum())

    def sweeps_per_independent_draw(self) -> float | None:
        """Estimate that for the slowest coordinate, if there have been enough iterations.

        Each coordinate is judged by the better half of its course. One excursion, or a time of poor
        tuning, then does not count, and chance offsets its own part in choosing the slowest.
        """
        rows = self.recent(0.9)
        if len(rows) < LEAST_ROWS or not len(self.coordinates):
            return None
        spans = [
            self.sweeps[half].sum() / effective_draws(self.values[half])
            for half in np.array_split(rows, 2)
        ]
        has_moved = np.ptp(self.values[rows], axis=0) > 0
        return float(max(np.min(spans, 0)[has_moved], default=self.sweeps[rows].sum()))


def effective_draws(values: np.ndarray) -> np.ndarray:
    """Return the ESS of each column's ranks by Geyer's sequence, or 1 if it never moved.

    ArviZ takes the columns one by one, which would be a fifth of a small model's warm-up.
    """
    count = len(values)
    centred = rankdata(values, axis=0) - (count + 1) / 2
    power = abs(np.fft.rfft(centred, 2 * count, axis=0)) ** 2
    covariances = np.fft.irfft(power, axis=0)[: count - count % 2]
    pairs = np.minimum.accumulate(np.maximum(covariances[::2] + covariances[1::2], 0.0))
    has_moved = centred.any(0)
    times = 2 * pairs.sum(0) / np.where(has_moved, covariances[0], 1.0) - 1
    return np.where(has_moved, count / np.maximum(times, 0.5), 1.0)


def _some(mask: np.ndarray, variable_of: np.ndarray, most: int) -> np.ndarray:
    """Choose marked coordinates, taking from each variable in turn."""
    at = np.flatnonzero(mask)
    place = np.arange(len(at)) - np.searchsorted(variable_of[at], variable_of[at])
    return np.sort(at[np.argsort(place, kind="stable")[:most]])
