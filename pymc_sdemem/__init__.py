"""Exact Bayesian inference for SDE mixed-effects models in PyMC, by particle MCMC."""

from importlib.metadata import PackageNotFoundError, version

from pymc_sdemem.data import Panel, read_table
from pymc_sdemem.model.likelihood import SDEMEMLikelihood
from pymc_sdemem.runs import CheckpointError, sample
from pymc_sdemem.steps import CWPM, IAPM, MPM, PMMH, ParticleGibbs

try:
    __version__ = version("pymc-sdemem")
except PackageNotFoundError:  # a checkout that is not installed
    __version__ = "unknown"

__all__ = [
    "CWPM",
    "IAPM",
    "MPM",
    "PMMH",
    "CheckpointError",
    "Panel",
    "ParticleGibbs",
    "SDEMEMLikelihood",
    "read_table",
    "sample",
]
