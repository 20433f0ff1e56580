"""The PyMC step methods: their options, putting a chain together, and warm-up."""

from pymc_sdemem.steps.methods import CWPM, IAPM, MPM, PMMH, ParticleGibbs

__all__ = ["CWPM", "IAPM", "MPM", "PMMH", "ParticleGibbs"]
