"""Choosing the surrogate, the proposal and the numbers of particles and effect draws."""

from functools import cache
from itertools import product

import numpy as np

from pymc_sdemem.moves.laplace import fit_effects
from pymc_sdemem.moves.newton import make_stencil
from pymc_sdemem.moves.standard import FREEDOM
from pymc_sdemem.moves.state import EVERY_UNIT, NO_UNIT, Group
from pymc_sdemem.steps import plans
from pymc_sdemem.steps.fits import can_fit
from pymc_sdemem.steps.groups import entries, make_fit
from pymc_sdemem.steps.options import IMPORTANCE, Correlation
from pymc_sdemem.steps.plans import Plan
from pymc_sdemem.steps.rates import sweep_work
from pymc_sdemem.steps.sampler import Sampler

#: A cheaper fit is preferred unless it loses this much log density a subject. The anchor alone
#: cannot carry effects, and is scored on the draws that it came from, so it must win by more.
FIT_TOLERANCE, ANCHOR_HANDICAP = 0.03, 0.4
#: Mixing slows roughly as ``exp(NOISE_PENALTY * variance)``.
NOISE_PENALTY = 1.8
#: Where one guided particle has more than this variance, the linearisation is poor. The guide then
#: gives rare, huge weights that a short measurement misses, so its variance counts several times.
POOR_GUIDE, DISTRUST = 1.0, 4.0
MOST_PARTICLES, MOST_EFFECT_DRAWS, MOST_LANES = 4096, 1024, 2**16
#: One choice multiplies the lanes by at most this, so a stray position in a tail costs little.
FASTEST_GROWTH = 32
#: Particle Gibbs moves a path only as often as another particle beats it.
LEAST_GIBBS_PARTICLES = 4


def _score(sampler: Sampler, group: Group, fit: tuple[str, int], positions: np.ndarray) -> float:
    """Return the mean log density of past effects under the fit's t."""
    chain, laplace, used = sampler.chain, sampler.make_laplace(group, *fit), entries(group)
    result, total = make_fit(*used.shape), 0.0
    for position in positions:
        chain.proposed.position[:] = position
        fit_effects(chain, laplace, chain.proposed, result)
        deviation = np.where(used, position[group.index] - result.centre, 0.0)
        diagonal = np.einsum("rii->ri", result.factor)
        if not (np.isfinite(result.factor).all() and (diagonal > 0).all()):
            return -np.inf
        squares = (np.linalg.solve(result.factor, deviation[..., None]) ** 2).sum((1, 2))
        total -= np.log(diagonal[used]).sum()
        total -= (FREEDOM + group.count) / 2 @ np.log1p(squares / FREEDOM)
    return total / len(positions) / len(used)


def newton_limits(sampler: Sampler) -> tuple[int, ...]:
    """List the limits on Newton's steps that are worth trying.

    A small study has long tails, and most of its fits settle early. In a large one some unit is
    always unsettled, so every step allowed is paid for.
    """
    return (10,) if sampler.roles.is_small else (1, 2, 4)


def choose_fit(sampler: Sampler, plan: Plan, positions: np.ndarray, is_early: bool = False) -> Plan:
    """Choose the cheapest Laplace fit that predicts the effects about as well as the best.

    Early on the chain has hardly moved, so the anchor alone predicts it well, and is not offered.
    """
    group = sampler.fitted
    if sampler.options.importance or not can_fit(group):
        return plan
    fits = [("none", 1), *product(plans.KALMAN_SURROGATES, newton_limits(sampler))]
    scores = {fit: _score(sampler, group, fit, positions) for fit in fits}
    best = max(scores.values())
    if not is_early and _score(sampler, group, ("none", 0), positions) - ANCHOR_HANDICAP >= best:
        return plan._replace(surrogate="none", iterations=0)
    good = [
        plan._replace(surrogate=name, iterations=iterations)
        for (name, iterations), score in scores.items()
        if score >= best - FIT_TOLERANCE
    ]
    points = len(make_stencil(group.index.shape[1]))
    return min(good, key=lambda each: plans.fit_work(sampler.target, each, points), default=plan)


def with_importance(sampler: Sampler, plan: Plan) -> Plan:
    """Use the importance density that the user named, anchored at its mode."""
    if not sampler.options.importance:
        return plan
    surrogate = IMPORTANCE[sampler.options.importance]
    sampler.refit_anchor(sampler.make_laplace(sampler.integrated, surrogate, 20))
    return plan._replace(surrogate=surrogate, iterations=2 if surrogate == "none" else 3)


def felt_variance(variances: np.ndarray, correlation: Correlation) -> float:
    """Sum up the units' log-likelihood variances as the moves feel them.

    Fresh noise counts in full. Otherwise the noisiest units count, since each must accept its own
    noise in time, and so does a little of the total, which ties the shared parameters to the noise.
    """
    worst, total = float(np.mean(variances**3) ** (1 / 3)), float(variances.sum())
    tie = total / np.sqrt(len(variances)) * (0.15 if correlation.shared_scope == NO_UNIT else 0.5)
    fresh = total * (1 - correlation.keep**2) * (correlation.shared_scope == EVERY_UNIT)
    return max(worst, tie, fresh)


def measure_variances(sampler: Sampler, plan: Plan, positions: np.ndarray) -> np.ndarray:
    """Estimate each unit's log-likelihood variance. Only IAPM's differs from plain CWPM's."""
    sampler.configure(plan._replace(searching=not sampler.integrates(plan)))
    repeats, variances = 4 if len(sampler.target.subjects) > 100 else 10, []
    for position in positions:
        loglik = np.array([sampler.estimate_afresh(position).loglik.copy() for _ in range(repeats)])
        with np.errstate(invalid="ignore"):
            below = loglik - loglik.max(0)
        # A particle system that died counts as far below the best.
        below = np.where(loglik > -np.inf, np.maximum(below, -1e6), -5.0)
        variances.append(np.where(loglik.max(0) > -np.inf, below.var(0, ddof=1), 25.0))
    return np.mean(variances, 0)


def choose_filter(sampler: Sampler, plan: Plan, positions: np.ndarray) -> Plan:
    """Choose the filter that costs least for the mixing that its noise allows.

    The sampler is left configured for some other plan.
    """
    options, target = sampler.options, sampler.target
    least = LEAST_GIBBS_PARTICLES if options.method == "ParticleGibbs" else 1
    limits = {"particles": (least, MOST_PARTICLES)} if not options.particles else {}
    if sampler.integrates(plan) and not options.effect_draws:
        limits["effect_draws"] = (1, MOST_EFFECT_DRAWS)
    if options.proposal and not limits:
        return plan
    most_lanes = min(MOST_LANES, FASTEST_GROWTH * plan.particles * plan.effect_draws)

    @cache
    def noise(each: Plan) -> float:
        return felt_variance(measure_variances(sampler, each, positions), options.correlation)

    @cache
    def guide_is_poor() -> bool:
        alone = plan._replace(searching=True, proposal="guided", particles=1)
        return bool(np.mean(measure_variances(sampler, alone, positions)) > POOR_GUIDE)

    def log_work(each: Plan) -> float:
        return float(np.log(sweep_work(sampler, each)))

    def cost(each: Plan) -> float:
        is_poor = each.proposal == "guided" and guide_is_poor()
        return log_work(each) + NOISE_PENALTY * noise(each) * (DISTRUST if is_poor else 1.0)

    def neighbours(each: Plan, factor: float, ceiling: float) -> list[Plan]:
        found = []
        for name, (low, high) in limits.items():
            other = each._replace(**{name: int(getattr(each, name) * factor)})  # type: ignore[arg-type]
            lanes = other.particles * other.effect_draws
            if low <= getattr(other, name) <= high and (factor < 1 or lanes <= most_lanes):
                try:
                    plans.check_plan(target, options, other)
                except ValueError:
                    continue
                found += [other] if log_work(other) < ceiling else []
        return found

    def descend(each: Plan, ceiling: float) -> Plan:
        # Far from the optimum the measurements are too wild to compare, but more is better.
        while noise(each) > 4 and (larger := neighbours(each, 2, ceiling)):
            each = min(larger, key=cost)
        while True:
            nearby = neighbours(each, 2, min(ceiling, cost(each))) + neighbours(each, 0.5, ceiling)
            if (better := min([each, *nearby], key=cost)) == each:
                return each
            each = better

    best = descend(plan._replace(proposal=options.proposal or "guided"), np.inf)
    for proposal in () if options.proposal else ("mdb", "residual", "euler"):
        if noise(best) > 0.2 or best.particles > (options.particles or least):
            rival = descend(best._replace(proposal=proposal), cost(best))
            best = min(best, rival, key=cost)
    return best
