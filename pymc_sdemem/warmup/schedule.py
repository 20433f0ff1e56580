"""The course of warm-up: a search, then windows that double in length, then a freeze."""

from typing import Any

import numpy as np

from pymc_sdemem.algorithms.base import Plan, Sampler, repeat_sweep
from pymc_sdemem.kernels.factory import MICROSECOND
from pymc_sdemem.moves.saving import load, save
from pymc_sdemem.native.routines import address_of
from pymc_sdemem.warmup.filter_choice import choose_filter
from pymc_sdemem.warmup.fit_choice import choose_fit, with_fixed_fit
from pymc_sdemem.warmup.initial_state import start_plan
from pymc_sdemem.warmup.jitter import QUIET, jitter_start, mean_variance
from pymc_sdemem.warmup.rates import rate_limits, sweep_work
from pymc_sdemem.warmup.search import Search
from pymc_sdemem.warmup.windows import Window, watch_sweeps

WARM_UP_WORK = 1200 * MICROSECOND  # of an iteration
#: A draw gets as many sweeps as make it about independent, up to the usual work. It gets more, up
#: to the most, where it would otherwise count for less than a third of an independent one.
USUAL_DRAW_WORK, MOST_DRAW_WORK = 4000 * MICROSECOND, 50_000 * MICROSECOND


class WarmUp:
    """Tunes a sampler. Call `begin` or `load`, then `iterate` any number of times, then `freeze`.

    At first there is a `search`, later a `window`, and once it is frozen neither.
    """

    def __init__(self, sampler: Sampler, search: Search | None = None) -> None:
        self.sampler = sampler
        self.search: Search | None = search or Search(sampler)
        self.window: Window | None = None
        self.sweeps = 1  # of an iteration

    @property
    def running(self) -> Sampler:
        """The sampler that holds the chain's state."""
        return self.search.pilot if self.search else self.sampler

    def compile(self) -> None:
        """Build what every chain will need, so that forked ones share it and errors come early."""
        for sampler in self.sampler, self.running:
            sampler.configure(sampler.first_plan())
        address_of(watch_sweeps)
        address_of(repeat_sweep)

    def begin(self, position: np.ndarray, free: np.ndarray | None = None) -> None:
        """Start a chain at a position, with the `free` coordinates jittered."""
        assert self.search
        _begin_search(self.search, position, free)
        self._pace()

    def iterate(self) -> None:
        """Run one iteration, and learn from it."""
        if self.search:
            self._continue_search(self.search)
        elif self.window:
            self._continue_window(self.window)
        else:
            self.sampler.run(self.sweeps)

    def freeze(self) -> None:
        """Learn for the last time, and choose the sweeps of a draw: about an independent one's."""
        if self.search:
            self._end_search(self.search)
        sampler, window, self.window = self.sampler, self.window, None
        if window is None:
            return
        if 4 * window.done >= window.length:
            window.teach(sampler)
        if not sampler.options.sweeps and (span := window.history.sweeps_per_independent_draw()):
            work = sweep_work(sampler, sampler.plan)
            wanted = max(min(1.5 * span, USUAL_DRAW_WORK / work), span / 3)
            self.sweeps = max(1, round(min(wanted, MOST_DRAW_WORK / work)))

    def _continue_search(self, search: Search) -> None:
        for _ in range(max(1, self.sweeps // 4)):
            _search_round(search)
            if search.is_done:
                self._end_search(search)
                return

    def _end_search(self, search: Search) -> None:
        sampler, found, first = self.sampler, search.pilot.plan, self.sampler.first_plan()
        search.hand_over(sampler)
        for block, (low, high) in zip(sampler.blocks, rate_limits(sampler), strict=True):
            block.rate = np.sqrt(low * high)
        self.search, self.window = None, Window(sampler)
        particles = max(found.particles, first.particles)
        plan = first._replace(proposal=found.proposal, particles=particles)
        _replan(sampler, plan, sampler.state.position[None].copy())
        self._pace()

    def _continue_window(self, window: Window) -> None:
        sampler = self.sampler
        window.run(sampler, self.sweeps)
        if window.done < window.length:
            return
        window.teach(sampler)
        if window.number % 2 == 0 or window.number == 3:
            plan = choose_fit(sampler, sampler.plan, window.positions, is_early=window.number < 3)
            third = len(window.positions) // 3
            _replan(sampler, plan, window.positions[third - 1 :: third])
        self._pace()
        window.number, window.done = window.number + 1, 0

    def _pace(self) -> None:
        affordable = int(WARM_UP_WORK / sweep_work(self.running, self.running.plan))
        self.sweeps = self.sampler.options.sweeps or max(1, affordable)

    def save(self) -> dict[str, Any]:
        """Describe all that has been learnt. The arrays are the chain's own, not copies."""
        return {
            "plan": self.running.plan._asdict(),
            "sweeps": self.sweeps,
            "search": self.search.save() if self.search else None,
            "window": save(self.window),
            "sampler": None if self.search else save(self.sampler.learnt()),
        }

    def load(self, saved: dict[str, Any]) -> None:
        """Undo `save`. The state of `running` is then for the caller to fill."""
        assert self.search
        self.sweeps = saved["sweeps"]
        if saved["search"]:
            self.search.load(saved["search"])
        else:
            self.search = None
            load(self.sampler.learnt(), saved["sampler"])
        if saved["window"]:
            self.window = Window(self.sampler)
            load(self.window, saved["window"])
        self.running.configure(Plan(**saved["plan"]))


def _begin_search(search: Search, position: np.ndarray, free: np.ndarray | None = None) -> None:
    pilot = search.pilot
    pilot.state.position[:] = position
    start_plan(pilot, pilot.first_plan())
    if free is not None and free.any():
        jitter_start(pilot, free)
        if pilot.target.landmark is None:
            search.unjittered = position.copy()
    search.begin()


def _search_round(search: Search) -> None:
    """Far from the posterior a noisy filter gets stuck, so it is tuned on the way."""
    pilot = search.pilot
    search.run_round()
    if search.rounds % 8 == 0:
        search.catch_up(pilot.target.landmark)
        _replan(pilot, pilot.plan, pilot.state.position[None].copy())
    if search.unjittered.size and (
        pilot.plan.particles > pilot.first_plan().particles
        or (search.is_done and mean_variance(pilot, pilot.state.position) > QUIET)
    ):
        _doubt_jitter(search)


def _doubt_jitter(search: Search) -> None:
    """Before work is spent on where jitter has led, compare with a search that had none."""
    other = Search(search.pilot)
    _begin_search(other, search.unjittered)
    while not other.is_done:
        _search_round(other)
    if search.catch_up(other.pilot.state.position):
        start_plan(search.pilot, other.pilot.plan)
    search.unjittered = np.zeros(0)


def _replan(sampler: Sampler, plan: Plan, positions: np.ndarray) -> None:
    """Choose the filter for these positions, and put it into effect. Trials are not tallied."""
    tallies, plan = sampler.runtime.tallies, with_fixed_fit(sampler, plan)
    failed = tallies.failed_particles
    start_plan(sampler, choose_filter(sampler, plan, positions))
    tallies.failed_particles = failed
