"""The sampling loop: advance one chain by one segment."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import flatten_steps
from pymc.util import RandomGeneratorState, random_generator_from_state

from pymc_sdemem.compat import start_chain
from pymc_sdemem.runs.segments import Draws, Position, Segment
from pymc_sdemem.runs.states import capture_state, restore_state
from pymc_sdemem.steps.base import ParticleStep
from pymc_sdemem.steps.initvals import for_chain


class Runner:
    """A step that can continue any chain of a run from any position.

    Parameters
    ----------
    step : BlockedStep or CompoundStep
        Covers every free variable.
    generators : sequence of RandomGeneratorState
        The generator that each chain starts with.
    tune, draws : int
        The length of each chain.
    initvals : dict or sequence of dict, optional
        The user's, for the step methods that jitter the other variables.
    """

    def __init__(
        self,
        step: Any,
        generators: Sequence[RandomGeneratorState],
        tune: int,
        draws: int,
        initvals: Any = None,
    ) -> None:
        self.step = step
        self.generators = generators
        self.tune = tune
        self.draws = draws
        self.initvals = initvals or {}
        self._unused_state = step.sampling_state
        self._at: tuple[int, int] | None = None

    @property
    def iterations(self) -> int:
        """The length of each chain, warm-up included."""
        return self.tune + self.draws

    def allow_cores(self, cores: int) -> None:
        """Tell the step methods that use threads how many cores a chain may take."""
        for method in flatten_steps(self.step):
            if hasattr(method, "spare_cores"):
                method.spare_cores = cores

    def reset(self) -> None:
        """Return the step to the state in which it was handed over."""
        self._at = None
        self.step.sampling_state = self._unused_state

    def advance(self, position: Position, seconds: float) -> Segment:
        """Take at least one iteration, and more until the time is up or the chain is complete.

        The clock only decides where segments end. It has no effect on the draws.
        """
        if self._at != (position.chain, position.iteration):
            self._move_to(position)
        self._at = None

        # Points are copied throughout, since a step may update its arrays in place.
        point = {name: np.array(value) for name, value in position.point.items()}
        values: dict[str, list[np.ndarray]] = {name: [] for name in point}
        stats = []
        deadline = time.monotonic() + seconds
        for iteration in range(position.iteration, self.iterations):
            if iteration == self.tune:
                self.step.stop_tuning()
            point, step_stats = self.step.step(point)
            for name, column in values.items():
                column.append(np.array(point[name]))
            stats.append([dict(method_stats) for method_stats in step_stats])
            if time.monotonic() >= deadline:
                break

        chain, start, stop = position.chain, position.iteration, position.iteration + len(stats)
        draws = Draws(
            chain,
            start,
            stop,
            {name: np.array(rows, position.point[name].dtype) for name, rows in values.items()},
            [
                _tabulate([row[method] for row in stats], dtypes, start)
                for method, dtypes in enumerate(self.step.stats_dtypes)
            ],
        )
        last_point = {name: values[name][-1] for name in point if name in values}
        end = Position(chain, stop, last_point, capture_state(self.step))
        self._at = (chain, stop)
        return Segment(draws, end)

    def _move_to(self, position: Position) -> None:
        """Start the chain as ``pm.sample`` does, then skip to the position."""
        self.reset()
        generator = random_generator_from_state(self.generators[position.chain])
        start_chain(self.step, generator, self.tune, self.draws)
        self.step.tune = bool(self.tune)
        if hasattr(self.step, "reset_tuning"):
            self.step.reset_tuning()
        for method in flatten_steps(self.step):
            if isinstance(method, ParticleStep):
                method.initvals = for_chain(self.initvals, position.chain)
        if position.state is not None:
            restore_state(self.step, position.state)


def _tabulate(rows: list[dict[str, Any]], dtypes: dict[str, Any], start: int) -> dict[str, Any]:
    """Turn one method's statistics into the columns that `Draws` holds."""
    columns: dict[str, Any] = {}
    for name, dtype in dtypes.items():
        if np.dtype(dtype).hasobject:
            columns[name] = {
                iteration: _without_payload(row[name])
                for iteration, row in enumerate(rows, start)
                if row.get(name) is not None
            }
        else:
            columns[name] = np.array([row.get(name, 0) for row in rows], dtype)
    return columns


def _without_payload(value: Any) -> Any:
    """Drop the exceptions and integrator states that hang on a warning."""
    if isinstance(value, SamplerWarning):
        return SamplerWarning(value.kind, value.message, value.level, value.step)
    return value
