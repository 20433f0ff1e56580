"""PyMC's side: the step classes, their arguments, statistics and saved state."""

from pymc_sdemem.steps.methods import CWPM, IAPM, MPM, PMMH, ParticleGibbs

__all__ = ["CWPM", "IAPM", "MPM", "PMMH", "ParticleGibbs"]
