"""A small step with every kind of state, which needs no compilation."""

import os

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state


@dataclass_state
class WalkState(StepMethodState):
    tune: bool
    count: int
    scale: float
    label: str
    noise: np.ndarray
    memory: dict[str, np.ndarray]


class Walk(BlockedStep):
    """An autoregression, not a sampler. Each draw depends on all of the state.

    `trouble` is an iteration and what goes wrong there: an exception, or "die".
    """

    name = "walk"
    _state_class = WalkState
    stats_dtypes_shapes = {  # noqa: RUF012
        "count": (np.int64, []),
        "tuning": (bool, []),
        "warning": (SamplerWarning, None),
    }

    def __init__(self, vars=None, *, pull=0.5, trouble=(None, None), model=None, blocked=True):
        model = pm.modelcontext(model)
        self.vars = [model.rvs_to_values.get(v, v) for v in vars or model.value_vars]
        self.pull = pull
        self.trouble = trouble
        self.fingerprint = f"pull={pull}"
        self.spare_cores = 0
        self.rng = np.random.default_rng()
        self.reset_tuning()

    def reset_tuning(self):
        self.tune, self.count, self.scale, self.label = True, 0, 1.0, ""
        self.noise, self.memory = np.zeros(1), {}

    def stop_tuning(self):
        self.tune = False
        self.scale /= 2  # Calling this twice, or not at all, changes the draws.

    def step(self, point):
        if self.count == self.trouble[0]:
            if self.trouble[1] == "die":
                os._exit(1)
            raise self.trouble[1]
        self.count += 1
        if self.tune:
            self.scale *= 0.99
            self.label = "x" * (self.count % 4)
        shift = self.noise.mean() + len(self.label) / 10
        self.noise = self.rng.random(1 + self.count % 3) - 0.5
        for variable in self.vars:
            value = point[variable.name]
            previous = self.memory.get(variable.name, 0.0)
            self.memory[variable.name] = value.copy()
            value *= self.pull  # In place, as some steps do.
            value += self.scale * (self.rng.random(value.shape) - 0.5) + shift - previous / 10
        warning = None
        if self.count % 7 == 0:
            warning = SamplerWarning(
                WarningType.BAD_PARAMS, f"at {self.count}", "debug", exec_info=ValueError()
            )
        return point, [{"count": self.count, "tuning": self.tune, "warning": warning}]
