"""One subject's model, as the kernels see it."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pymc_sdemem.kernels.grid import SchemeName
from pymc_sdemem.kernels.program import LEAVES, Program

#: How a value depends on the state, or on time.
CONSTANT, AFFINE, NONLINEAR = range(3)


def _degrees(program: Program, leaf: str) -> list[int]:
    """Tell how each instruction depends on a leaf. What is not plainly affine is `NONLINEAR`."""
    degrees: list[int] = []
    for name, *operands in program.instructions:
        own = [] if name in LEAVES else [degrees[i] for i in operands]
        if name == "multiply":
            degree = min(sum(own), NONLINEAR)
        elif name in ("add", "subtract", "positive_zero") or (name, own[1:]) == (
            "divide",
            [CONSTANT],
        ):
            degree = max(own)
        elif name == "switch" and own[0] == CONSTANT:
            degree = max(own[1:])
        else:
            degree = AFFINE if name == leaf else NONLINEAR if any(own) else CONSTANT
        degrees.append(degree)
    return degrees


def state_degrees(program: Program) -> list[int]:
    """Tell how each output depends on the state."""
    degrees = _degrees(program, "state")
    return [degrees[i] for i in program.outputs]


def states_read(program: Program, states: int) -> np.ndarray:
    """Tell, by output and state, whether the one is computed from the other."""
    reads = np.zeros((len(program.instructions), states), bool)
    for own, (name, *operands) in zip(reads, program.instructions, strict=True):
        if name == "state":
            own[operands] = True
        elif name not in LEAVES:
            own[:] = reads[operands].any(0)
    return reads[list(program.outputs)]


@dataclass(frozen=True, eq=False)
class Dynamics:
    """One subject's model. The last `states` parameters are the initial state.

    Attributes
    ----------
    sde
        The drift, then the diffusion matrix row by row.
    log_density
        The log density of each channel's observation.
    gaussian
        For each channel, the residual and the variance of a Gaussian approximation, and a constant
        that is zero if the density is normal in that residual. Proposals use the approximation
        wherever it is finite; weights never do.
    scheme, is_ragged
        What the kernels need to know of the `Grid` when they are compiled.
    """

    states: int
    noises: int
    params: int
    covariates: int
    channels: int
    sde: Program
    log_density: Program
    gaussian: Program
    scheme: SchemeName = field(default="euler", kw_only=True)
    is_ragged: bool = field(default=False, kw_only=True)

    @cached_property
    def digest(self) -> str:
        """A hash of the model's content."""
        return hashlib.sha256(repr(self).encode()).hexdigest()

    @cached_property
    def kernel_key(self) -> tuple[Any, ...]:
        """What tells apart the kernels of different models in one process."""
        programs = self.sde, self.log_density, self.gaussian
        return self.digest, *(symbol for program in programs for symbol in program.callbacks())

    @cached_property
    def _form_degrees(self) -> list[int]:
        return state_degrees(self.gaussian)

    def is_gaussian(self, channel: int) -> bool:
        """Tell whether a channel's error is normal, with a variance that is free of the state."""
        is_normal = self.gaussian.is_zero(3 * channel + 2)
        return is_normal and self._form_degrees[3 * channel + 1] == CONSTANT

    def is_linear(self, channel: int) -> bool:
        """Tell whether a channel's residual is affine in the state."""
        return self._form_degrees[3 * channel] != NONLINEAR

    @property
    def has_all_forms(self) -> bool:
        """Whether every channel has a residual that involves the state."""
        return CONSTANT not in self._form_degrees[::3]

    @cached_property
    def has_exact_forms(self) -> bool:
        """Whether the linearised Gaussian forms are the observations' own densities."""
        return all(self.is_gaussian(i) and self.is_linear(i) for i in range(self.channels))

    @cached_property
    def has_linear_sde(self) -> bool:
        """Whether the drift is affine in the state, and the diffusion free of it."""
        degrees = state_degrees(self.sde)
        return NONLINEAR not in degrees and not any(degrees[self.states :])

    @property
    def has_exact_transitions(self) -> bool:
        """Whether the SDE is linear, with coefficients that change only at records."""
        return self.has_linear_sde and not self.sde.reads("time")

    @cached_property
    def switches(self) -> Program:
        """Both sides of each comparison in the SDE that flips once, at a time free of the state."""
        in_state, in_time = _degrees(self.sde, "state"), _degrees(self.sde, "time")
        sides = [
            side
            for i, (name, *operands) in enumerate(self.sde.instructions)
            if name in ("less", "less_equal") and in_state[i] == CONSTANT
            if max(in_time[j] for j in operands) == AFFINE
            for side in operands
        ]
        return self.sde.with_outputs(sides)

    @property
    def extra_steps(self) -> int:
        """The steps that each interval has beyond its grid's, since a switch splits one."""
        return len(self.switches.outputs) // 2 if self.scheme == "linearised" else 0

    @cached_property
    def influence(self) -> np.ndarray:
        """Whether state ``j`` can affect state ``i`` through the drift, by ``[i, j]``."""
        direct = states_read(self.sde, self.states)[: self.states] | np.eye(self.states, dtype=bool)
        return np.linalg.matrix_power(direct, self.states)

    @property
    def step_noises(self) -> int:
        """The standard normals that drive one step."""
        return self.noises if self.scheme == "euler" else len(self.noisy_states())

    def split(self, outputs: list[Any]) -> tuple[list[Any], list[list[Any]]]:
        """Split the outputs of `sde` into the drift and the rows of the diffusion."""
        d, k = self.states, self.noises
        return outputs[:d], [outputs[d + i * k : d + (i + 1) * k] for i in range(d)]

    def noisy_states(self) -> list[int]:
        """List the states that get noise within one step."""
        _, rows = self.split(list(range(len(self.sde.outputs))))
        is_noisy = np.array([not all(map(self.sde.is_zero, row)) for row in rows])
        reached = is_noisy if self.scheme == "euler" else self.influence @ is_noisy
        return np.flatnonzero(reached).tolist()

    def path_params(self) -> set[int]:
        """Return the parameters on which the latent path depends."""
        return self.sde.reads("params") | set(range(self.params - self.states, self.params))
