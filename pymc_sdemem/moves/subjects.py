"""The subject move: every unit proposes effects and noise, and is accepted on its own."""

from pymc_sdemem.moves.draws import uniform
from pymc_sdemem.moves.laplace import ensure_fit
from pymc_sdemem.moves.noise import propose_noise
from pymc_sdemem.moves.standard import acceptance_probability, note_try, propose_row
from pymc_sdemem.moves.state import SUBJECT_MOVES, Chain, copy_state
from pymc_sdemem.native.routines import call, copy_into, routine


@routine
def take_accepted(chain: Chain) -> None:
    """Copy the units whose `Chain.log_ratio` is positive from the proposed state."""
    current, proposed, accepted = chain.current, chain.proposed, chain.log_ratio
    for unit in range(len(accepted)):
        if accepted[unit] > 0.0:
            current.unit_logp[unit] = proposed.unit_logp[unit]
            current.loglik[unit], current.chosen[unit] = (
                proposed.loglik[unit],
                proposed.chosen[unit],
            )
            current.key[unit], current.side[unit] = proposed.key[unit], proposed.side[unit]
            copy_into(current.uniforms[unit], proposed.uniforms[unit])
    for i in range(len(current.position)):
        if chain.position_unit[i] >= 0 and accepted[chain.position_unit[i]] > 0.0:
            current.position[i] = proposed.position[i]
    for i in range(len(current.params)):
        if accepted[chain.param_unit[i]] > 0.0:
            current.params[i] = proposed.params[i]


@routine
def move_subjects(chain: Chain) -> None:
    """Make one pseudo-marginal Metropolis-Hastings move for each unit."""
    current, proposed, group = chain.current, chain.proposed, chain.effects.group
    ensure_fit(chain, current)
    copy_state(proposed, current)
    for unit in range(len(group.count)):
        chain.log_ratio[unit] = propose_row(chain, group, current.fit, unit)
    propose_noise(chain, proposed, chain.subject_scope, chain.keep)
    call(chain.estimate, (chain, proposed))
    for unit in range(len(group.count)):
        log_ratio = chain.log_ratio[unit] + proposed.unit_logp[unit] + proposed.loglik[unit]
        log_ratio -= current.unit_logp[unit] + current.loglik[unit]
        # This is zero, unless the prior failed as a whole.
        log_ratio += proposed.shared_logp - current.shared_logp
        probability = acceptance_probability(chain, SUBJECT_MOVES, log_ratio)
        note_try(group, unit, chain.rung[unit], probability * chain.jump[unit])
        chain.log_ratio[unit] = probability - uniform(chain)
    take_accepted(chain)
