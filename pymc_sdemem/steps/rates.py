"""The work of a sweep, and how often to try each block in it."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pymc_sdemem.kernels.factory import MICROSECOND
from pymc_sdemem.moves.newton import make_stencil
from pymc_sdemem.moves.state import CARRYING, JOINT, LANGEVIN, NON_CENTRED, PLAIN
from pymc_sdemem.steps import plans
from pymc_sdemem.steps.fits import can_fit
from pymc_sdemem.steps.plans import Plan
from pymc_sdemem.steps.sampler import Sampler

#: The least and the most tries a sweep. Mean jumps hide the necks of funnels, through which only
#: one kind of move may get.
LIMITS = {
    CARRYING: (0.15, 4.0),
    NON_CENTRED: (0.3, 2.0),
    PLAIN: (1.0, 2.5),
    LANGEVIN: (1.0, 2.0),
    JOINT: (1.0, 1.0),
}
#: The first block is the widest.
FIRST_LIMITS = (1.2, 4.0)
#: Repeated moves with the effects fixed cover the same ground, so their jumps count for this share.
DISCOUNT = 0.3


class Work(NamedTuple):
    """The work that every sweep does, and that of one try of each block."""

    fixed: float
    blocks: np.ndarray

    def total(self, rates: np.ndarray) -> float:
        """The work of a sweep that tries the blocks so often."""
        return self.fixed + float(rates @ self.blocks)


def count_sweep(sampler: Sampler, plan: Plan) -> Work:
    """Count the work of a plan's moves."""
    target, integrates = sampler.target, sampler.integrates(plan)
    main, others = plans.particle_filters(target, sampler.options, plan)
    prior, filters = plans.prior_work(target), plans.filter_work(main)
    group = sampler.integrated if integrates else sampler.effects
    points = len(make_stencil(group.index.shape[1])) if can_fit(group) else 0
    fit = plans.fit_work(target, plan, points) if points else 0.0
    per_unit = 0.1 * MICROSECOND * len(target.subjects)
    estimate = filters + prior + per_unit
    if integrates:
        estimate, fit = filters + fit + plan.effect_draws * (prior + 2 * per_unit), 0.0
    fixed = (estimate + fit + 2 * per_unit) * sampler.chain.moves_subjects
    if sampler.options.uses_paths and not plan.searching:
        fixed += 3 * filters + 1.5 * plans.filter_work(others)
    by_kind = {PLAIN: estimate, CARRYING: estimate + fit, JOINT: estimate + fit + per_unit}
    prior_fit = points * prior + 2 * per_unit
    by_kind[NON_CENTRED] = estimate + 2 * prior_fit
    fixed += sampler.chain.moves_subjects * sampler.chain.leap_rate * (estimate + prior_fit)
    blocks = [by_kind.get(kind, (2 * len(at) + 1) * prior) for at, kind in sampler.roles.blocks]
    return Work(fixed, np.array(blocks))


def sweep_work(sampler: Sampler, plan: Plan) -> float:
    """Count the work of a sweep at the present rates."""
    return count_sweep(sampler, plan).total(np.array([b.rate for b in sampler.chain.blocks]))


def rate_limits(sampler: Sampler) -> list[tuple[float, float]]:
    """Bound each block's rate."""
    caution, limits = sampler.roles.caution, []
    for i, block in enumerate(sampler.chain.blocks):
        if block.kind in (LANGEVIN, JOINT):
            limits.append(LIMITS[block.kind])
            continue
        kind = CARRYING if sampler.options.method == "IAPM" else block.kind
        low, high = LIMITS[kind] if i else FIRST_LIMITS
        limits.append((caution * low, max(caution, 0.4) * high))
    return limits


def learn_rates(sampler: Sampler) -> None:
    """Choose the rates that cost least for each squared jump of the slowest coordinates."""
    blocks, effects = sampler.chain.blocks, sampler.chain.effects.group
    if not blocks or sampler.options.method == "PMMH":
        return
    jumps = np.zeros((len(blocks), len(sampler.target.owned)))
    for row, block in zip(jumps, blocks, strict=True):
        group = block.group
        row[group.index[0]] = (group.jumps + 0.05) / (group.tries.sum() + 1)
        row *= 1.0 if block.kind == sampler.roles.marginal_kind else DISCOUNT
    jumps = jumps[:, jumps.any(0)]
    work = count_sweep(sampler, sampler.plan)
    subjects = effects.gain.sum() / effects.tries.sum() if effects.index.size else 1.0

    def cost(rates: np.ndarray) -> tuple[float, np.ndarray]:
        speeds = rates @ jumps
        slowness = np.sum(speeds**-3.0) + (subjects + 0.01) ** -3.0
        slope = work.blocks / work.total(rates) - jumps @ speeds**-4.0 / slowness
        return np.log(work.total(rates)) + np.log(slowness) / 3, slope

    bounds = rate_limits(sampler)
    rates = minimize(cost, np.ones(len(blocks)), jac=True, bounds=bounds, method="SLSQP").x
    for block, rate, (low, _) in zip(blocks, rates, bounds, strict=True):
        block.rate = max(low, round(20 * float(np.nan_to_num(rate, nan=1.0))) / 20)
