"""Moves of the shared coordinates that need no gradient, and are accepted on all units' estimates.

A Crank-Nicolson step stays in its mode, and a *jump* goes to the like place in another. In both the
effects are held in their whitened coordinates, so they follow the shared ones. Far out in a tail
the sites can be wrong enough to hold a chain, so some steps first improve them by Newton's method
(the one-block update of Knorr-Held and Rue, 2002).
"""

import math

from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.estimator import Estimator, estimate
from pymc_sdemem.moves.groups import place, standardise
from pymc_sdemem.moves.laplace import Laplace, fit_effects
from pymc_sdemem.moves.modes import (
    DRAW,
    KEEP,
    Modes,
    Whitened,
    choose_modes,
    log_volume,
    unwhiten,
    whiten,
)
from pymc_sdemem.moves.noise import Correlation, propose_noise
from pymc_sdemem.moves.proposals import (
    ONE_AXIS,
    StepSizes,
    Travel,
    choose_size,
    note_travel,
    note_try,
    perturb,
)
from pymc_sdemem.moves.random import Stream, uniform
from pymc_sdemem.moves.state import State, copy_state, total_logp
from pymc_sdemem.moves.tallies import Acceptance, acceptance_probability
from pymc_sdemem.native.routines import copy_into, routine
from pymc_sdemem.native.structs import Struct

#: What becomes of the effects: they follow, take a step as well, or have been integrated out.
FOLLOW, STEP, INTEGRATED = range(3)


class SharedMove(Struct):
    """The settings and the scratch of `update_shared`."""

    refits: float  # the mean number of further steps that improve the sites by `laplace`
    travel: Travel
    effects: int
    laplace: Laplace
    estimator: Estimator
    steps: StepSizes  # of one row
    scope: int  # see `Correlation`
    keep: float
    point: Whitened
    proposed: State

    def __init__(
        self,
        target: Target,
        estimator: Estimator,
        modes: Modes,
        steps: StepSizes,
        correlation: Correlation,
        effects: int,
    ) -> None:
        super().__init__(effects=effects, estimator=estimator, steps=steps, point=Whitened(modes))
        self.scope, self.keep = correlation.shared_scope, correlation.keep
        self.proposed = State(target, estimator.lattice.shape)


@routine
def _accept(
    move: SharedMove, state: State, log_ratio: float, tally: Acceptance, rng: Stream
) -> float:
    """Accept or reject the proposed position, and return the probability."""
    if log_ratio > -math.inf:
        propose_noise(move.estimator, move.proposed, move.scope, move.keep, rng)
        estimate(move.estimator, move.proposed, rng)
        log_ratio += total_logp(move.proposed) - total_logp(state)
    probability = acceptance_probability(log_ratio if log_ratio < math.inf else -math.inf, tally)
    if uniform(rng) < probability:
        copy_state(state, move.proposed)
    return probability


@routine
def _refit(move: SharedMove, state: State, is_proposed: bool) -> None:
    """Improve the point's fit, and then whiten the state's effects by it, or place them."""
    point, effects, fit = move.point, move.point.modes.effects, move.point.whitening.fit
    fit_effects(move.laplace, state, fit)
    for unit in range(len(point.effects)):
        if is_proposed:
            place(effects, fit, unit, point.effects[unit], state.position)
        else:
            standardise(effects, fit, unit, state.position, point.effects[unit])


@routine
def step_shared(move: SharedMove, state: State, refits: bool, rng: Stream) -> None:
    """Make one Crank-Nicolson step."""
    point, proposed, choice = move.point, move.proposed, choose_size(move.steps, 0, rng)
    has_effects, is_for_tails = move.effects != INTEGRATED, refits and move.effects == FOLLOW
    if is_for_tails and choice != ONE_AXIS:  # The sizes that suit the bulk are too long there.
        choice = 1 + int(3 * uniform(rng))
    copy_state(proposed, state)
    before = choose_modes(point, state, DRAW, has_effects, rng)
    point.whitening.is_start = refits
    whiten(point, state)
    copy_into(move.travel.start, point.shared)
    if refits:
        _refit(move, state, False)
    before += log_volume(point, has_effects)
    log_ratio, jump = perturb(point.shared, len(point.shared), choice, rng)
    if move.effects == STEP and (choice != ONE_AXIS or not len(point.shared)):
        for unit, count in enumerate(point.modes.effects.count):
            log_ratio += perturb(point.effects[unit], count, choice, rng)[0]
    unwhiten(point, proposed)
    if refits:
        _refit(move, proposed, True)
    log_ratio += log_volume(point, has_effects) - before
    log_ratio += choose_modes(point, proposed, KEEP, has_effects, rng)
    probability = _accept(move, state, log_ratio, move.estimator.tallies.shared, rng)
    if not is_for_tails:
        note_try(move.steps, 0, choice, probability * jump)
        note_travel(move.travel, point.shared, probability)


@routine
def jump_shared(move: SharedMove, state: State, rng: Stream) -> None:
    """Propose another mode, with the same whitened coordinates."""
    point, proposed, count = move.point, move.proposed, len(move.point.modes.maps)
    has_effects = move.effects != INTEGRATED
    copy_state(proposed, state)
    before, point.whitening.is_start = choose_modes(point, state, DRAW, False, rng), False
    whiten(point, state)
    before += log_volume(point, has_effects)
    point.number = (point.number + 1 + int(uniform(rng) * (count - 1))) % count
    unwhiten(point, proposed)
    after = log_volume(point, has_effects) + choose_modes(point, proposed, KEEP, False, rng)
    _accept(move, state, after - before, move.estimator.tallies.jump, rng)


@routine
def update_shared(move: SharedMove, state: State, rng: Stream) -> None:
    """Take the steps, and then a jump if there are several modes."""
    if len(move.point.shared) or move.effects == STEP:
        step_shared(move, state, move.effects == STEP, rng)
        for _ in range(int(move.refits + uniform(rng))):
            step_shared(move, state, True, rng)
    if len(move.point.modes.maps) > 1:
        jump_shared(move, state, rng)
