"""Moves of the shared coordinates that need no gradient, and are accepted on all units' estimates.

A Crank-Nicolson step stays in its mode, and a *jump* goes to the like place in another. In both the
effects are held in their whitened coordinates, so they follow the shared ones.
"""

import math

from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.estimator import Estimator, estimate
from pymc_sdemem.moves.modes import (
    Modes,
    Whitened,
    locate,
    log_volume,
    nearest_map,
    unwhiten,
    whiten,
)
from pymc_sdemem.moves.noise import Correlation, propose_noise
from pymc_sdemem.moves.proposals import ONE_AXIS, StepSizes, choose_size, note_try, perturb
from pymc_sdemem.moves.random import Stream, uniform
from pymc_sdemem.moves.state import State, copy_state, total_logp
from pymc_sdemem.moves.tallies import Acceptance, acceptance_probability
from pymc_sdemem.moves.transport import MAIN
from pymc_sdemem.native.routines import routine
from pymc_sdemem.native.structs import Struct

#: What becomes of the effects: they follow, take a step as well, or have been integrated out.
FOLLOW, STEP, INTEGRATED = range(3)


class SharedMove(Struct):
    """The settings and the scratch of `update_shared`."""

    tries: int  # in a sweep
    effects: int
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
def _log_volume(move: SharedMove) -> float:
    return log_volume(move.point, move.effects != INTEGRATED)


@routine
def step_shared(move: SharedMove, state: State, rng: Stream) -> None:
    """Make one Crank-Nicolson step."""
    point, proposed, choice = move.point, move.proposed, choose_size(move.steps, 0, rng)
    copy_state(proposed, state)
    locate(point, state)
    whiten(point, state)
    log_ratio, jump = perturb(point.shared, len(point.shared), choice, rng)
    if move.effects == STEP and (choice != ONE_AXIS or not len(point.shared)):
        for unit, count in enumerate(point.modes.effects.count):
            log_ratio += perturb(point.effects[unit], count, choice, rng)[0]
    log_ratio -= _log_volume(move)
    unwhiten(point, proposed)
    log_ratio += _log_volume(move)
    has_left = nearest_map(point.modes, proposed) != point.number
    if has_left or (move.effects != INTEGRATED and locate(point, proposed)):
        log_ratio = -math.inf
    probability = _accept(move, state, log_ratio, move.estimator.tallies.shared, rng)
    note_try(move.steps, 0, choice, probability * jump)


@routine
def jump_shared(move: SharedMove, state: State, rng: Stream) -> None:
    """Propose another mode, with the same whitened coordinates."""
    point, proposed, count = move.point, move.proposed, len(move.point.modes.maps)
    copy_state(proposed, state)
    point.number = nearest_map(point.modes, state)
    for unit in range(len(point.effects)):
        point.whitening.site[unit] = MAIN
    whiten(point, state)
    log_ratio = -_log_volume(move)
    point.number = (point.number + 1 + int(uniform(rng) * (count - 1))) % count
    unwhiten(point, proposed)
    log_ratio += _log_volume(move)
    if nearest_map(point.modes, proposed) != point.number:
        log_ratio = -math.inf
    _accept(move, state, log_ratio, move.estimator.tallies.jump, rng)


@routine
def update_shared(move: SharedMove, state: State, rng: Stream) -> None:
    """Take the steps of a sweep, each with a jump if there are several modes."""
    for _ in range(move.tries):
        step_shared(move, state, rng)
        if len(move.point.modes.maps) > 1:
            jump_shared(move, state, rng)
