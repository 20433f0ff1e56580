"""What the user asked of the time steps, and the grid that follows without a look at parameters."""

from typing import NamedTuple

import numpy as np

from pymc_sdemem.data import Panel, Records
from pymc_sdemem.data.records import gaps
from pymc_sdemem.filters.problem import MAX_SUBSTEPS
from pymc_sdemem.sde.dynamics import Dynamics
from pymc_sdemem.sde.grid import Grid

#: The steps of an automatic grid until parameters are known.
PROVISIONAL_STEPS = 8


def describe_interval(panel: Panel, records: Records, row: int) -> str:
    """Name the interval up to a record."""
    subject = panel.subjects.tolist()[np.searchsorted(records.start, row, "right") - 1]
    end, length = records.clock[row], gaps(records)[row]
    begin = f"time {end - length:g}" if length < np.inf else "`t0`"
    return f"subject {subject!r} from {begin} to {end:g}"


class Stepping(NamedTuple):
    """The arguments `substeps` and `max_step`. With neither, the model is the SDE itself."""

    substeps: int | None = None
    max_step: float | None = None

    @property
    def is_automatic(self) -> bool:
        """Whether the steps are left to the package."""
        return self == Stepping()

    def __str__(self) -> str:
        return f"max_step={self.max_step!r}" if self.max_step else str(self.substeps or "auto")

    def grid(self, dynamics: Dynamics, panel: Panel, records: Records) -> Grid:
        """Return the grid over a panel's records. A linearised one is provisional."""
        count = len(records.time)
        if self.substeps:
            return Grid.even("euler", self.substeps, count)
        if self.max_step:
            # A gap that passes a whole number of steps by its rounding error gets no further one.
            lengths = gaps(records) - 4 * np.spacing(np.abs(records.clock))
            steps = np.maximum(np.ceil(lengths / self.max_step * (1 - 1e-12)), 1)
            for row in np.flatnonzero(steps > MAX_SUBSTEPS)[:1]:
                raise ValueError(
                    f"`max_step` gives {steps[row]:,.0f} steps for "
                    f"{describe_interval(panel, records, row)}; the limit is {MAX_SUBSTEPS:,}."
                )
            return Grid.even("euler", steps, count)
        if dynamics.has_exact_transitions:
            return Grid.even("exact", 1, count)
        return Grid.even("linearised", np.where(gaps(records) > 0, PROVISIONAL_STEPS, 1), count)
