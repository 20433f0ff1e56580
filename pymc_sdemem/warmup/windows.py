"""The second part of warm-up: windows that double in length, each of which teaches the next."""

import numpy as np

from pymc_sdemem.algorithms.base import Sampler
from pymc_sdemem.moves.random import Stream
from pymc_sdemem.moves.state import State
from pymc_sdemem.native.routines import call, routine
from pymc_sdemem.native.structs import Floats2, Struct
from pymc_sdemem.warmup.covariances import Moments, learn_anchor, note_moments
from pymc_sdemem.warmup.history import LEAST_ROWS, History, effective_draws
from pymc_sdemem.warmup.metrics import learn_metrics
from pymc_sdemem.warmup.mixtures import learn_mixture, learn_region_fits
from pymc_sdemem.warmup.rates import is_leading, learn_rates
from pymc_sdemem.warmup.step_sizes import (
    MEMORY,
    average_step,
    learn_step_sizes,
    reopen_step,
    slow_learning,
)

FIRST_LENGTH = 30  # sweeps
#: A window keeps as many positions as hold this many coordinates, within these limits.
KEPT_COORDINATES, LEAST_KEPT, MOST_KEPT = 100_000, 3, 60
#: Measuring the curvature may take this share of the work of the window before it.
CURVATURE_SHARE = 0.15


class Window(Struct):
    """The present window, and what has been seen in it."""

    number: int
    done: int  # sweeps
    sweep_work: float
    has_enough: bool  # whether the windows before it had enough independent draws to learn from
    moments: list[Moments]  # for each of the sampler's groups
    positions: Floats2  # evenly spaced
    history: History  # which spans windows
    saved = ("number", "done", "sweep_work", "has_enough", "moments", "positions", "history")

    def __init__(self, sampler: Sampler) -> None:
        kept = np.clip(KEPT_COORDINATES // len(sampler.target.owned), LEAST_KEPT, MOST_KEPT)
        super().__init__(
            moments=[Moments(group) for group in sampler.groups()],
            positions=np.tile(sampler.state.position, (kept, 1)),
            history=History(sampler.roles, sampler.target.variable_of),
        )

    @property
    def length(self) -> int:
        """The sweeps that it is to have."""
        return FIRST_LENGTH * 2**self.number

    def run(self, sampler: Sampler, sweeps: int) -> None:
        """Run one iteration of that many sweeps."""
        state, kept = sampler.state, len(self.positions)
        watch_sweeps(
            self, sampler.sweep_address, sampler.moves.address, state, sampler.runtime.rng, sweeps
        )
        first, last = (kept * done // self.length for done in (self.done, self.done + sweeps))
        self.positions[first:last] = state.position
        self.history.record(state.position, sweeps)
        self.done += sweeps

    def teach(self, sampler: Sampler, is_last: bool = False) -> None:
        """Set the sampler's rates, proposals and metrics from what has been seen.

        The last lesson leaves the metrics, since no time is left to fit the steps to new ones.
        """
        for trajectory in sampler.trajectories:
            average_step(trajectory)
        if sampler.trajectories and not is_last:
            learn_metrics(sampler, self.positions, CURVATURE_SHARE * self.done * self.sweep_work)
            for trajectory in sampler.trajectories:
                reopen_step(trajectory)
        learn_rates(sampler, is_last)
        for moments in self.moments:
            if not (moments.group is sampler.fitted and sampler.fixed_fit):
                learn_anchor(moments, self.done)
            moments.reset(is_robust=self.number >= 2)
        learn_step_sizes(sampler.subject_steps)
        for block in sampler.blocks:
            learn_step_sizes(block.steps)
        for block in sampler.trajectories:
            slow_learning(block)
        for block in sampler.rated:
            block.tries *= MEMORY
            block.jumps[:] *= MEMORY
            block.effect_jumps[:] *= MEMORY
        self._teach_mixtures(sampler)
        sampler.adopt(sampler.state.position.copy())

    def _teach_mixtures(self, sampler: Sampler) -> None:
        shared = self.history.shared
        draws = self.history.values[self.history.recent(0.9), : len(shared)]
        if len(draws) < LEAST_ROWS:
            return
        effective = np.minimum(effective_draws(draws), len(draws))
        for block in sampler.blocks:
            own = np.isin(shared, block.coordinates)
            if is_leading(sampler, block) and 0 < own.sum() == block.group.width:
                learn_mixture(block, draws[:, own], effective[own].mean())
        learn_region_fits(sampler)


@routine
def watch_sweeps(
    window: Window, sweep: int, moves: int, state: State, rng: Stream, count: int
) -> None:
    """Do as `repeat_sweep` does, and add each sweep's result to the moments."""
    for _ in range(count):
        call(sweep, (moves, state, rng))
        for i in range(len(window.moments)):
            note_moments(window.moments[i], state)
