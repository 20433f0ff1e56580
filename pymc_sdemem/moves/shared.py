"""The shared move: a block of shared coordinates is accepted on all units' estimates.

A *carrying* move holds each unit's effects fixed in standard coordinates, so they follow their
conditional distribution as it shifts and stretches. That comes close to integrating them out,
whether the model is written centred or not, and it is what gets a chain through funnels.
"""

import math

from pymc_sdemem.moves.density import total_logp
from pymc_sdemem.moves.draws import uniform
from pymc_sdemem.moves.laplace import ensure_fit
from pymc_sdemem.moves.noise import propose_noise
from pymc_sdemem.moves.standard import (
    acceptance_probability,
    choose_rung,
    note_jumps,
    note_try,
    perturb,
    place,
    standardise,
)
from pymc_sdemem.moves.state import JOINT, PLAIN, SHARED_MOVES, Block, Chain, copy_state
from pymc_sdemem.native.routines import call, routine


@routine
def _carry_effects(chain: Chain, size: float) -> float:
    """Carry the effects to the proposed state, with a step of that size; return the log ratio."""
    current, proposed, group, log_ratio = chain.current, chain.proposed, chain.effects.group, 0.0
    ensure_fit(chain, current)
    ensure_fit(chain, proposed)
    for unit in range(len(group.count)):
        before = standardise(chain, group, current.fit, current, unit)
        if size > 0.0:
            log_ratio += perturb(chain, group.count[unit], size, False, unit)
        log_ratio += math.log(place(chain, group, proposed.fit, proposed, unit) / before)
    return log_ratio


@routine
def weigh_proposal(chain: Chain, kind: int, size: float) -> float:
    """Complete a proposal whose shared coordinates are set, and return its log ratio."""
    proposed, log_ratio = chain.proposed, 0.0
    proposed.is_fitted = False
    if kind != PLAIN:
        log_ratio = _carry_effects(chain, min(size, 1.0) if kind == JOINT else 0.0)
    propose_noise(chain, proposed, chain.shared_scope, chain.keep)
    call(chain.estimate, (chain, proposed))
    log_ratio += total_logp(proposed) - total_logp(chain.current)
    return log_ratio if log_ratio < math.inf else -math.inf


@routine
def move_shared(chain: Chain, block: Block) -> None:
    """Make one pseudo-marginal Metropolis-Hastings move of a block."""
    group, current, proposed = block.group, chain.current, chain.proposed
    rung = choose_rung(chain, group, 0)
    copy_state(proposed, current)
    standardise(chain, group, group.anchor, current, 0)
    log_ratio = perturb(chain, group.count[0], group.size[rung], group.is_walk[rung], 0)
    place(chain, group, group.anchor, proposed, 0)
    jump = chain.jump[0]
    log_ratio += weigh_proposal(chain, block.kind, group.size[rung])
    probability = acceptance_probability(chain, SHARED_MOVES, log_ratio)
    note_try(group, 0, rung, probability * jump)
    note_jumps(chain, group, probability)
    if uniform(chain) < probability:
        copy_state(current, proposed)
