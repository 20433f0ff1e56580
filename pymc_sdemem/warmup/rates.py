"""The work of a sweep, and how often to try each block in it."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pymc_sdemem.algorithms.base import Plan, Sampler
from pymc_sdemem.moves.blocks import CARRYING, JOINT, LANGEVIN, MARGINAL, NON_CENTRED, PLAIN, Block

#: The least and the most tries a sweep. Mean jumps hide the necks of funnels, through which only
#: one kind of move may get.
LIMITS = {
    CARRYING: (0.15, 4.0),
    MARGINAL: (0.15, 4.0),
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
    costs = sampler.count_costs(plan)
    blocks = [costs.block_move(block) for block in sampler.blocks]
    return Work(sampler.fixed_work(plan, costs), np.array(blocks))


def sweep_work(sampler: Sampler, plan: Plan) -> float:
    """Count the work of a sweep at the present rates."""
    return count_sweep(sampler, plan).total(np.array([block.rate for block in sampler.blocks]))


def is_leading(sampler: Sampler, block: Block) -> bool:
    """Tell whether a block is of the first one's kind, which the effects do not hold back."""
    return block.kind == sampler.blocks[0].kind != LANGEVIN


def rate_limits(sampler: Sampler) -> list[tuple[float, float]]:
    """Bound each block's rate."""
    caution, limits = sampler.roles.caution, []
    for i, block in enumerate(sampler.blocks):
        if block.kind in (LANGEVIN, JOINT):
            limits.append(LIMITS[block.kind])
            continue
        low, high = LIMITS[block.kind] if i else FIRST_LIMITS
        limits.append((caution * low, max(caution, 0.4) * high))
    return limits


def learn_rates(sampler: Sampler) -> None:
    """Choose the rates that cost least for each squared jump of the slowest coordinates."""
    blocks, steps, bounds = sampler.blocks, sampler.subject_steps, rate_limits(sampler)
    if all(low == high for low, high in bounds):
        return
    jumps = np.zeros((len(blocks), len(sampler.target.owned)))
    for row, block in zip(jumps, blocks, strict=True):
        row[block.coordinates] = (block.jumps + 0.05) / (block.steps.tries.sum() + 1)
        row *= 1.0 if is_leading(sampler, block) else DISCOUNT
    jumps = jumps[:, jumps.any(0)]
    work = count_sweep(sampler, sampler.plan)
    has_moved_effects = sampler.effects.width and steps.tries.any()
    subjects = steps.gain.sum() / steps.tries.sum() if has_moved_effects else 1.0

    def cost(rates: np.ndarray) -> tuple[float, np.ndarray]:
        speeds = rates @ jumps
        slowness = np.sum(speeds**-3.0) + (subjects + 0.01) ** -3.0
        slope = work.blocks / work.total(rates) - jumps @ speeds**-4.0 / slowness
        return np.log(work.total(rates)) + np.log(slowness) / 3, slope

    with warnings.catch_warnings():  # Older SciPy warns when SLSQP rounds past a bound.
        warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
        rates = minimize(cost, np.ones(len(blocks)), jac=True, bounds=bounds, method="SLSQP").x
    for block, rate, (low, _) in zip(blocks, rates, bounds, strict=True):
        block.rate = max(low, round(20 * float(np.nan_to_num(rate, nan=1.0))) / 20)
