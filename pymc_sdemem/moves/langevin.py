"""Preconditioned MALA, for hyperparameters: the coordinates that do not reach a filter.

The gradient is a finite difference, so any prior will do. It is still a fixed function of the
position, and the acceptance ratio uses that same function, so the move is exact.
"""

import math

from pymc_sdemem.moves.density import evaluate_prior, total_logp
from pymc_sdemem.moves.draws import normal, uniform
from pymc_sdemem.moves.standard import (
    LONGEST_JUMP,
    acceptance_probability,
    choose_rung,
    note_jumps,
    note_try,
    place,
    standardise,
)
from pymc_sdemem.moves.state import HYPER_MOVES, Chain, Group, State, copy_state
from pymc_sdemem.native.routines import copy_into, routine

DIFFERENCE = 1e-5
#: The drift along an axis is cut off at this many of the proposal's standard deviations.
LONGEST_DRIFT = 2.0


@routine
def _find_drift(chain: Chain, group: Group, state: State, size: float) -> None:
    """Put the proposal's drift, in its standard deviations, in ``Chain.standard[1]``."""
    probe, here = chain.probe, total_logp(state)
    copy_into(probe.loglik, state.loglik)
    for j in range(group.count[0]):
        copy_into(probe.position, state.position)
        for i in range(j, group.count[0]):
            probe.position[group.index[0, i]] += DIFFERENCE * group.anchor.factor[0, i, j]
        evaluate_prior(chain.prior, probe)
        drift = 0.5 * size * (total_logp(probe) - here) / DIFFERENCE
        is_sound = abs(drift) < math.inf
        chain.standard[1, j] = max(-LONGEST_DRIFT, min(drift, LONGEST_DRIFT)) if is_sound else 0.0


@routine
def move_hyperparameters(chain: Chain, group: Group) -> None:
    """Make one Metropolis-adjusted Langevin move."""
    current, proposed, count = chain.current, chain.proposed, group.count[0]
    y, drift, step = chain.standard[0], chain.standard[1], chain.standard[2]
    rung, log_ratio, jump = choose_rung(chain, group, 0), 0.0, 0.0
    size = group.size[rung]
    copy_state(proposed, current)
    _find_drift(chain, group, current, size)
    standardise(chain, group, group.anchor, current, 0)
    for i in range(count):
        step[i] = drift[i] + normal(chain)
        y[i] += size * step[i]
        log_ratio += 0.5 * (step[i] - drift[i]) ** 2
        jump += min((size * step[i]) ** 2, LONGEST_JUMP) / count
    place(chain, group, group.anchor, proposed, 0)
    evaluate_prior(chain.prior, proposed)
    _find_drift(chain, group, proposed, size)
    for i in range(count):
        log_ratio -= 0.5 * (step[i] + drift[i]) ** 2
    log_ratio += total_logp(proposed) - total_logp(current)
    probability = acceptance_probability(chain, HYPER_MOVES, log_ratio)
    note_try(group, 0, rung, probability * jump)
    note_jumps(chain, group, probability)
    if uniform(chain) < probability:
        proposed.is_fitted = False
        copy_state(current, proposed)
