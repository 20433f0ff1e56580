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

from pymc_sdemem.algorithms.base import Runtime, Sampler
from pymc_sdemem.algorithms.options import Options, count
from pymc_sdemem.compat import tune_stat
from pymc_sdemem.kernels.proposals import PROPOSALS
from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.saving import MismatchError
from pymc_sdemem.native.threads import available_cores
from pymc_sdemem.steps.snapshots import Progress, restore_snapshot, take_snapshot
from pymc_sdemem.warmup.schedule import WarmUp

MAX_THREADS = 1024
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

    algorithm: ClassVar[type[Sampler]]
    default_blocked = True
    _state_class = ParticleStepState
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        **dict.fromkeys(("subject_accept", "shared_accept", "hyper_accept"), (np.float64, [])),
        "loglik": (np.float64, []),
        **dict.fromkeys(("particles", "effect_draws", "failed_particles"), (np.int64, [])),
        **dict.fromkeys(("proposal", "sweeps"), (np.int64, [])),
        "warning": (SamplerWarning, None),
        **tune_stat((bool, [])),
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
        self._new_chain(Runtime()).compile()

    def _new_chain(self, runtime: Runtime) -> WarmUp:
        return WarmUp(self.algorithm(self._target, self._options, runtime))

    @property
    def fingerprint(self) -> str:
        """The options that decide the draws, in the words by which a checkpoint knows its run."""
        chosen = {"method": self.algorithm.name, **vars(self._options)}
        chosen["correlation"] = tuple(self._options.correlation)
        chosen.setdefault("rqmc", True)
        return ", ".join(f"{name}={value}" for name, value in chosen.items() if value is not None)

    @property
    def snapshot(self) -> dict[str, Any] | None:
        """The state of the chain, or None before it starts."""
        return self._snapshot if self._running is None else take_snapshot(*self._running)

    @snapshot.setter
    def snapshot(self, snapshot: dict[str, Any] | None) -> None:
        self._running: tuple[WarmUp, Progress] | None = None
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

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Run the sweeps of one draw."""
        position, notice = self._target.ravel(point), None
        if self._running is None:
            self._running, notice = self._start(position)
        warm_up, progress = self._running
        sampler = warm_up.running
        sampler.runtime.seed(self.rng)
        with sampler.at_work():
            if not np.array_equal(position, sampler.state.position) and not notice:
                sampler.adopt(position)
            if self.tune:
                warm_up.iterate()
                progress.warm_up_iterations += 1
            else:
                warm_up.freeze()
                warm_up.sampler.run(warm_up.sweeps)
                progress.draws += 1
        reached = warm_up.running.state.position
        stuck = None if self.tune else self._watch(progress, position != reached)
        stats = _statistics(warm_up.running, warm_up.sweeps) | {"warning": notice or stuck}
        return self._target.update(point, reached), [stats | tune_stat(self.tune)]

    def _start(self, position: np.ndarray) -> tuple[tuple[WarmUp, Progress], SamplerWarning | None]:
        """Start the chain in this process: afresh, or from the snapshot."""
        self._target.check_data()
        # A worker process cannot know how many others there are, so it takes one core.
        alone = multiprocessing.parent_process() is None
        runtime = Runtime(self._threads or self.spare_cores or (available_cores() if alone else 1))
        warm_up, saved = self._new_chain(runtime), self._snapshot
        if saved is None:
            runtime.seed(self.rng)
            warm_up.begin(position)
            return (warm_up, Progress(0, 0, np.zeros(len(position), int))), None
        progress = Progress(**saved["progress"])
        try:
            restore_snapshot(warm_up, saved)
        except MismatchError as error:
            notice = _warn(
                WarningType.BAD_PARAMS,
                f"This release cannot use what {type(self).__name__} had learnt in warm-up "
                f"({error}), so the chain is tuned again from its saved position. Every saved "
                "draw is kept, and the iterations of this tuning are not recorded.",
            )
            return (self._tune_again(runtime, position, progress), progress), notice
        return (warm_up, progress), None

    def _tune_again(self, runtime: Runtime, position: np.ndarray, progress: Progress) -> WarmUp:
        warm_up = self._new_chain(runtime)
        runtime.seed(self.rng)
        warm_up.begin(position)
        for _ in range(progress.warm_up_iterations):
            with warm_up.running.at_work():
                warm_up.iterate()
        return warm_up

    def _watch(self, progress: Progress, moved: np.ndarray) -> SamplerWarning | None:
        """Count the draws for which each coordinate has stayed put, and warn once of any stuck."""
        unmoved = progress.draws_unmoved
        if unmoved[0] < 0:
            return None
        unmoved = progress.draws_unmoved = np.where(moved | ~self._target.owned, 0, unmoved + 1)
        stuck = unmoved >= (STUCK_DRAWS if progress.draws == STUCK_DRAWS else 10 * STUCK_DRAWS)
        if not stuck.any():
            return None
        progress.draws_unmoved = np.full_like(unmoved, -1)
        return _warn(
            WarningType.BAD_ACCEPTANCE,
            f"The chain has not moved in {self._target.describe(stuck)} for {unmoved.max()} "
            f"draws, so {type(self).__name__}'s draws cannot be trusted. Use more particles or "
            "tuning, or leave the step's options at 'auto'.",
        )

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


def _statistics(sampler: Sampler, sweeps: int) -> dict[str, Any]:
    tallies, plan = sampler.runtime.tallies, sampler.plan
    return {
        "subject_accept": tallies.subject.mean,
        "shared_accept": tallies.shared.mean,
        "hyper_accept": tallies.hyper.mean,
        "loglik": sampler.state.loglik.sum(),
        "particles": plan.particles,
        "effect_draws": plan.effect_draws,
        "failed_particles": tallies.failed_particles,
        "proposal": list(PROPOSALS).index(plan.proposal),
        "sweeps": sweeps,
    }


def _warn(kind: WarningType, message: str) -> SamplerWarning:
    """Warn in this process, and return the statistic that takes the message to the user's."""
    warnings.warn(message, UserWarning, stacklevel=3)
    return SamplerWarning(kind, message, "warn")
