"""The course of warm-up: a search, then windows that double in length, then a freeze."""

from dataclasses import dataclass, field

import arviz as az
import numpy as np

from pymc_sdemem.kernels.factory import MICROSECOND
from pymc_sdemem.moves.sweeps import run_sweeps
from pymc_sdemem.steps import planning
from pymc_sdemem.steps.groups import forget, learn_ladder, learn_shape
from pymc_sdemem.steps.mixtures import learn_mixture, learn_starts
from pymc_sdemem.steps.options import Options
from pymc_sdemem.steps.plans import Plan
from pymc_sdemem.steps.rates import learn_rates, rate_limits, sweep_work
from pymc_sdemem.steps.sampler import Sampler
from pymc_sdemem.steps.search import Search
from pymc_sdemem.steps.start import start_plan

FIRST_WINDOW = 30  # sweeps
WARM_UP_WORK = 1200 * MICROSECOND  # of an iteration
#: A draw gets as many sweeps as make it about independent, up to the usual work. It gets more, up
#: to the most, where it would otherwise count for less than a third of an independent one.
USUAL_DRAW_WORK, MOST_DRAW_WORK = 4000 * MICROSECOND, 50_000 * MICROSECOND
TRACE_LENGTH, TRACED_SHARED, TRACED_EFFECTS = 1000, 24, 16
#: Fewer iterations than this say too little about autocorrelation.
LEAST_TRACE = 20
#: A window keeps enough positions to hold about this many units, for choosing the plan.
KEPT_UNITS = 600


def first_plan(options: Options) -> Plan:
    """Return the plan with which every chain starts."""
    particles = options.particles or (
        planning.LEAST_GIBBS_PARTICLES if options.method == "ParticleGibbs" else 1
    )
    draws = options.effect_draws or (4 if options.method == "IAPM" else 1)
    return Plan(True, options.proposal or "guided", particles, draws, "kalman", 1)


def _traced(sampler: Sampler) -> np.ndarray:
    """Pick the coordinates whose autocorrelation decides the sweeps of a draw."""
    picks = []
    for mask, most in (
        (sampler.roles.shared, TRACED_SHARED),
        (sampler.roles.effects, TRACED_EFFECTS),
    ):
        at = np.flatnonzero(mask)
        picks.append(at[np.linspace(0, len(at) - 1, min(most, len(at))).astype(int)])
    return np.concatenate(picks)


def _effective_draws(trace: np.ndarray) -> np.ndarray:
    """Return each column's bulk ESS, which is 1 if it never moved."""
    return np.array([float(az.ess(column[None])) if np.ptp(column) else 1.0 for column in trace.T])


@dataclass
class WarmUp:
    """What warm-up remembers between iterations."""

    search: Search
    traced: np.ndarray
    sweeps: int = 1  # of an iteration
    window: int = 0
    done: int = 0  # sweeps in this window
    positions: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    trace: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    trace_sweeps: np.ndarray = field(default_factory=lambda: np.zeros(TRACE_LENGTH))
    iterations: int = 0  # since the search

    @classmethod
    def begin(cls, sampler: Sampler, position: np.ndarray) -> "WarmUp":
        """Start a chain at a position."""
        sampler.chain.current.position[:] = position
        start_plan(sampler, first_plan(sampler.options))
        warm_up = cls(Search.begin(sampler), _traced(sampler))
        warm_up._pace(sampler)
        return warm_up

    def _pace(self, sampler: Sampler) -> None:
        affordable = int(WARM_UP_WORK / sweep_work(sampler, sampler.plan))
        self.sweeps = sampler.options.sweeps or max(1, affordable)

    def iterate(self, sampler: Sampler) -> None:
        """Run one iteration, and learn from it."""
        if sampler.plan.searching:
            self._search(sampler)
            return
        run_sweeps(sampler.chain, self.sweeps, True)
        position, length = sampler.chain.current.position, FIRST_WINDOW * 2**self.window
        slots = [
            len(self.positions) * done // length for done in (self.done, self.done + self.sweeps)
        ]
        self.positions[slots[0] : slots[1]] = position
        self.trace[self.iterations % TRACE_LENGTH] = position[self.traced]
        self.trace_sweeps[self.iterations % TRACE_LENGTH] = self.sweeps
        self.done, self.iterations = self.done + self.sweeps, self.iterations + 1
        if self.done >= length:
            self._learn(sampler)
            if self.window % 2 == 0 or self.window == 3:
                plan = planning.choose_fit(sampler, sampler.plan, self.positions, self.window < 3)
                self._replan(
                    sampler,
                    plan,
                    self.positions[len(self.positions) // 3 - 1 :: len(self.positions) // 3],
                )
            self._pace(sampler)
            self.window, self.done = self.window + 1, 0

    def _search(self, sampler: Sampler) -> None:
        for _ in range(max(1, self.sweeps // 4)):
            self.search.run_round(sampler)
            # Far from the posterior a noisy filter gets stuck, so it is tuned on the way.
            if self.search.rounds % 8 == 0:
                self._replan(sampler, sampler.plan, sampler.chain.current.position[None].copy())
            if self.search.is_done:
                self._end_search(sampler)
                return

    def _end_search(self, sampler: Sampler) -> None:
        self.search.finish(sampler)
        for block, (low, high) in zip(sampler.chain.blocks, rate_limits(sampler), strict=True):
            block.rate = np.sqrt(low * high)
        position = sampler.chain.current.position.copy()
        kept = np.clip(KEPT_UNITS // len(sampler.target.subjects), 3, 60)
        self.positions = np.tile(position, (kept, 1))
        self.trace = np.zeros((TRACE_LENGTH, len(self.traced)))
        plan = sampler.plan._replace(searching=False)
        if sampler.integrates(plan):
            plan = plan._replace(iterations=max(planning.newton_limits(sampler)))
        self._replan(sampler, plan, position[None])
        self._pace(sampler)

    def _replan(self, sampler: Sampler, plan: Plan, positions: np.ndarray) -> None:
        if not plan.searching:
            plan = planning.with_importance(sampler, plan)
        tallies = sampler.chain.failed
        plan = planning.choose_filter(sampler, plan, positions)
        start_plan(sampler, plan)
        sampler.chain.failed = tallies

    def _learn(self, sampler: Sampler) -> None:
        learn_rates(sampler)
        for name, group in sampler.groups.items():
            if not (name == "integrated" and sampler.options.importance):
                learn_shape(group, self.done)
            learn_ladder(group)
            forget(group)
            group.is_robust = self.window >= 2
        self._learn_mixtures(sampler)
        sampler.chain.current.is_fitted = False
        if sampler.integrates(sampler.plan):
            sampler.adopt(sampler.chain.current.position.copy())

    def _recent(self, share: float) -> np.ndarray:
        """Return the trace's rows for the last share of the iterations."""
        count = min(int(share * self.iterations), TRACE_LENGTH)
        return np.arange(self.iterations - count, self.iterations) % TRACE_LENGTH

    def _learn_mixtures(self, sampler: Sampler) -> None:
        shared = self.traced[sampler.roles.shared[self.traced]]
        trace = self.trace[self._recent(0.9), : len(shared)]
        if len(trace) < LEAST_TRACE:
            return
        effective = np.minimum(_effective_draws(trace), len(trace))
        for block in sampler.chain.blocks:
            own = np.isin(shared, block.group.index[0])
            if block.kind == sampler.roles.marginal_kind and 0 < own.sum() == block.group.count[0]:
                learn_mixture(block, trace[:, own], effective[own].mean())
        learn_starts(sampler)

    def freeze(self, sampler: Sampler) -> None:
        """Learn for the last time, and choose the sweeps of a draw: about an independent one's."""
        if sampler.plan.searching:
            self._end_search(sampler)
        elif 4 * self.done >= FIRST_WINDOW * 2**self.window:
            self._learn(sampler)
        rows = self._recent(2 / 3)
        if not sampler.options.sweeps and len(rows) >= LEAST_TRACE and len(self.traced):
            trace = self.trace[rows]
            effective = min(_effective_draws(trace[:, np.ptp(trace, axis=0) > 0]), default=1.0)
            span, work = (
                self.trace_sweeps[rows].sum() / effective,
                sweep_work(sampler, sampler.plan),
            )
            wanted = max(min(1.5 * span, USUAL_DRAW_WORK / work), span / 3)
            self.sweeps = max(1, round(min(wanted, MOST_DRAW_WORK / work)))
        self.positions = self.trace = np.zeros((0, 0))
