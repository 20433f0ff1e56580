"""What every algorithm offers to warm-up and to PyMC's side."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pymc_sdemem.algorithms.options import Options, read_common_options, read_correlation
from pymc_sdemem.algorithms.roles import Roles
from pymc_sdemem.algorithms.work import Costs, count_costs, filter_work, with_gradient
from pymc_sdemem.filters.layout import KALMAN
from pymc_sdemem.filters.problem import Settings
from pymc_sdemem.filters.sizes import check_memory, count_threads
from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.blocks import LEAP, WALK, Block
from pymc_sdemem.moves.estimator import Estimator, estimate
from pymc_sdemem.moves.gradient import Gradient
from pymc_sdemem.moves.groups import Fit, Group
from pymc_sdemem.moves.laplace import Laplace, can_fit
from pymc_sdemem.moves.leapfrog import Trajectory
from pymc_sdemem.moves.metric import Metric
from pymc_sdemem.moves.mixture import Mixture
from pymc_sdemem.moves.noise import EVERY_UNIT, NO_UNIT, Correlation, hold_noise
from pymc_sdemem.moves.paths import PathMove
from pymc_sdemem.moves.prior import evaluate_prior
from pymc_sdemem.moves.proposals import StepSizes
from pymc_sdemem.moves.random import Stream, new_key
from pymc_sdemem.moves.shared import SharedMove
from pymc_sdemem.moves.state import State
from pymc_sdemem.moves.subjects import SubjectMove
from pymc_sdemem.moves.surrogates import KALMAN_SURROGATES
from pymc_sdemem.moves.tallies import Tallies
from pymc_sdemem.native.routines import address_of, call, routine
from pymc_sdemem.native.threads import make_thread_pool


class Plan(NamedTuple):
    """The choices that decide which filters and fits are built. Warm-up makes them."""

    proposal: str
    particles: int
    effect_draws: int
    surrogate: str  # a key of `SURROGATES`, or "none"
    iterations: int  # of Newton's method
    gradient: str = "kalman"  # the surrogate that the search and the trajectories follow
    passes: int = 1  # of a guide
    #: Whether the estimate is of one particle, which a conditional filter of `particles` renews.
    is_conditional: bool = False

    def settings(self, **others: Any) -> Settings:
        """Describe a filter with this proposal and these particles."""
        return Settings(self.proposal, self.particles, passes=self.passes)._replace(**others)


class Runtime:
    """One chain's threads, random numbers and tallies."""

    def __init__(self, threads: int = 1) -> None:
        self.pool, self.rng, self.tallies = make_thread_pool(threads), Stream(), Tallies()

    def seed(self, generator: np.random.Generator) -> None:
        """Start a new stream of random numbers, and new tallies."""
        self.rng.key, self.rng.counter = int(generator.integers(2**63)), 0
        self.tallies.reset()

    def generator(self) -> np.random.Generator:
        """Make a NumPy generator from the stream."""
        return np.random.default_rng(new_key(self.rng) % 2**63)


@routine
def repeat_sweep(sweep: int, moves: int, state: State, rng: Stream, count: int) -> None:
    """Run the sweep at one address on the moves at another."""
    for _ in range(count):
        call(sweep, (moves, state, rng))


class Sampler(ABC):
    """One chain of an algorithm, in this process. Call `configure` before moving it.

    An algorithm defines `name`, `sweep`, `blocks` and `make_moves`. The other members have defaults
    for one that keeps the effects in its state and filters each subject once.
    """

    name: ClassVar[str]
    #: The routine ``sweep(moves, state, rng)``, whose first argument `make_moves` makes.
    sweep: ClassVar[Callable[..., None]]
    #: The fewest particles that warm-up may choose.
    least_particles = 1
    #: Whether the subject move also redraws effects from their prior.
    leaps = True

    # What `configure` builds.
    plan: Plan
    estimator: Estimator
    laplace: Laplace
    moves: Any
    sweep_address: int
    _uses_threads: bool

    def __init__(self, target: Target, options: Options, runtime: Runtime) -> None:
        self.target, self.options, self.runtime = target, options, runtime
        self.roles, self.state = Roles(target), State(target)
        self.subject_steps = StepSizes(len(target.subjects))

    @classmethod
    def read_options(cls, correlation: Any = "auto", **others: Any) -> Options:
        """Check the options that the algorithm allows."""
        return read_common_options(read_correlation(correlation), **others)

    # What warm-up learns about. It lasts from one plan to the next.

    @cached_property
    @abstractmethod
    def blocks(self) -> list[Block]:
        """The blocks of shared coordinates. The first is the widest, and mixes best."""

    @cached_property
    def trajectories(self) -> list[Trajectory]:
        """The blocks of Hamiltonian moves."""
        return []

    @cached_property
    def subject_blocks(self) -> list[Block]:
        """The kinds of subject move. One is needed for effects, or for noise that would be held."""
        changes_noise_alone = self.options.correlation == Correlation(EVERY_UNIT, NO_UNIT)
        if not (self.effects.width or changes_noise_alone or not self.blocks):
            return []
        kinds = [WALK, LEAP] if self.leaps and can_fit(self.effects) else [WALK]
        return [Block(np.zeros(0), kind, len(self.target.subjects)) for kind in kinds]

    @property
    def rated(self) -> list[Block]:
        """All the blocks, whose rates warm-up learns."""
        return [*self.subject_blocks, *self.blocks, *self.trajectories]

    @cached_property
    def metric(self) -> Metric:
        """The metric of all the step's coordinates, or of none if there can be none."""
        shared, effects = (
            x & self.roles.has_metric for x in (self.roles.shared, self.roles.effects)
        )
        return Metric(np.flatnonzero(shared), self.roles.by_unit(effects))

    @cached_property
    def hyper_metric(self) -> Metric:
        """The metric of the coordinates that reach no filter, given the others."""
        shared, nothing = self.metric.shared, self.roles.by_unit(0 * self.roles.effects)
        return Metric(shared[~self.target.structure.reaches_filter[shared]], nothing)

    @cached_property
    def effects(self) -> Group:
        """The effects that the moves propose."""
        return self.roles.by_unit(self.roles.effects)

    @cached_property
    def fitted(self) -> Group:
        """The effects to which the plan's Laplace fit applies."""
        return self.effects

    @cached_property
    def regions(self) -> Mixture:
        """The regions of the shared coordinates, each with one of `region_fits`."""
        return self.blocks[0].mixture if self.blocks else Mixture(np.zeros(0))

    @cached_property
    def region_fits(self) -> list[Fit]:
        """Where the fit of `fitted` starts from, in each region."""
        return [Fit(*self.fitted.index.shape) for _ in self.regions.share]

    def other_groups(self) -> dict[str, Group]:
        """Name the groups with an anchor to learn, apart from the blocks'."""
        return {"effects": self.effects}

    def groups(self) -> list[Group]:
        """List all the groups with an anchor to learn."""
        groups = [*self.other_groups().values(), *(block.group for block in self.rated)]
        return [group for group in groups if group.width]

    def learnt(self) -> dict[str, Any]:
        """Name all that warm-up learns, for saving."""
        return {
            "blocks": self.rated,
            "metrics": [self.metric, self.hyper_metric],
            "subject_steps": self.subject_steps,
            "groups": {name: group for name, group in self.other_groups().items() if group.width},
            "region_fits": self.region_fits,
        }

    # What warm-up may choose.

    def first_plan(self) -> Plan:
        """Return the plan to start from."""
        particles = self.options.particles or self.least_particles
        plan = Plan(self.options.proposal or "guided", particles, 1, "kalman", 1)
        return plan._replace(is_conditional=self.filter_kinds[0])

    def free_counts(self) -> dict[str, int]:
        """Name the counts of a plan that are left to warm-up, with the least of each."""
        return {} if self.options.particles else {"particles": self.least_particles}

    @property
    def is_exact(self) -> bool:
        """Whether the Kalman filter gives the likelihood, and the filter is left to choose."""
        is_free = not (self.options.proposal or self.options.particles)
        return is_free and all(each.dynamics.has_exact_kalman for each in self.target.problems)

    @property
    def filter_kinds(self) -> tuple[bool, ...]:
        """The values of `Plan.is_conditional` among which to choose."""
        return (False,)

    @property
    def fixed_fit(self) -> tuple[str, int] | None:
        """The plan's surrogate and iterations, if the options fix them."""
        return None

    def check_plan(self, plan: Plan) -> None:
        """Raise a ``ValueError`` if a plan needs too much memory."""
        for problem in self.target.problems:
            check_memory(problem, self.filter_settings(plan))
            if plan.is_conditional:
                check_memory(problem, plan.settings(paths=True))

    def count_costs(self, plan: Plan) -> Costs:
        """Count the work of the moves' parts."""
        settings, metric = self.filter_settings(plan), self.metric
        costs = count_costs(self.target, settings, self.fitted, plan.surrogate, plan.iterations)
        coordinates = len(metric.shared) + metric.effects.width
        return with_gradient(costs, self.target, plan.gradient, coordinates)

    def fixed_work(self, plan: Plan, costs: Costs) -> float:
        """Count the work of a sweep, apart from its blocks."""
        if not plan.is_conditional:
            return 0.0
        return 3 * costs.filters + 1.5 * filter_work(
            self.target.problems, plan.settings(paths=True)
        )

    # Putting a plan into effect.

    def configure(self, plan: Plan) -> None:
        """Build a plan's filters, fits and moves. The position stays; the noise must be drawn."""
        self.check_plan(plan)
        self.plan, self.estimator, position = plan, self.make_estimator(plan), self.state.position
        self.laplace = self.make_effects_laplace(plan)
        self.state = State(self.target, self.effects.width, self.estimator.lattice.shape)
        self.state.position[:] = position
        self.moves, self.sweep_address = self.make_moves(), address_of(type(self).sweep)
        self._uses_threads = any(
            count_threads(problem, settings, self.runtime.pool.threads) > 1
            for problem in self.target.problems
            for settings in (self.filter_settings(plan), plan.settings())
        )

    @abstractmethod
    def make_moves(self) -> Any:
        """Make the struct that holds the moves of `sweep`."""

    def filter_settings(self, plan: Plan) -> Settings:
        """Describe the estimator's filters. A Crank-Nicolson step needs the noise stored."""
        if plan.is_conditional:
            # This is only a change of variables, which a defence would make discontinuous.
            return plan.settings(particles=1, paths=True, stores_noise=True, may_defend=False)
        stores_noise = self.options.correlation.keep > 0
        if self.is_exact and not stores_noise:
            return Settings(method=KALMAN, is_precise=True)
        return plan.settings(stores_noise=stores_noise)

    @property
    def correlation(self) -> Correlation:
        """How the moves change the noise. They hold that which a conditional filter renews."""
        return (
            Correlation(NO_UNIT, NO_UNIT) if self.plan.is_conditional else self.options.correlation
        )

    def make_estimator(self, plan: Plan) -> Estimator:
        """Make what gives a state its density under the extended target."""
        runtime = self.runtime
        return Estimator(self.target, self.filter_settings(plan), runtime.pool, runtime.tallies)

    def make_trial_estimator(self, plan: Plan) -> Estimator:
        """Make the estimator by whose variance a plan is judged."""
        return Estimator(self.target, plan.settings(), self.runtime.pool, self.runtime.tallies)

    def make_path_move(self, plan: Plan, estimator: Estimator) -> PathMove:
        """Make the conditional filters of a plan, for its estimator."""
        return PathMove(self.target, plan.settings(paths=True), self.runtime.pool, estimator)

    def make_laplace(self, surrogate: str, iterations: int) -> Laplace:
        """Set up a Laplace fit of `fitted`."""
        laplace = Laplace(self.target, self.fitted, surrogate, iterations, self.runtime.pool)
        if surrogate in KALMAN_SURROGATES:
            laplace.regions, laplace.starts = self.regions, self.region_fits
        return laplace

    def make_effects_laplace(self, plan: Plan) -> Laplace:
        """Set up the fit by which the moves propose and carry `effects`."""
        return self.make_laplace(plan.surrogate, plan.iterations)

    @cached_property
    def prior_laplace(self) -> Laplace:
        """The fit of the prior of `effects`."""
        return Laplace(self.target, self.effects, "none", 1, self.runtime.pool)

    def make_gradient(self, surrogate: str) -> Gradient:
        """Set up the gradient of the prior and a surrogate."""
        return Gradient(self.target, self.metric.effects, surrogate, self.runtime.pool)

    def make_subject_move(self) -> SubjectMove:
        """Make the move of each unit's effects and noise."""
        return SubjectMove(
            self.target,
            self.estimator,
            self.laplace,
            self.correlation,
            steps=self.subject_steps,
            prior_laplace=self.prior_laplace,
            blocks=self.subject_blocks,
        )

    def make_shared_move(self) -> SharedMove:
        """Make the move of `blocks`."""
        return SharedMove(
            self.target,
            self.estimator,
            self.laplace,
            self.correlation,
            blocks=self.blocks,
            prior_laplace=self.prior_laplace,
        )

    # Running.

    def run(self, sweeps: int) -> None:
        """Move the state by that many sweeps."""
        repeat_sweep(self.sweep_address, self.moves.address, self.state, self.runtime.rng, sweeps)

    def recompute_density(self) -> None:
        """Give the state its density, from its position and its noise."""
        hold_noise(self.estimator, self.state, self.runtime.rng)
        estimate(self.estimator, self.state, self.runtime.rng)

    def adopt(self, position: np.ndarray) -> None:
        """Carry on, with the same noise, after another step or warm-up has changed something."""
        moved = self.state.position != position
        self.state.position[:], self.state.is_fitted = position, False
        if self.target.structure.reaches_filter[moved].any():
            self.recompute_density()
        else:
            evaluate_prior(self.estimator.prior, self.state)

    def at_work(self) -> AbstractContextManager[None]:
        """Keep other threads ready, if the filters are large enough to use them."""
        pool = self.runtime.pool
        return pool.at_work() if self._uses_threads else nullcontext()
