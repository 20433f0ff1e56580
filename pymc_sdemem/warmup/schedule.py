"""The course of warm-up: a search, the choice of filter, windows that double, and then a freeze."""

import math
from typing import Any

import numpy as np

from pymc_sdemem.algorithms.base import Plan, Sampler, repeat_sweep
from pymc_sdemem.filters.sizes import MICROSECOND
from pymc_sdemem.moves.saving import load, save
from pymc_sdemem.native.routines import address_of
from pymc_sdemem.warmup.blas import one_blas_thread
from pymc_sdemem.warmup.filter_choice import FilterChoice
from pymc_sdemem.warmup.fit_choice import choose_fit, with_fixed_fit
from pymc_sdemem.warmup.forecast import forecast
from pymc_sdemem.warmup.gradient_choice import choose_gradient, surrogate_for_search
from pymc_sdemem.warmup.hand_over import hand_over
from pymc_sdemem.warmup.initial_state import start_plan
from pymc_sdemem.warmup.rates import first_rates, learn_rates, sweep_work
from pymc_sdemem.warmup.search import Search
from pymc_sdemem.warmup.step_sizes import average_step
from pymc_sdemem.warmup.windows import Window, watch_sweeps

#: An iteration gets as many sweeps as make it about independent, up to the usual work. It gets
#: more, up to the most, where it would otherwise count for less than the least share of an
#: independent one. Each has an entry for warm-up, and one for the draws.
USUAL_WORK = 600 * MICROSECOND, 2000 * MICROSECOND
MOST_WORK = 15_000 * MICROSECOND, 150_000 * MICROSECOND
LEAST_SHARE = 0.2, 0.55
#: Where one sweep is more than the most work, warm-up leaves out a further iteration between sweeps
#: after every so many sweeps.
SWEEPS_BEFORE_THINNING = 30
#: Once warm-up has had so many independent draws, it leaves out so many iterations after each.
ENOUGH_DRAWS, REST = 150, 7


class WarmUp:
    """Tunes a sampler. Call `begin` or `load`, then `iterate` any number of times, then `freeze`.

    At first there is a `search`, later a `window`, and once it is frozen neither.
    """

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler
        self.search: Search | None = None
        self.window: Window | None = None
        self.sweeps = 1  # of an iteration
        self.idle = 0  # the iterations to leave out before the next sweep
        self.stays = False  # whether the chain goes on from where it was before the search
        self.has_warned = False
        #: What the user should be told, until the caller takes it.
        self.warning: str | None = None

    def compile(self) -> None:
        """Build what every chain will need, so that forked ones share it and errors come early."""
        self.sampler.configure(self.sampler.first_plan())
        self.sampler.make_gradient("kalman")
        address_of(watch_sweeps)
        address_of(repeat_sweep)

    def begin(self, position: np.ndarray, free: np.ndarray | None = None) -> None:
        """Start a chain at a position. The search may jitter the `free` coordinates."""
        sampler, self.search = self.sampler, Search(position, free)
        sampler.state.position[:] = position
        start_plan(sampler, sampler.first_plan())
        if sampler.roles.has_metric:
            sampler.plan = sampler.plan._replace(gradient=surrogate_for_search(sampler))

    def iterate(self) -> None:
        """Run one iteration, and learn from it."""
        if self.search and (self.search.is_done or not self.sampler.roles.has_metric):
            self._end_search(self.search)
        elif self.search:
            self.search.try_next_start(self.sampler)
        elif self.idle:
            self.idle -= 1
        elif self.window:
            self._continue_window(self.window)
        else:
            self.sampler.run(self.sweeps)

    def freeze(self) -> None:
        """Learn for the last time, and choose the sweeps of a draw."""
        if self.search:
            self._end_search(self.search)
        sampler, window, self.window, self.idle = self.sampler, self.window, None, 0
        if window is None:
            return
        if 4 * window.done >= window.length:
            one_blas_thread(window.teach)(sampler, is_last=True)
        else:
            for block in sampler.trajectories:
                average_step(block)
            one_blas_thread(learn_rates)(sampler, is_last=True)
        for block in sampler.trajectories:
            block.learning_rate = 0.0
        self._pace(window, is_frozen=True)

    @one_blas_thread
    def _end_search(self, search: Search) -> None:
        sampler = self.sampler
        plan, positions = hand_over(sampler, search, self.stays)
        first_rates(sampler)
        self.search = None
        self._replan(plan, positions)
        first_rates(sampler)
        self.window = Window(sampler)
        self._pace(self.window)

    def _continue_window(self, window: Window) -> None:
        sampler = self.sampler
        window.run(sampler, self.sweeps)
        if not sampler.options.sweeps:
            too_many = math.ceil(window.sweep_work / MOST_WORK[0]) - 1
            self.idle = min(too_many, window.history.iterations // SWEEPS_BEFORE_THINNING)
            self.idle = max(self.idle, REST * window.has_enough)
        if window.done >= window.length:
            self._end_window(window)

    @one_blas_thread
    def _end_window(self, window: Window) -> None:
        sampler = self.sampler
        window.teach(sampler)
        if window.number % 2 == 0 or window.number == 3:
            plan, positions = sampler.plan, window.positions
            spare = window.length * window.sweep_work
            plan = choose_fit(sampler, plan, positions, spare, is_early=window.number < 3)
            third = len(positions) // 3
            if sampler.trajectories and window.number == 2:
                plan = plan._replace(
                    gradient=choose_gradient(sampler, positions[:: third // 2 or 1])
                )
            self._replan(plan, positions[third - 1 :: third], spare)
            learn_rates(sampler)
        self._pace(window)
        window.number, window.done = window.number + 1, 0

    def _replan(self, plan: Plan, positions: np.ndarray, spare: float = math.inf) -> None:
        """Choose the filter for these positions, and put it into effect. Trials are not tallied."""
        sampler, tallies = self.sampler, self.sampler.runtime.tallies
        failed = tallies.failed_particles
        choice = FilterChoice(sampler, with_fixed_fit(sampler, plan), positions, spare)
        plan = choice.best()
        if self.window is None or plan != sampler.plan or sampler.fixed_fit:
            start_plan(sampler, plan)
        span = self.window.history.sweeps_per_independent_draw() if self.window else None
        if not self.has_warned and (warning := forecast(sampler, choice, span or 0.0)):
            self.warning, self.has_warned = warning, True
        tallies.failed_particles = failed

    def _pace(self, window: Window, is_frozen: bool = False) -> None:
        sampler, span = self.sampler, window.history.sweeps_per_independent_draw()
        window.sweep_work = work = sweep_work(sampler, sampler.plan)
        wanted = USUAL_WORK[is_frozen] / work
        if span:
            # Another step would learn from the iterations that are left out.
            is_alone = bool(sampler.target.owned.all())
            window.has_enough = is_alone and window.history.kept_sweeps >= ENOUGH_DRAWS * span
            wanted = max(min(1.2 * span, wanted), LEAST_SHARE[is_frozen] * span)
        affordable = MOST_WORK[is_frozen] / work
        self.sweeps = sampler.options.sweeps or max(1, round(min(wanted, affordable)))

    def save(self) -> dict[str, Any]:
        """Describe all that has been learnt. The arrays are the chain's own, not copies."""
        return {
            "plan": self.sampler.plan._asdict(),
            **{name: getattr(self, name) for name in ("sweeps", "idle", "stays", "has_warned")},
            "search": save(self.search),
            "window": save(self.window),
            "sampler": save(self.sampler.learnt()),
        }

    def load(self, saved: dict[str, Any]) -> None:
        """Undo `save`. The sampler's state is then for the caller to fill."""
        for name in "sweeps", "idle", "stays", "has_warned":
            setattr(self, name, saved[name])
        load(self.sampler.learnt(), saved["sampler"])
        if saved["search"]:
            self.search = Search(self.sampler.state.position)
            load(self.search, saved["search"])
        if saved["window"]:
            self.window = Window(self.sampler)
            load(self.window, saved["window"])
        self.sampler.configure(Plan(**saved["plan"]))
