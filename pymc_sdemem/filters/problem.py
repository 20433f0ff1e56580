"""What a filter is built from: a model with its data and steps, and the settings."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_sdemem.filters.layout import PARTICLES
from pymc_sdemem.sde.dynamics import Dynamics
from pymc_sdemem.sde.grid import Grid
from pymc_sdemem.sde.lanes import Columns

MAX_PARTICLES = 1_000_000
MAX_SUBSTEPS = 100_000
#: The most components of a state.
MAX_STATES = 40
#: Resample when the effective share of the particles falls below this.
THRESHOLD = 0.6
#: An SDE that involves time is looked at this often over the longest subject's records.
MOMENTS = 1000


class Problem(NamedTuple):
    """A model, its data and its steps. Change the last by `on`."""

    dynamics: Dynamics
    table: np.ndarray
    start: np.ndarray
    grid: Grid
    doses: np.ndarray = np.zeros((1, 0))

    def on(self, grid: Grid) -> "Problem":
        """Return the problem on a grid."""
        dynamics = self.dynamics
        if (dynamics.scheme, dynamics.is_ragged) != (grid.scheme, grid.is_ragged):
            dynamics = replace(dynamics, scheme=grid.scheme, is_ragged=grid.is_ragged)
        return self._replace(dynamics=dynamics, grid=grid)

    @property
    def steps(self) -> np.ndarray:
        """The steps up to each record, with those that switches in the SDE add."""
        return self.grid.steps + self.dynamics.extra_steps

    @property
    def resolution(self) -> float:
        """The shortest event in time that is sure to be noticed, unless it is a plain switch."""
        span = np.add.reduceat(
            self.table[:-1, Columns.of(self.dynamics).gap], self.start[:-1]
        ).max()
        return float(span) / MOMENTS if self.dynamics.varies_in_time and span else np.inf

    @property
    def substeps(self) -> int:
        """The most steps in an interval."""
        return int(self.steps.max())

    @property
    def normals(self) -> int:
        """The most standard normals that drive a particle to a record."""
        latents = self.dynamics.start.latents if self.dynamics.start else 0
        return max(self.substeps * self.dynamics.step_noises, latents)


class Settings(NamedTuple):
    """How to filter. `replicates` sets of parameters are run at once.

    A Kalman filter may need every digit, or its gradient. A guide makes so many `passes`.
    """

    proposal: str = "euler"
    particles: int = 1
    replicates: int = 1
    method: int = PARTICLES
    paths: bool = False
    stores_noise: bool = False
    threshold: float = THRESHOLD
    is_precise: bool = False
    has_gradient: bool = False
    passes: int = 1
    may_defend: bool = True
