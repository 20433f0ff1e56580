"""The steps between records."""

from typing import Any, Literal, NamedTuple, get_args

import numpy as np

#: How the state crosses an interval; see `schemes`.
SchemeName = Literal["euler", "exact", "linearised"]
SCHEMES = get_args(SchemeName)


def graded(share: Any, grading: Any) -> Any:
    """Return the share of an interval's time that has passed after a share of its steps.

    With a grading of 3, the first steps are a third as long as equal ones, and the last are three
    times as long. A grading of 1 / 3 is the reverse.
    """
    return share / (share + grading * (1.0 - share))


def finer_steps(steps: Any, grading: Any, factor: int) -> Any:
    """Return the number of steps whose longest is shorter by a factor than that of `steps`."""
    excess = np.round(np.maximum(grading, 1 / grading)).astype(int) - 1
    return factor * steps + (factor - 1) * excess


class Grid(NamedTuple):
    """A scheme and, for the interval up to each record, its number of steps and their grading.

    A fit that was begun when covariates were always carried forward `keeps_previous` values.
    """

    scheme: SchemeName
    steps: np.ndarray
    grading: np.ndarray
    keeps_previous: bool = False

    @classmethod
    def even(cls, scheme: SchemeName, steps: Any, records: int) -> "Grid":
        """Make a grid of equal steps within each interval."""
        return cls(scheme, np.broadcast_to(steps, records).astype(int), np.ones(records))

    @classmethod
    def from_array(cls, array: np.ndarray) -> "Grid":
        """Undo `to_array`."""
        scheme, steps = SCHEMES[int(array[0, 0])], array[:, 1].astype(int)
        return cls(scheme, steps, array[:, 2].copy(), bool(array[:, 3:].any()))

    def to_array(self) -> np.ndarray:
        """Return a row for each record: the position in `SCHEMES`, the steps and the grading.

        A column of ones follows if the grid `keeps_previous`.
        """
        code = np.full(len(self.steps), SCHEMES.index(self.scheme))
        return np.column_stack([code, self.steps, self.grading, *[code >= 0] * self.keeps_previous])

    @property
    def is_ragged(self) -> bool:
        """Whether a kernel must look up each interval's steps."""
        return self.scheme == "linearised" or bool(np.ptp(self.steps))

    def refined(self, factor: int) -> "Grid":
        """Make every step shorter by at least a factor."""
        return self._replace(steps=finer_steps(self.steps, self.grading, factor))

    def coarsened(self, most: float) -> "Grid":
        """Allow each interval at most so many steps."""
        return self._replace(steps=np.minimum(self.steps, most).astype(int))

    def pieces(self, rows: np.ndarray, begin: np.ndarray, end: np.ndarray) -> "Grid":
        """Return steps no longer than these for parts of intervals, given as shares of them."""
        grading = self.grading[rows]
        first, last = graded(begin, 1 / grading), graded(end, 1 / grading)
        steps = np.maximum(np.ceil(self.steps[rows] * (last - first) - 1e-9), 1).astype(int)
        stretch = [share + grading * (1 - share) for share in (first, last)]
        return Grid(self.scheme, steps, stretch[0] / stretch[1])
