"""Proposals in standard coordinates, in which a group is roughly uncorrelated with unit scale.

The main one is the t-preconditioned Crank-Nicolson step (Kamatani, 2018; Grumitt, Karamanis and
Seljak, 2024). It is reversible with respect to a multivariate t. At size 1 it is an independent
draw from that t, and at small sizes a random walk whose steps lengthen in the tails.
"""

import math

from pymc_sdemem.moves.draws import chi_square, normal, uniform
from pymc_sdemem.moves.state import ONE_AXIS, WALK, Chain, Fit, Group, State
from pymc_sdemem.native.routines import helper, routine

FREEDOM = 4
#: Longer squared jumps count as this long, so that rare leaps do not decide the tuning.
LONGEST_JUMP = 6.0
#: The scale of a step along one axis is log-uniform over this range, below the rung's size.
AXIS_RANGE = 100.0


@routine
def standardise(chain: Chain, group: Group, fit: Fit, state: State, row: int) -> float:
    """Put a row's standard coordinates in ``Chain.standard[0]``; return the map's determinant."""
    y, factor, determinant = chain.standard[0], fit.factor, 1.0
    for i in range(group.count[row]):
        rest = state.position[group.index[row, i]] - fit.centre[row, i]
        for j in range(i):
            rest -= factor[row, i, j] * y[j]
        y[i] = rest / factor[row, i, i]
        determinant *= factor[row, i, i]
    return determinant


@routine
def place(chain: Chain, group: Group, fit: Fit, state: State, row: int) -> float:
    """Undo `standardise`; return the map's determinant."""
    y, factor, determinant = chain.standard[0], fit.factor, 1.0
    for i in range(group.count[row]):
        value = fit.centre[row, i]
        for j in range(i + 1):
            value += factor[row, i, j] * y[j]
        state.position[group.index[row, i]] = value
        determinant *= factor[row, i, i]
    return determinant


@routine
def choose_rung(chain: Chain, group: Group, row: int) -> int:
    """Draw a rung of the ladder."""
    level, rung = uniform(chain) - group.weight[row, 0], 0
    while level > 0.0 and rung < len(group.size) - 1:
        rung += 1
        level -= group.weight[row, rung]
    return rung


@routine
def perturb(chain: Chain, count: int, size: float, is_walk: bool, slot: int) -> float:
    """Step in ``Chain.standard[0]``, and return the log ratio of the proposal's densities.

    The mean squared jump goes to ``Chain.jump[slot]``.
    """
    y, before, after, jump = chain.standard[0], 0.0, 0.0, 0.0
    for i in range(count):
        before += y[i] * y[i]
    if is_walk:
        contraction, spread = 1.0, size / math.sqrt(count)
    else:
        scale = (FREEDOM + before) / chi_square(chain, FREEDOM + count)
        contraction, spread = math.sqrt(1.0 - size * size), size * math.sqrt(scale)
    for i in range(count):
        moved = contraction * y[i] + spread * normal(chain)
        jump += min((moved - y[i]) ** 2, LONGEST_JUMP) / count
        y[i] = moved
        after += moved * moved
    chain.jump[slot] = jump if count else size * size
    ratio = (FREEDOM + after) / (FREEDOM + before)
    return 0.0 if is_walk else 0.5 * (FREEDOM + count) * math.log(ratio)


@helper
def _spread(group: Group, row: int, i: int) -> float:
    variance = 0.0
    for j in range(i + 1):
        variance += group.anchor.factor[row, i, j] ** 2
    return math.sqrt(variance)


@routine
def propose_row(chain: Chain, group: Group, fit: Fit, row: int, rung: int) -> float:
    """Move a row of the proposed state by a rung of the ladder, and return the log ratio.

    A step along one axis has a random length and ignores the fit. It gets the chain out of corners
    where the fit is wrong.
    """
    count, size = group.count[row], group.size[rung]
    if group.shape[rung] == ONE_AXIS and count:
        i, step = int(uniform(chain) * count), size * AXIS_RANGE ** -uniform(chain) * normal(chain)
        chain.proposed.position[group.index[row, i]] += step * _spread(group, row, i)
        chain.jump[row] = min(step * step, LONGEST_JUMP) / count
        return 0.0
    standardise(chain, group, fit, chain.current, row)
    log_ratio = perturb(chain, count, size, group.shape[rung] == WALK, row)
    place(chain, group, fit, chain.proposed, row)
    return log_ratio


@routine
def acceptance_probability(chain: Chain, kind: int, log_ratio: float) -> float:
    """Turn a log ratio into a probability, which is zero for NaN, and tally it."""
    probability = math.exp(min(log_ratio, 0.0)) if log_ratio == log_ratio else 0.0
    chain.acceptance[kind, 0] += probability
    chain.acceptance[kind, 1] += 1.0
    return probability


@routine
def note_try(group: Group, row: int, rung: int, gain: float) -> None:
    """Record the expected squared jump of a try."""
    group.tries[row, rung] += 1.0
    if gain > 0.0:
        group.gain[row, rung] += gain


@routine
def note_jumps(chain: Chain, group: Group, probability: float) -> None:
    """Record how far each coordinate of a one-row group is expected to jump."""
    for i in range(group.count[0] if probability > 0.0 else 0):
        at = group.index[0, i]
        jump = (chain.proposed.position[at] - chain.current.position[at]) / _spread(group, 0, i)
        group.jumps[i] += probability * min(jump * jump, LONGEST_JUMP)


@routine
def note_moments(chain: Chain, group: Group) -> None:
    """Add the current state to the group's sums."""
    deviation = chain.standard[0]
    for row in range(len(group.count)):
        standardise(chain, group, group.anchor, chain.current, row)
        distance = FREEDOM
        for i in range(group.count[row]):
            distance += deviation[i] ** 2
            deviation[i] = chain.current.position[group.index[row, i]] - group.anchor.centre[row, i]
        weight = 1.0 / distance if group.is_robust and distance < 1e100 else 1.0
        group.mass[row] += weight
        for i in range(group.count[row]):
            group.sums[row, i] += weight * deviation[i]
            for j in range(i + 1):
                group.products[row, i, j] += weight * deviation[i] * deviation[j]
