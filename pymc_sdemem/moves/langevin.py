"""Preconditioned MALA, for hyperparameters: the coordinates that do not reach a filter.

The gradient is a finite difference, so any prior will do. It is still a fixed function of the
position, and the acceptance ratio uses that same function, so the move is exact.
"""

import math

import numpy as np

from pymc_sdemem.moves.blocks import ONLY_ROW, Block, draw_tries, note_jumps
from pymc_sdemem.moves.estimator import Estimator
from pymc_sdemem.moves.groups import Group, place, standardise
from pymc_sdemem.moves.prior import Prior, evaluate_prior
from pymc_sdemem.moves.proposals import LONGEST_JUMP, choose_step_size, note_try
from pymc_sdemem.moves.random import Stream, normal, uniform
from pymc_sdemem.moves.state import State, copy_state, total_logp
from pymc_sdemem.moves.tallies import Acceptance, acceptance_probability
from pymc_sdemem.native.routines import copy_into, helper, routine
from pymc_sdemem.native.structs import Floats, Struct

LANGEVIN_SIZES = np.array([1.4, 1.1, 0.8, 0.4, 0.17, 0.04, 0.65, 1.2])
DIFFERENCE = 1e-5
#: The drift along an axis is cut off at this many of the proposal's standard deviations.
LONGEST_DRIFT = 2.0


class LangevinMove(Struct):
    """The settings and the scratch of `update_hyperparameters`, for states like `state`."""

    blocks: list[Block]
    prior: Prior
    acceptance: Acceptance
    # Scratch.
    proposed: State
    probe: State
    y: Floats
    drift: Floats
    step: Floats

    def __init__(self, estimator: Estimator, blocks: list[Block], state: State) -> None:
        super().__init__(blocks=blocks, prior=estimator.prior, acceptance=estimator.tallies.hyper)
        self.proposed, self.probe = state.blank(), state.blank()
        width = max((block.group.width for block in blocks), default=0)
        self.y, self.drift, self.step = np.zeros((3, width))


@helper
def _find_drift(move: LangevinMove, group: Group, state: State, size: float, drift: Floats) -> None:
    """Write to `drift` the proposal's drift from a state, in its standard deviations."""
    probe, here = move.probe, total_logp(state)
    copy_into(probe.loglik, state.loglik)
    for j in range(group.count[0]):
        copy_into(probe.position, state.position)
        for i in range(j, group.count[0]):
            probe.position[group.index[0, i]] += DIFFERENCE * group.anchor.factor[0, i, j]
        evaluate_prior(move.prior, probe)
        pull = 0.5 * size * (total_logp(probe) - here) / DIFFERENCE
        drift[j] = max(-LONGEST_DRIFT, min(pull, LONGEST_DRIFT)) if abs(pull) < math.inf else 0.0


@routine
def step_langevin(move: LangevinMove, block: Block, state: State, rng: Stream) -> None:
    """Make one Metropolis-adjusted Langevin step of a block."""
    group, proposed, y, drift, step = block.group, move.proposed, move.y, move.drift, move.step
    choice = choose_step_size(block.steps, ONLY_ROW, rng)
    size, count, log_ratio, jump = block.steps.size[choice], group.count[0], 0.0, 0.0
    copy_state(proposed, state)
    _find_drift(move, group, state, size, drift)
    standardise(group, group.anchor, ONLY_ROW, state.position, y)
    for i in range(count):
        step[i] = drift[i] + normal(rng)
        y[i] += size * step[i]
        log_ratio += 0.5 * (step[i] - drift[i]) ** 2
        jump += min((size * step[i]) ** 2, LONGEST_JUMP) / count
    place(group, group.anchor, ONLY_ROW, y, proposed.position)
    evaluate_prior(move.prior, proposed)
    _find_drift(move, group, proposed, size, drift)
    for i in range(count):
        log_ratio -= 0.5 * (step[i] + drift[i]) ** 2
    log_ratio += total_logp(proposed) - total_logp(state)
    probability = acceptance_probability(log_ratio, move.acceptance)
    note_try(block.steps, ONLY_ROW, choice, probability * jump)
    note_jumps(block, state, proposed, probability)
    if uniform(rng) < probability:
        proposed.is_fitted = False
        copy_state(state, proposed)


@routine
def update_hyperparameters(move: LangevinMove, state: State, rng: Stream) -> None:
    """Update each block in turn, as often as its rate says."""
    for i in range(len(move.blocks)):
        for _ in range(draw_tries(move.blocks[i], rng)):
            step_langevin(move, move.blocks[i], state, rng)
