"""What the particle steps share: the conversation with ``pm.sample``."""

import multiprocessing
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from rich.progress import TextColumn
from rich.table import Column

from pymc_sdemem.kernels.proposals import PROPOSALS
from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.sweeps import run_sweeps
from pymc_sdemem.native.routines import address_of
from pymc_sdemem.native.threads import available_cores
from pymc_sdemem.steps.options import MAX_THREADS, Options, count
from pymc_sdemem.steps.sampler import Sampler
from pymc_sdemem.steps.snapshots import restore_snapshot, take_snapshot
from pymc_sdemem.steps.warmup import WarmUp, first_plan

#: A coordinate is stuck if it stays put for the first so many draws, or later for ten times that.
STUCK_DRAWS = 50
SHOWN = {"shared_accept": "Shared acc.", "subject_accept": "Subject acc.", "particles": "Particles"}


@dataclass_state
class ParticleStepState(StepMethodState):
    """The `sampling_state` of a particle step."""

    tune: bool
    snapshot: dict[str, Any] | None


class ParticleStep(BlockedStep):
    """Base class of the particle steps."""

    default_blocked = True
    _state_class = ParticleStepState
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        **dict.fromkeys(("subject_accept", "shared_accept", "hyper_accept"), (np.float64, [])),
        "loglik": (np.float64, []),
        **dict.fromkeys(("particles", "effect_draws", "failed_particles"), (np.int64, [])),
        **dict.fromkeys(("proposal", "sweeps"), (np.int64, [])),
        "warning": (SamplerWarning, None),
    }

    def __init__(
        self,
        vars: Sequence[Any] | None,
        options: Options,
        threads: int | str,
        model: pm.Model | None,
        rng: Any,
        initial_point: dict[str, Any] | None,
    ) -> None:
        model = pm.modelcontext(model)
        self._threads = count("threads", threads, MAX_THREADS)
        self.vars = get_value_vars_from_user_vars(model.free_RVs if vars is None else vars, model)
        point = initial_point or model.initial_point()
        self._target, self._options = Target(model, self.vars, point), options
        self._target.check_ownership(type(self).__name__)
        self.rng = get_random_generator(rng)
        self.tune = True
        #: The cores that a chain may use, where the caller knows.
        self.spare_cores: int | None = None
        self.snapshot = None
        self._compile()

    def _compile(self) -> None:
        """Compile now, so that forked chains share the code and errors come early."""
        sampler, plan = Sampler(self._target, self._options, 1), first_plan(self._options)
        sampler.configure(plan._replace(searching=False))
        sampler.configure(plan)
        address_of(run_sweeps)

    @property
    def fingerprint(self) -> str:
        """The options that decide the draws."""
        chosen = self._options._asdict() | {"correlation": tuple(self._options.correlation)}
        return ", ".join(f"{name}={value}" for name, value in chosen.items() if value is not None)

    @property
    def snapshot(self) -> dict[str, Any] | None:
        """The state of the chain, or None before it starts."""
        if self._running is None:
            return self._snapshot
        return take_snapshot(*self._running) | {"still": self._still, "draws": self._draws}

    @snapshot.setter
    def snapshot(self, snapshot: dict[str, Any] | None) -> None:
        self._running: tuple[Sampler, WarmUp] | None = None
        self._snapshot = snapshot

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_running": None, "_snapshot": self.snapshot}

    def reset_tuning(self) -> None:
        """Forget the last chain."""
        self.tune, self.snapshot = True, None

    def set_rng(self, rng: Any) -> None:
        """Start a chain with this generator."""
        self.rng = get_random_generator(rng, copy=False)
        self.reset_tuning()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Start a chain, as PyMC 6 asks."""
        self.set_rng(rng)

    def _start(self, position: np.ndarray) -> tuple[Sampler, WarmUp]:
        self._target.check_data()
        # A worker process cannot know how many others there are, so it takes one core.
        alone = multiprocessing.parent_process() is None
        threads = self._threads or self.spare_cores or (available_cores() if alone else 1)
        sampler, saved = Sampler(self._target, self._options, threads), self._snapshot
        if saved is not None:
            self._still, self._draws = saved["still"], saved["draws"]
            return sampler, restore_snapshot(sampler, saved)
        self._still, self._draws = np.zeros(len(position), int), 0
        sampler.seed(self.rng)
        return sampler, WarmUp.begin(sampler, position)

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Run the sweeps of one draw."""
        position = self._target.ravel(point)
        sampler, warm_up = self._running = self._running or self._start(position)
        sampler.seed(self.rng)
        with sampler.at_work():
            if not np.array_equal(position, sampler.chain.current.position):
                sampler.adopt(position)
            if self.tune:
                warm_up.iterate(sampler)
            else:
                if not self._draws:
                    warm_up.freeze(sampler)
                run_sweeps(sampler.chain, warm_up.sweeps, False)
        chain, plan = sampler.chain, sampler.plan
        point = self._target.update(point, chain.current.position)
        rates = [total / tries if tries else np.nan for total, tries in chain.acceptance.tolist()]
        stats = {
            **dict(zip(("subject_accept", "shared_accept", "hyper_accept"), rates, strict=True)),
            "loglik": chain.current.loglik.sum(),
            "particles": plan.particles,
            "effect_draws": plan.effect_draws,
            "failed_particles": chain.failed,
            "proposal": list(PROPOSALS).index(plan.proposal),
            "sweeps": warm_up.sweeps,
            "warning": None if self.tune else self._watch(position != chain.current.position),
        }
        return point, [stats]

    def _watch(self, moved: np.ndarray) -> SamplerWarning | None:
        """Count the draws for which each coordinate has stayed put, and warn once of any stuck."""
        self._draws += 1
        if self._still[0] < 0:
            return None
        self._still = np.where(moved | ~self._target.owned, 0, self._still + 1)
        stuck = self._still >= (STUCK_DRAWS if self._draws == STUCK_DRAWS else 10 * STUCK_DRAWS)
        if not stuck.any():
            return None
        message = (
            f"The chain has not moved in {self._target.describe(stuck)} for {self._still.max()} "
            f"draws, so {type(self).__name__}'s draws cannot be trusted. Use more particles or "
            "tuning, or leave the step's options at 'auto'."
        )
        self._still[:] = -1
        warnings.warn(message, UserWarning, stacklevel=2)
        return SamplerWarning(WarningType.BAD_ACCEPTANCE, message, "warn")

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[float]]]:
        columns = [
            TextColumn(
                f"{{task.fields[{name}]:.{2 * ('accept' in name)}f}}",
                table_column=Column(title, ratio=1),
            )
            for name, title in SHOWN.items()
        ]
        return columns, {name: [0.0] * n_chains for name in SHOWN}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        return (lambda stats: {name: stats[name] for name in SHOWN},)
