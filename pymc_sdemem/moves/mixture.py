"""Proposals from a mixture of t distributions, for posteriors that are bent or skewed.

A step picks the component that the point is likely to have come from, and moves in that
component's standard coordinates. A contraction is then reversible with respect to the whole
mixture, and one of size 1 may as well land in any component.
"""

import math

from pymc_sdemem.kernels.resampling import pick
from pymc_sdemem.moves.draws import uniform
from pymc_sdemem.moves.standard import FREEDOM, LONGEST_JUMP, perturb, place, standardise
from pymc_sdemem.moves.state import WALK, Block, Chain, Mixture, State
from pymc_sdemem.native.routines import copy_into, routine


@routine
def weigh_components(chain: Chain, mixture: Mixture, state: State) -> float:
    """Set `Mixture.odds` for a state, and return the mixture's log density up to a constant."""
    parts, odds, y = mixture.parts, mixture.odds, chain.standard[0]
    top, total = -math.inf, 0.0
    for part in range(len(odds)):
        odds[part] = -math.inf
        if mixture.share[part] > 0.0:
            volume, square = standardise(chain, parts, parts.anchor, state, part), 0.0
            for i in range(parts.count[part]):
                square += y[i] * y[i]
            odds[part] = math.log(mixture.share[part] / volume)
            odds[part] -= 0.5 * (FREEDOM + parts.count[part]) * math.log(FREEDOM + square)
            top = max(top, odds[part])
    for part in range(len(odds)):
        odds[part] = math.exp(odds[part] - top)
        total += odds[part]
    for part in range(len(odds)):
        odds[part] /= total
    return top + math.log(total)


@routine
def propose_from_mixture(chain: Chain, block: Block, rung: int) -> float:
    """Move a block of the proposed state by a rung of its ladder, and return the log ratio."""
    group, mixture, parts = block.group, block.mixture, block.mixture.parts
    count, size, is_walk = group.count[0], group.size[rung], group.shape[rung] == WALK
    before = weigh_components(chain, mixture, chain.current)
    part = pick(mixture.odds, len(mixture.odds), uniform(chain))
    chance = mixture.odds[part]
    standardise(chain, parts, parts.anchor, chain.current, part)
    perturb(chain, count, size, is_walk, 0)
    if size == 1.0 and not is_walk:
        part = pick(mixture.share, len(mixture.share), uniform(chain))
    place(chain, parts, parts.anchor, chain.proposed, part)
    after = weigh_components(chain, mixture, chain.proposed)
    # Jumps are compared between rungs, so all are measured in the anchor's coordinates.
    standardise(chain, group, group.anchor, chain.current, 0)
    copy_into(chain.standard[1], chain.standard[0])
    standardise(chain, group, group.anchor, chain.proposed, 0)
    chain.jump[0] = 0.0
    for i in range(count):
        chain.jump[0] += (
            min((chain.standard[0, i] - chain.standard[1, i]) ** 2, LONGEST_JUMP) / count
        )
    return math.log(mixture.odds[part] / chance) if is_walk else before - after
