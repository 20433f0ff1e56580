"""Choosing the Laplace fit of the effects: its surrogate, and the steps of Newton's method."""

from itertools import product

import numpy as np

from pymc_sdemem.algorithms.base import Plan, Sampler
from pymc_sdemem.algorithms.work import count_costs
from pymc_sdemem.moves.groups import Fit
from pymc_sdemem.moves.laplace import can_fit, fit_effects
from pymc_sdemem.moves.proposals import FREEDOM
from pymc_sdemem.moves.state import State
from pymc_sdemem.moves.surrogates import KALMAN_SURROGATES
from pymc_sdemem.warmup.covariances import anchor_at_fit

#: A cheaper fit is preferred unless it loses this much log density a subject. The anchor alone
#: cannot carry effects, and is scored on the draws that it came from, so it must win by more.
FIT_TOLERANCE, ANCHOR_HANDICAP = 0.03, 0.4
SHARE_OF_WORK, MOST_UNITS = 0.5, 600


def _score(sampler: Sampler, fit: tuple[str, int], positions: np.ndarray) -> float:
    """Return the mean log density of past effects under the fit's t."""
    group, laplace, state = sampler.fitted, sampler.make_laplace(*fit), State(sampler.target)
    used, result, total = group.entries, Fit(*group.index.shape), 0.0
    for position in positions:
        state.position[:] = position
        fit_effects(laplace, state, result)
        deviation = np.where(used, position[group.index] - result.centre, 0.0)
        diagonal = np.einsum("rii->ri", result.factor)
        if not (np.isfinite(result.factor).all() and (diagonal > 0).all()):
            return -np.inf
        squares = (np.linalg.solve(result.factor, deviation[..., None]) ** 2).sum((1, 2))
        total -= np.log(diagonal[used]).sum()
        total -= (FREEDOM + group.count) / 2 @ np.log1p(squares / FREEDOM)
    return total / len(positions) / len(used)


def choose_fit(
    sampler: Sampler, plan: Plan, positions: np.ndarray, spare: float, is_early: bool = False
) -> Plan:
    """Choose the cheapest Laplace fit that predicts the effects about as well as the best.

    Early on the chain has hardly moved, so the anchor alone predicts it well, and is not offered.
    The trials use as many positions as a share of the `spare` work pays for.
    """
    if sampler.fixed_fit or not can_fit(sampler.fitted):
        return plan
    fits = [("none", 1), *product(KALMAN_SURROGATES, sampler.roles.newton_limits)]
    settings = sampler.filter_settings(plan)
    works = {fit: count_costs(sampler.target, settings, sampler.fitted, *fit).fit for fit in fits}
    fits = list({(work, fit[1]): fit for fit, work in works.items()}.values())  # those that differ
    affordable = int(min(SHARE_OF_WORK * spare / sum(works[fit] for fit in fits), len(positions)))
    if not affordable:
        return plan
    count = min(affordable, 1 + MOST_UNITS // len(sampler.target.subjects))
    positions = positions[np.linspace(len(positions) - 1, 0, count).astype(int)]
    scores = {fit: _score(sampler, fit, positions) for fit in fits}
    best = max(scores.values())
    if not is_early and _score(sampler, ("none", 0), positions) - ANCHOR_HANDICAP >= best:
        return plan._replace(surrogate="none", iterations=0)
    surrogate, iterations = min(
        (fit for fit, score in scores.items() if score >= best - FIT_TOLERANCE),
        key=works.__getitem__,
        default=(plan.surrogate, plan.iterations),
    )
    return plan._replace(surrogate=surrogate, iterations=iterations)


def with_fixed_fit(sampler: Sampler, plan: Plan) -> Plan:
    """If the options fix the fit, use that one, anchored at its mode."""
    if not sampler.fixed_fit:
        return plan
    surrogate, iterations = sampler.fixed_fit
    anchor_at_fit(sampler.make_laplace(surrogate, 20), sampler.state)
    return plan._replace(surrogate=surrogate, iterations=iterations)
