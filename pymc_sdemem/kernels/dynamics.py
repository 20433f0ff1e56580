"""One subject's model, as the kernels see it."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pymc_sdemem.kernels.program import Program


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
        For each channel, the residual and the variance of a Gaussian approximation. Proposals
        use it wherever it is finite; weights never do.
    """

    states: int
    noises: int
    params: int
    covariates: int
    channels: int
    sde: Program
    log_density: Program
    gaussian: Program

    @cached_property
    def digest(self) -> str:
        """A hash of the model's content."""
        return hashlib.sha256(repr(self).encode()).hexdigest()

    @cached_property
    def kernel_key(self) -> tuple[Any, ...]:
        """What tells apart the kernels of different models in one process."""
        programs = self.sde, self.log_density, self.gaussian
        return self.digest, *(symbol for program in programs for symbol in program.callbacks())

    def split(self, outputs: list[Any]) -> tuple[list[Any], list[list[Any]]]:
        """Split the outputs of `sde` into the drift and the rows of the diffusion."""
        d, k = self.states, self.noises
        return outputs[:d], [outputs[d + i * k : d + (i + 1) * k] for i in range(d)]

    def noisy_states(self) -> list[int]:
        """List the states whose row of the diffusion is not zero."""
        _, rows = self.split(list(range(len(self.sde.outputs))))
        return [i for i, row in enumerate(rows) if not all(map(self.sde.is_zero, row))]

    def path_params(self) -> set[int]:
        """Return the parameters on which the latent path depends."""
        return self.sde.reads("params") | set(range(self.params - self.states, self.params))
