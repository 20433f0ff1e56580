"""Choosing the surrogate whose gradient the search and the trajectories follow."""

import numpy as np

from pymc_sdemem.algorithms.base import Sampler
from pymc_sdemem.filters.sizes import MICROSECOND
from pymc_sdemem.moves.surrogates import KALMAN_SURROGATES
from pymc_sdemem.warmup.curvature import Probe

#: The search takes the finest surrogate whose gradient is no more work than this.
SEARCH_WORK = 5000 * MICROSECOND
#: A coarser surrogate will do if its error for a unit has at most this variance in the posterior.
TOLERANCE = 0.01


def _by_work(sampler: Sampler) -> dict[float, str]:
    """List the surrogates that differ, the cheapest first."""
    plans = (sampler.plan._replace(gradient=name) for name in KALMAN_SURROGATES)
    return {sampler.count_costs(plan).gradient: plan.gradient for plan in plans}


def surrogate_for_search(sampler: Sampler) -> str:
    """Choose for a search from the sampler's position."""
    names = _by_work(sampler)
    for work, name in reversed(names.items()):
        is_cheap = work <= max(SEARCH_WORK, min(names))
        if is_cheap and Probe(sampler, name).density(sampler.state.position).sum() > -np.inf:
            return name
    return "kalman"


def choose_gradient(sampler: Sampler, positions: np.ndarray) -> str:
    """Choose the cheapest surrogate that is near the finest over positions in the posterior."""

    def densities(name: str) -> np.ndarray:
        return np.array(list(map(Probe(sampler, name).density, positions)))[:, :-1]

    *coarser, finest = _by_work(sampler).values()
    fine = densities(finest) if coarser else None
    for name in coarser:
        with np.errstate(invalid="ignore"):
            if (densities(name) - fine).var(0, ddof=1).mean() < TOLERANCE:
                return name
    return finest
