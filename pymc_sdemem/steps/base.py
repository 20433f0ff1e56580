"""What the particle steps share: the conversation with ``pm.sample``."""

import logging
import multiprocessing
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from rich.console import Console
from rich.progress import TextColumn
from rich.table import Column

from pymc_sdemem.algorithms.base import Runtime, Sampler
from pymc_sdemem.algorithms.options import Options, count
from pymc_sdemem.compat import tune_stat
from pymc_sdemem.filters.filtering import run_share
from pymc_sdemem.model.grid_record import record_grid
from pymc_sdemem.native.ahead import compiling_ahead
from pymc_sdemem.native.threads import MAX_THREADS, available_cores
from pymc_sdemem.sde.grid import Grid
from pymc_sdemem.steps.chain import RunningChain
from pymc_sdemem.steps.initvals import (
    AllInitvals,
    Initvals,
    chain_of_caller,
    for_chain,
    free_coordinates,
    initvals_of_caller,
)
from pymc_sdemem.steps.stages import describe_stage
from pymc_sdemem.steps.targets import prepared_target
from pymc_sdemem.warmup.schedule import WarmUp

_log = logging.getLogger("pymc.sdemem")

#: From this many characters on, the progress bar has room for all of its columns.
WIDE_TERMINAL = 160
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
        **dict.fromkeys(("acceptance_rate", "step_accept", "jump_accept"), (np.float64, [])),
        **dict.fromkeys(("loglik", "step_size"), (np.float64, [])),
        "n_steps": (np.int64, []),
        "diverging": (bool, []),
        **dict.fromkeys(("particles", "effect_draws", "failed_particles"), (np.int64, [])),
        **dict.fromkeys(("proposal", "sweeps"), (np.int64, [])),
        "warning": (SamplerWarning, None),
        **tune_stat((bool, [])),
    }

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Refuse to be split, which PyMC would do before a step sees its arguments."""
        if kwargs.get("blocked") is not None and not kwargs["blocked"]:
            raise ValueError(f"{cls.__name__} moves its variables together, so it is `blocked`.")
        return super().__new__(cls, *args, **kwargs)

    def __init__(
        self,
        vars: Sequence[Any] | None,
        options: Options,
        threads: int | str,
        model: pm.Model | None,
        rng: Any,
        initial_point: dict[str, Any] | None,
    ) -> None:
        self._model = model = pm.modelcontext(model)
        self._threads = count("threads", threads, MAX_THREADS)
        self.vars = get_value_vars_from_user_vars(model.free_RVs if vars is None else vars, model)
        point = initial_point or model.initial_point()
        self._options = options
        self.rng = get_random_generator(rng)
        self.tune = True
        #: The cores that a chain may use, where the caller knows.
        self.spare_cores: int | None = None
        #: The values that the user gave the next chain, where the caller knows. The others are
        #: jittered. With None, the chain starts exactly at its first point.
        self.initvals: Initvals | None = None
        #: The iterations of warm-up, where the caller tells.
        self.warm_up_length: int | None = None
        self._sent_initvals: AllInitvals | None = None
        self.snapshot = None
        _log.info(f"{type(self).__name__} is compiling the model and choosing its time steps...")
        with compiling_ahead(run_share, self.algorithm.sweep):
            self._target = prepared_target(model, self.vars, point, type(self).__name__)
            self._settle()

    @property
    def grids(self) -> dict[str, Grid]:
        """The time steps of each likelihood, which all chains share and the result records."""
        pairs = zip(self._target.likelihood_names, self._target.cohorts, strict=True)
        return {name: cohort.grid for name, cohort in pairs}

    @grids.setter
    def grids(self, grids: dict[str, Grid]) -> None:
        self._target = self._target.with_cohorts(self._target.cohorts)
        self._target.use_grids([grids[name] for name in self._target.likelihood_names])
        self._settle()

    def _settle(self) -> None:
        """Record the grids, and compile for them."""
        for name, grid in self.grids.items():
            record_grid(self._model, name, grid)
            self._model.named_vars[name].owner.op.log_likelihood.use_grid(grid)
        WarmUp(self.algorithm(self._target, self._options, Runtime())).compile()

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
        return self._snapshot if self._running is None else self._running.snapshot()

    @snapshot.setter
    def snapshot(self, snapshot: dict[str, Any] | None) -> None:
        self._running: RunningChain | None = None
        self._snapshot = snapshot

    def __getstate__(self) -> dict[str, Any]:
        # A spawned worker has no ``pm.sample`` on its stack, so the initvals travel with the step.
        travelling = {"_snapshot": self.snapshot, "_sent_initvals": initvals_of_caller()}
        return vars(self) | travelling | {"_running": None}

    def reset_tuning(self) -> None:
        """Forget the last chain."""
        self.tune, self.snapshot = True, None

    def set_rng(self, rng: Any) -> None:
        """Start a chain with this generator."""
        self.rng = get_random_generator(rng, copy=False)
        here = initvals_of_caller()
        self.initvals = for_chain(self._sent_initvals if here is None else here, chain_of_caller())
        self.reset_tuning()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Start a chain, as PyMC 6 asks."""
        self.set_rng(rng)
        self.warm_up_length = tune

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Run the sweeps of one draw."""
        position = self._target.ravel(point)
        self._running = self._running or self._start(position)
        position, stats = self._running.draw(position, self.tune, self.rng, self.warm_up_length)
        return self._target.update(point, position), [stats | tune_stat(self.tune)]

    def _start(self, position: np.ndarray) -> RunningChain:
        self._target.check_data()
        initvals, self.initvals = self.initvals, None
        if self._snapshot is not None:
            return RunningChain.resume(self._make_sampler, self._snapshot, position, self.rng)
        free = None if initvals is None else free_coordinates(self._model, self._target, initvals)
        return RunningChain.begin(self._make_sampler(), position, free, self.rng)

    def _make_sampler(self) -> Sampler:
        # A worker process cannot know how many others there are, so it takes one core.
        alone = multiprocessing.parent_process() is None
        threads = self._threads or self.spare_cores or (available_cores() if alone else 1)
        return self.algorithm(self._target, self._options, Runtime(threads))

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[Any]]]:
        columns = [
            TextColumn(
                f"{{task.fields[{name}]:.{2 * ('accept' in name)}f}}",
                table_column=Column(title, ratio=1),
            )
            for name, title in SHOWN.items()
        ]
        stage = TextColumn("{task.fields[stage]}", table_column=Column("Doing", ratio=2))
        first = {name: [0.0] * n_chains for name in SHOWN} | {"stage": ["searching"] * n_chains}
        # PyMC's own columns fill most of a narrow terminal.
        brief = TextColumn("{task.fields[brief]}", table_column=Column("Acc.", width=5))
        shown = [stage, *columns] if Console().width >= WIDE_TERMINAL else [brief]
        return shown, first | {"brief": ["setup"] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        def update(stats: dict[str, Any]) -> dict[str, Any]:
            brief = f"{stats['shared_accept']:.2f}" if stats["sweeps"] else "setup"
            return {name: stats[name] for name in SHOWN} | {
                "stage": describe_stage(stats),
                "brief": brief,
            }

        return (update,)
