"""The work of a sweep, and how often to try each block in it."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pymc_sdemem.algorithms.base import Plan, Sampler
from pymc_sdemem.filters.sizes import MICROSECOND
from pymc_sdemem.moves import blocks as kinds
from pymc_sdemem.moves.blocks import Block
from pymc_sdemem.warmup.necks import neck_rates

#: The tries a sweep that each kind gets if they are cheap, and at most. Mean jumps hide the necks
#: of funnels, through which only one kind of move may get.
LIMITS = {
    kinds.WALK: (1.0, 1.0),
    kinds.LEAP: (1.0, 1.0),
    kinds.CARRYING: (0.15, 4.0),
    kinds.MARGINAL: (0.15, 4.0),
    kinds.NON_CENTRED: (0.3, 2.0),
    kinds.CENTRED: (0.3, 4.0),
    kinds.PLAIN: (1.0, 4.0),
    kinds.JOINT: (1.0, 1.0),
    kinds.WHOLE: (0.1, 1.0),
    kinds.SHIFTING: (0.1, 1.0),
    kinds.OWN: (0.1, 1.0),
    kinds.HYPER: (1.0, 2.0),
}
#: The first block is the widest.
FIRST_LEAST = 1.2
#: In a small study, the least rates together may add this share to the work of a sweep.
INSURANCE = 1.0
#: Repeated moves with the effects fixed cover the same ground, so their jumps count for this share.
#: So do those that the effects follow along a fixed course, though less.
DISCOUNT, SHARES = 0.3, {kinds.WHOLE: 1.0, kinds.SHIFTING: 0.5, kinds.CENTRED: 0.5}
#: While there is time to learn, the moves of all shared coordinates count as having made one more
#: jump, of this square. A few unlucky tries would otherwise leave them too few to show their worth.
HOPE, HOPEFUL = 2.0, (kinds.WHOLE, kinds.SHIFTING)
#: The work of a draw outside its sweeps.
OVERHEAD = 50 * MICROSECOND
#: The units' noise is offered a change at least this often in a sweep.
LEAST_REFRESHING = 0.5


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
    blocks = [costs.block_move(block) for block in sampler.rated]
    return Work(sampler.fixed_work(plan, costs), np.array(blocks))


def sweep_work(sampler: Sampler, plan: Plan) -> float:
    """Count the work of a sweep at the present rates."""
    return count_sweep(sampler, plan).total(np.array([block.rate for block in sampler.rated]))


def is_leading(sampler: Sampler, block: Block) -> bool:
    """Tell whether a block is of the first one's kind, and so has proposals from a mixture."""
    return bool(sampler.blocks) and block.kind == sampler.blocks[0].kind


def _limits(sampler: Sampler) -> np.ndarray:
    """Return the rate that each block gets if it is cheap, and its greatest."""
    caution, limits = sampler.roles.caution, []
    for block in sampler.rated:
        low, high = LIMITS[block.kind]
        if block.kind != kinds.JOINT and sampler.blocks and block is sampler.blocks[0]:
            low = FIRST_LEAST
        limits.append((low if block.kind in (kinds.WALK, kinds.JOINT) else caution * low, high))
    return np.reshape(limits, (-1, 2)).T


def _set_rates(sampler: Sampler, rates: np.ndarray) -> None:
    for block, rate in zip(sampler.rated, rates, strict=True):
        block.rate = float(f"{rate:.2g}")


def first_rates(sampler: Sampler) -> None:
    """Try every block, and the costly ones less."""
    (low, high), work = _limits(sampler), count_sweep(sampler, sampler.plan).blocks
    rates = np.sqrt(low * high)
    if sampler.trajectories:
        rates = np.minimum(
            rates, np.maximum(0.1, sampler.count_costs(sampler.plan).estimate / work)
        )
    _set_rates(sampler, rates)


def _speeds(sampler: Sampler, is_last: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return each block's mean squared jump by shared coordinate and unit, and their weights."""
    blocks, units = sampler.rated, len(sampler.target.subjects)
    jumps, own = np.zeros((len(blocks), len(sampler.target.owned))), np.zeros((len(blocks), units))
    for row, effects, block in zip(jumps, own, blocks, strict=True):
        hope = HOPE if block.kind in HOPEFUL and not is_last else 0.0
        row[block.coordinates] = (block.jumps + 0.05 + hope) / (block.tries + 1)
        row *= 1.0 if is_leading(sampler, block) else SHARES.get(block.kind, DISCOUNT)
        if block.kind == kinds.WHOLE or block.effect_jumps.any():  # Units borrow from each other.
            mean = (block.effect_jumps.mean() + hope) / (block.tries + 1)
            effects[:] = (block.effect_jumps + 5 * mean) / (block.tries + 5)
    jumps, own = jumps[:, jumps.any(0)], own[:, own.any(0) & (sampler.effects.count > 0)]
    return np.hstack([jumps, own]), np.r_[np.ones(jumps.shape[1]), np.full(own.shape[1], 1 / units)]


def learn_rates(sampler: Sampler, is_last: bool = False) -> None:
    """Choose the rates that cost least for each squared jump of the slowest coordinates."""
    blocks, (cheap, high) = sampler.rated, _limits(sampler)
    jumps, weights = _speeds(sampler, is_last)
    if not jumps.size or (cheap == high).all():
        return
    work = count_sweep(sampler, sampler.plan)
    work = work._replace(fixed=work.fixed + OVERHEAD)
    refreshes = np.array([block.kind in (kinds.WALK, kinds.OWN) for block in blocks], float)
    least = LEAST_REFRESHING * (
        refreshes.any() and not (sampler.is_exact or sampler.plan.is_conditional)
    )
    constraint = {
        "type": "ineq",
        "fun": lambda x: x @ refreshes - least,
        "jac": lambda x: refreshes,
    }

    def cost(rates: np.ndarray) -> tuple[float, np.ndarray]:
        speeds = rates @ jumps + 1e-6
        slowness = weights @ speeds**-3.0
        slope = work.blocks / work.total(rates) - jumps @ (weights * speeds**-4.0) / slowness
        return np.log(work.total(rates)) + np.log(slowness) / 3, slope

    def best(low: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings():  # Older SciPy warns when SLSQP rounds past a bound.
            warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
            options = {"bounds": np.transpose([low, high]), "constraints": constraint}
            rates = minimize(cost, np.minimum(high, 1.0), jac=True, method="SLSQP", **options).x
        return np.clip(np.nan_to_num(rates, nan=1.0), low, high)

    if sampler.trajectories:
        needed = work.total(best(0 * cheap))
        spare = INSURANCE * sampler.roles.caution * needed
        cheap = np.minimum(cheap, spare / len(blocks) / work.blocks)
        cheap = np.maximum(cheap, neck_rates(blocks, work.blocks, needed))
    _set_rates(sampler, best(cheap))
