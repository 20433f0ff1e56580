"""The shared move: a block of shared coordinates is accepted on all units' estimates.

A *carrying* move holds each unit's effects fixed in standard coordinates, so they follow their
conditional distribution as it shifts and stretches. That comes close to integrating them out,
whether the model is written centred or not, and it is what gets a chain through funnels. A
*non-centred* move does the same by the effects' prior, which is better where the data say little.
"""

import math

from pymc_sdemem.moves.density import total_logp
from pymc_sdemem.moves.draws import uniform
from pymc_sdemem.moves.laplace import ensure_fit, fit_effects
from pymc_sdemem.moves.mixture import propose_from_mixture
from pymc_sdemem.moves.noise import propose_noise
from pymc_sdemem.moves.standard import (
    acceptance_probability,
    choose_rung,
    note_jumps,
    note_try,
    perturb,
    place,
    propose_row,
    standardise,
)
from pymc_sdemem.moves.state import (
    JOINT,
    NON_CENTRED,
    ONE_AXIS,
    PLAIN,
    SHARED_MOVES,
    Block,
    Chain,
    Fit,
    copy_state,
)
from pymc_sdemem.native.routines import call, routine


@routine
def _carry_effects(chain: Chain, old: Fit, new: Fit, size: float) -> float:
    """Carry the effects to the proposed state, with a step of that size; return the log ratio."""
    group, log_ratio = chain.effects.group, 0.0
    for unit in range(len(group.count)):
        before = standardise(chain, group, old, chain.current, unit)
        if size > 0.0:
            log_ratio += perturb(chain, group.count[unit], size, False, unit)
        log_ratio += math.log(place(chain, group, new, chain.proposed, unit) / before)
    return log_ratio


@routine
def weigh_proposal(chain: Chain, kind: int, size: float) -> float:
    """Complete a proposal whose shared coordinates are set, and return its log ratio."""
    current, proposed, log_ratio = chain.current, chain.proposed, 0.0
    proposed.is_fitted = False
    if kind == NON_CENTRED:
        old, new = chain.prior_fits[0], chain.prior_fits[1]
        fit_effects(chain, chain.effects_prior, current, old)
        fit_effects(chain, chain.effects_prior, proposed, new)
        log_ratio = _carry_effects(chain, old, new, 0.0)
    elif kind != PLAIN:
        ensure_fit(chain, current)
        ensure_fit(chain, proposed)
        step = min(size, 1.0) if kind == JOINT else 0.0
        log_ratio = _carry_effects(chain, current.fit, proposed.fit, step)
    propose_noise(chain, proposed, chain.shared_scope, chain.keep)
    call(chain.estimate, (chain, proposed))
    log_ratio += total_logp(proposed) - total_logp(chain.current)
    return log_ratio if log_ratio < math.inf else -math.inf


@routine
def move_shared(chain: Chain, block: Block) -> None:
    """Make one pseudo-marginal Metropolis-Hastings move of a block."""
    group, current, proposed = block.group, chain.current, chain.proposed
    copy_state(proposed, current)
    rung = choose_rung(chain, group, 0)
    if block.mixture.share[0] > 0.0 and group.shape[rung] != ONE_AXIS:
        log_ratio = propose_from_mixture(chain, block, rung)
    else:
        log_ratio = propose_row(chain, group, group.anchor, 0, rung)
    jump = chain.jump[0]
    size = 0.0 if group.shape[rung] == ONE_AXIS and group.count[0] else group.size[rung]
    log_ratio += weigh_proposal(chain, block.kind, size)
    probability = acceptance_probability(chain, SHARED_MOVES, log_ratio)
    note_try(group, 0, rung, probability * jump)
    note_jumps(chain, group, probability)
    if uniform(chain) < probability:
        copy_state(current, proposed)
