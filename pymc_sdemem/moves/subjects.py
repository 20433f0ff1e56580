"""The subject moves: every unit proposes effects and noise, and is accepted on its own."""

from pymc_sdemem.moves.draws import normal, uniform
from pymc_sdemem.moves.laplace import ensure_fit, fit_effects
from pymc_sdemem.moves.noise import propose_noise
from pymc_sdemem.moves.standard import (
    acceptance_probability,
    choose_rung,
    note_try,
    place,
    propose_row,
    standardise,
)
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
def _decide(chain: Chain) -> None:
    """Accept or reject each unit's proposal. Its probability goes to `Chain.chance`."""
    current, proposed = chain.current, chain.proposed
    propose_noise(chain, proposed, chain.subject_scope, chain.keep)
    call(chain.estimate, (chain, proposed))
    for unit in range(len(chain.log_ratio)):
        log_ratio = chain.log_ratio[unit] + proposed.unit_logp[unit] + proposed.loglik[unit]
        log_ratio -= current.unit_logp[unit] + current.loglik[unit]
        # This is zero, unless the prior failed as a whole.
        log_ratio += proposed.shared_logp - current.shared_logp
        chain.chance[unit] = acceptance_probability(chain, SUBJECT_MOVES, log_ratio)
        chain.log_ratio[unit] = chain.chance[unit] - uniform(chain)
    take_accepted(chain)


@routine
def move_subjects(chain: Chain) -> None:
    """Make one pseudo-marginal Metropolis-Hastings move for each unit."""
    current, proposed, group = chain.current, chain.proposed, chain.effects.group
    ensure_fit(chain, current)
    copy_state(proposed, current)
    for unit in range(len(group.count)):
        rung = chain.rung[unit] = choose_rung(chain, group, unit)
        chain.log_ratio[unit] = propose_row(chain, group, current.fit, unit, rung)
    _decide(chain)
    for unit in range(len(group.count)):
        note_try(group, unit, chain.rung[unit], chain.chance[unit] * chain.jump[unit])


@routine
def leap_subjects(chain: Chain) -> None:
    """Redraw one effect of each unit from the normal fit of its prior.

    Where the likelihood levels off, an effect has a peak and a long shoulder. No Laplace fit covers
    both, and this is how the chain crosses between them.
    """
    group, fit, y = chain.effects_prior.group, chain.prior_fits[0], chain.standard[0]
    fit_effects(chain, chain.effects_prior, chain.current, fit)
    copy_state(chain.proposed, chain.current)
    for unit in range(len(group.count)):
        chain.log_ratio[unit] = 0.0
        if group.count[unit]:
            standardise(chain, group, fit, chain.current, unit)
            i, drawn = int(uniform(chain) * group.count[unit]), normal(chain)
            chain.log_ratio[unit], y[i] = 0.5 * (drawn**2 - y[i] ** 2), drawn
            place(chain, group, fit, chain.proposed, unit)
    _decide(chain)
