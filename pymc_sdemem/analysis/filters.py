"""Finding a filter that is precise enough."""

import warnings
from collections.abc import Sequence

import numpy as np

from pymc_sdemem.algorithms.options import choice, count
from pymc_sdemem.filters.factory import make_filter
from pymc_sdemem.filters.filtering import run_afresh
from pymc_sdemem.filters.problem import MAX_PARTICLES, Problem, Settings
from pymc_sdemem.filters.proposals import PROPOSALS

#: The counts that ``particles="auto"`` tries, and each subject's log-likelihood variance it wants.
PARTICLE_COUNTS, WANTED_VARIANCE = (8, 32, 128, 512, 2048), 0.2


def worst_variance(
    problem: Problem, settings: Settings, matrices: Sequence[np.ndarray], rng: np.random.Generator
) -> float:
    """Estimate the noisiest subject's log-likelihood variance; it is infinite if a filter dies."""
    filter = make_filter(problem, settings._replace(replicates=8))
    logliks = np.array([run_afresh(filter, each, rng) for each in matrices])
    return float(logliks.var(1, ddof=1).mean(0).max()) if logliks.min() > -1e100 else np.inf


def choose_settings(
    problem: Problem,
    matrices: Sequence[np.ndarray],
    proposal: str,
    particles: int | str,
    rng: np.random.Generator,
) -> Settings:
    """Resolve ``"auto"``: take the fewest particles that are precise at the given parameters."""
    named, counted = (
        choice("proposal", proposal, PROPOSALS),
        count("particles", particles, MAX_PARTICLES),
    )
    if named and counted:
        return Settings(named, counted)
    variances = {}
    for number in [counted] if counted else PARTICLE_COUNTS:
        for name in [named] if named else ["guided", "mdb", "euler"]:
            settings = Settings(name, number)
            variances[settings] = worst_variance(problem, settings, matrices, rng)
            if variances[settings] < WANTED_VARIANCE:
                return settings
    best = min(variances, key=variances.__getitem__)
    if not counted:
        warnings.warn(
            f"The filter is noisy even with {PARTICLE_COUNTS[-1]} particles, so the result may be "
            "imprecise. Give more `particles`; plot_filter_health shows where they are lost. If "
            "all are, look for an invalid scale, covariance or index at these parameters.",
            UserWarning,
            stacklevel=3,
        )
    return best
