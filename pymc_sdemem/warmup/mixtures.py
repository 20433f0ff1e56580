"""Fitting mixtures of t distributions to the draws of warm-up, and the effects in each region."""

import numpy as np

from pymc_sdemem.algorithms.base import Sampler
from pymc_sdemem.moves.blocks import Block
from pymc_sdemem.moves.laplace import fit_effects
from pymc_sdemem.moves.mixture import MOST_COMPONENTS
from pymc_sdemem.moves.proposals import FREEDOM
from pymc_sdemem.moves.state import State
from pymc_sdemem.moves.surrogates import KALMAN_SURROGATES

#: The block's anchor is always a component, with this share, in case the others miss a region.
ANCHOR_SHARE = 0.1
#: Shares are raised to this power. A region that is proposed too seldom traps the chain.
FLATTENING = 0.7
#: A component needs this many independent draws for each coordinate.
DRAWS_NEEDED = 5
#: Draws are clipped at this many standard deviations, which keeps the covariances well conditioned.
FARTHEST = 1e3
ITERATIONS = 15


def fit_mixture(y: np.ndarray, count: int, effective: float) -> tuple[np.ndarray, ...]:
    """Fit components to standardised draws by EM. Return their shares, centres and factors."""
    draws, width = y.shape
    centres = _spread_out(y, count)
    nearest = np.argmin(((y - centres[:, None]) ** 2).sum(-1), axis=0)
    odds = weight = (nearest == np.arange(count)[:, None]) + 1e-3
    # Each covariance is pulled towards the identity, as if by one independent draw a coordinate.
    pull = width * draws / effective
    for _ in range(ITERATIONS):
        mass = odds.sum(1)
        centres = weight @ y / weight.sum(1)[:, None]
        deviation = y - centres[:, None]
        scatter = (weight[..., None] * deviation).mT @ deviation + pull * np.eye(width)
        factors = np.linalg.cholesky(scatter / (mass + pull)[:, None, None])
        squares = ((deviation @ np.linalg.inv(factors).mT) ** 2) @ np.ones(width)
        level = np.log(mass) - np.log(np.einsum("kii->ki", factors)).sum(1)
        log_odds = level[:, None] - (FREEDOM + width) / 2 * np.log(FREEDOM + squares)
        odds = np.exp(log_odds - log_odds.max(0)) + 1e-12
        odds /= odds.sum(0)
        weight = odds * (FREEDOM + width) / (FREEDOM + squares)
    return odds.mean(1), centres, factors


def _spread_out(y: np.ndarray, count: int) -> np.ndarray:
    """Pick the middle, and then draws that lie far from all earlier picks but are no outliers."""
    centres, distance = [np.zeros(y.shape[1])], (y**2).sum(1)
    while len(centres) < count:
        centres.append(y[np.argsort(distance)[int(0.98 * (len(y) - 1))]])
        distance = np.minimum(distance, ((y - centres[-1]) ** 2).sum(1))
    return np.array(centres)


def learn_mixture(block: Block, draws: np.ndarray, effective: float) -> None:
    """Fit a block's mixture to draws that are worth `effective` independent ones."""
    mixture, anchor = block.mixture, block.group.anchor
    centre, factor, fits = anchor.centre[0], anchor.factor[0], mixture.components.anchor
    count = min(MOST_COMPONENTS - 1, int(effective / (DRAWS_NEEDED * len(centre))))
    mixture.share[:] = 0.0
    if count < 2:
        return
    y = np.clip((draws - centre) @ np.linalg.inv(factor).T, -FARTHEST, FARTHEST)
    share, centres, factors = fit_mixture(y, count, effective)
    share = share**FLATTENING
    mixture.share[: count + 1] = ANCHOR_SHARE, *(1 - ANCHOR_SHARE) * share / share.sum()
    fits.centre[: count + 1] = centre, *(centre + centres @ factor.T)
    fits.factor[: count + 1] = factor, *(factor @ factors)


def learn_region_fits(sampler: Sampler) -> None:
    """Fit the effects closely at the centre of each region, for Newton's method to start from."""
    regions, surrogate = sampler.regions, sampler.plan.surrogate
    if sampler.fixed_fit or not regions.share.any():
        return
    surrogate = surrogate if surrogate in KALMAN_SURROGATES else KALMAN_SURROGATES[0]
    laplace, state = sampler.make_laplace(surrogate, 15), State(sampler.target)
    laplace.starts, laplace.newton.tolerance = [], 0.01
    for region in np.flatnonzero(regions.share)[1:]:
        state.position[:] = sampler.state.position
        state.position[regions.components.index[region]] = regions.components.anchor.centre[region]
        fit_effects(laplace, state, sampler.region_fits[region])
