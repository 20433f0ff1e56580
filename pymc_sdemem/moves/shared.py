"""The shared move: a block of shared coordinates is accepted on all units' estimates.

The kind of a block says what happens to the effects meanwhile.

`PLAIN`
    They are held.
`CARRYING`
    They are held in the standard coordinates of their Laplace fit, so they follow their conditional
    distribution as it shifts and stretches. That comes close to integrating them out, whether the
    model is written centred or not, and it is what gets a chain through funnels.
`NON_CENTRED`
    The same by their prior, which is better where the data say little.
`CENTRED`
    They move so that the filters' parameters are held, which is better where the data say much.
`JOINT`
    They are carried, and take a step of their own as well.
`MARGINAL`
    Nothing: the estimator has integrated them out.
"""

import math

import numpy as np

from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.blocks import (
    CARRYING,
    CENTRED,
    JOINT,
    NON_CENTRED,
    ONLY_ROW,
    Block,
    draw_tries,
    note_jumps,
)
from pymc_sdemem.moves.centring import Centring, hold_parameters
from pymc_sdemem.moves.estimator import Estimator, estimate
from pymc_sdemem.moves.groups import Fit, Group, place, standardise
from pymc_sdemem.moves.laplace import Laplace, ensure_fit, fit_effects
from pymc_sdemem.moves.mixture import propose_from_mixture
from pymc_sdemem.moves.noise import Correlation, propose_noise
from pymc_sdemem.moves.proposals import (
    CRANK_NICOLSON,
    LONGEST_JUMP,
    ONE_AXIS,
    choose_step_size,
    note_try,
    perturb,
    propose_row,
)
from pymc_sdemem.moves.random import Stream, uniform
from pymc_sdemem.moves.state import State, copy_state, total_logp
from pymc_sdemem.moves.tallies import acceptance_probability
from pymc_sdemem.native.routines import address_of, call_float, helper, routine
from pymc_sdemem.native.structs import Floats, Struct


class SharedMove(Struct):
    """The settings and the scratch of `update_shared`."""

    blocks: list[Block]
    estimator: Estimator
    laplace: Laplace  # of the effects' conditional posterior
    prior_laplace: Laplace  # of their prior
    centring: Centring
    hold_parameters: int  # the address of that routine, if a block needs it
    scope: int  # see `Correlation`
    keep: float
    # Scratch.
    proposed: State
    prior_fits: list[Fit]
    y: Floats
    other_y: Floats

    def __init__(
        self,
        target: Target,
        estimator: Estimator,
        laplace: Laplace,
        correlation: Correlation,
        *,
        blocks: list[Block],
        prior_laplace: Laplace,
    ) -> None:
        units, width = laplace.group.index.shape
        super().__init__(
            blocks=blocks,
            estimator=estimator,
            laplace=laplace,
            prior_laplace=prior_laplace,
            scope=correlation.shared_scope,
            keep=correlation.keep,
            proposed=State(target, width, estimator.lattice.shape),
            prior_fits=[Fit(units, width), Fit(units, width)],
        )
        self.y, self.other_y = np.zeros((2, max([width, *(each.group.width for each in blocks)])))
        if any(block.kind == CENTRED for block in blocks):
            self.centring = Centring(target, laplace.group)
            self.hold_parameters = address_of(hold_parameters)


@routine
def _carry_effects(
    move: SharedMove, proposed: State, old: Fit, new: Fit, size: float, rng: Stream
) -> float:
    """Carry the effects from one fit to another, with a step of that size; return the log ratio."""
    group, y, log_ratio = move.laplace.group, move.y, 0.0
    for unit in range(len(group.count)):
        before = standardise(group, old, unit, proposed.position, y)
        if size > 0.0:
            log_ratio += perturb(y[: group.count[unit]], size, CRANK_NICOLSON, rng)[0]
        log_ratio += math.log(place(group, new, unit, y, proposed.position) / before)
    return log_ratio


@routine
def weigh_proposal(
    move: SharedMove, state: State, proposed: State, kind: int, size: float, rng: Stream
) -> float:
    """Complete a copy of `state` whose shared coordinates have moved, and return its log ratio."""
    proposed.is_fitted, log_ratio = False, 0.0
    if kind == NON_CENTRED:
        old, new = move.prior_fits[0], move.prior_fits[1]
        fit_effects(move.prior_laplace, state, old)
        fit_effects(move.prior_laplace, proposed, new)
        log_ratio = _carry_effects(move, proposed, old, new, 0.0, rng)
    elif kind == CENTRED:
        log_ratio = call_float(move.hold_parameters, (move.centring, state, proposed))
        if log_ratio == -math.inf:
            return log_ratio
    elif kind in (CARRYING, JOINT):
        ensure_fit(move.laplace, state)
        ensure_fit(move.laplace, proposed)
        step = min(size, 1.0) if kind == JOINT else 0.0
        log_ratio = _carry_effects(move, proposed, state.fit, proposed.fit, step, rng)
    propose_noise(move.estimator, proposed, move.scope, move.keep, rng)
    estimate(move.estimator, proposed, rng)
    log_ratio += total_logp(proposed) - total_logp(state)
    return log_ratio if log_ratio < math.inf else -math.inf


@helper
def _squared_jump(move: SharedMove, group: Group, state: State, proposed: State) -> float:
    """Measure a jump in the anchor's coordinates, in which those of all step sizes compare."""
    count, jump = group.count[ONLY_ROW], 0.0
    standardise(group, group.anchor, ONLY_ROW, state.position, move.other_y)
    standardise(group, group.anchor, ONLY_ROW, proposed.position, move.y)
    for i in range(count):
        jump += min((move.y[i] - move.other_y[i]) ** 2, LONGEST_JUMP) / count
    return jump


@routine
def step_block(move: SharedMove, block: Block, state: State, rng: Stream) -> None:
    """Make one pseudo-marginal Metropolis-Hastings step of a block."""
    group, proposed = block.group, move.proposed
    choice = choose_step_size(block.steps, ONLY_ROW, rng)
    size, form = block.steps.size[choice], block.steps.form[choice]
    copy_state(proposed, state)
    if block.mixture.share[0] > 0.0 and form != ONE_AXIS:
        log_ratio = propose_from_mixture(block.mixture, size, form, proposed, rng)
        jump = _squared_jump(move, group, state, proposed)
    else:
        log_ratio, jump = propose_row(
            group, group.anchor, ONLY_ROW, size, form, proposed.position, move.y, rng
        )
    effects_size = 0.0 if form == ONE_AXIS and group.count[0] else size
    log_ratio += weigh_proposal(move, state, proposed, block.kind, effects_size, rng)
    probability = acceptance_probability(log_ratio, move.estimator.tallies.shared)
    note_try(block.steps, ONLY_ROW, choice, probability * jump)
    note_jumps(block, state, proposed, probability)
    if uniform(rng) < probability:
        copy_state(state, proposed)


@routine
def update_shared(move: SharedMove, state: State, rng: Stream) -> None:
    """Update each block in turn, as often as its rate says."""
    for i in range(len(move.blocks)):
        for _ in range(draw_tries(move.blocks[i].rate, rng)):
            step_block(move, move.blocks[i], state, rng)
