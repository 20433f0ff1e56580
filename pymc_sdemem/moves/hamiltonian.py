"""The Hamiltonian moves: a trajectory follows the surrogate, and the particle estimate judges it.

The acceptance ratio is that of the extended target times the momentum's density. The surrogate has
no part in it, so the chain is exact however poor that is. The kind of a block says what moves.

`WHOLE`
    Everything. The surrogate's errors add up over the units, so this suits a good one.
`SHIFTING`
    The shared coordinates, which the effects follow by the metric. A unit then moves the less the
    more units there are, and the errors do not grow with their number.
`OWN`
    Each unit's effects and noise, which are accepted on their own.
`HYPER`
    The coordinates that reach no filter, and so need none.
"""

import math

from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.blocks import HYPER, OWN, WHOLE, draw_tries, note_jumps
from pymc_sdemem.moves.estimator import estimate
from pymc_sdemem.moves.gradient import Gradient
from pymc_sdemem.moves.leapfrog import Leapfrog, Trajectory, follow
from pymc_sdemem.moves.noise import Correlation, propose_noise
from pymc_sdemem.moves.proposals import LONGEST_JUMP
from pymc_sdemem.moves.random import Stream, uniform
from pymc_sdemem.moves.state import State, copy_state, total_logp
from pymc_sdemem.moves.subjects import SubjectMove, accept_each
from pymc_sdemem.moves.tallies import acceptance_probability
from pymc_sdemem.native.routines import copy_into, helper, routine
from pymc_sdemem.native.structs import Struct

#: Warm-up seeks the step at which the surrogate would accept this share, within these limits.
ACCEPTANCE, LEAST_STEP, LONGEST_STEP = 0.82, 0.01, 1.5
#: A trajectory whose energy under the surrogate changes by more, either way, is rejected unseen.
DIVERGENCE = 50.0


class HamiltonianMove(Struct):
    """The settings and the scratch of `update_trajectories`."""

    blocks: list[Trajectory]
    leapfrog: Leapfrog
    subjects: SubjectMove  # which has the estimator, and judges units one by one
    scope: int  # see `Correlation`
    keep: float
    proposed: State

    def __init__(
        self,
        target: Target,
        blocks: list[Trajectory],
        gradient: Gradient,
        subjects: SubjectMove,
        correlation: Correlation,
    ) -> None:
        super().__init__(blocks=blocks, leapfrog=Leapfrog(target, gradient), subjects=subjects)
        self.scope, self.keep = correlation.shared_scope, correlation.keep
        self.proposed = subjects.proposed.blank()


@helper
def _adapt(block: Trajectory, row: int, log_ratio: float) -> None:
    if block.learning_rate:
        chance = math.exp(min(log_ratio, 0.0)) if log_ratio == log_ratio else 0.0
        step = block.step[row] * math.exp(block.learning_rate * (chance - ACCEPTANCE))
        block.step[row] = max(LEAST_STEP, min(step, LONGEST_STEP))
        block.step_sum[row] += block.step[row]
        block.adaptations[row] += 1.0


@helper
def _note_travel(move: HamiltonianMove, block: Trajectory, unit: int, probability: float) -> None:
    count, travel = block.metric.effects.count[unit], move.leapfrog.own_travel
    for i in range(count):
        block.effect_jumps[unit] += probability * min(travel[unit, i] ** 2, LONGEST_JUMP) / count


@routine
def step_together(move: HamiltonianMove, block: Trajectory, state: State, rng: Stream) -> None:
    """Make one Hamiltonian step that is accepted or rejected as a whole."""
    leapfrog, proposed, estimator = move.leapfrog, move.proposed, move.subjects.estimator
    copy_state(proposed, state)
    kinetic = 0.0 if follow(leapfrog, block, proposed, rng) else -math.inf
    surrogate, tilt, log_ratio = 0.0, 0.0, -math.inf
    for row in range(len(leapfrog.kinetic_loss)):
        kinetic += leapfrog.kinetic_loss[row]
        surrogate += leapfrog.surrogate_gain[row]
    for i, at in enumerate(block.metric.shared):
        tilt += block.metric.tilt[i] * (proposed.position[at] - state.position[at])
    _adapt(block, 0, kinetic + surrogate + tilt)
    if abs(kinetic + surrogate + tilt) < DIVERGENCE:
        if block.kind != HYPER:
            propose_noise(estimator, proposed, move.scope, move.keep, rng)
            estimate(estimator, proposed, rng)
        gain = total_logp(proposed) - total_logp(state)
        log_ratio = kinetic + gain if gain < math.inf else -math.inf
    tally = estimator.tallies.hyper if block.kind == HYPER else estimator.tallies.shared
    probability = acceptance_probability(log_ratio, tally)
    note_jumps(block, state, proposed, probability)
    if block.kind == WHOLE and probability > 0.0:
        for unit in range(len(block.effect_jumps)):
            _note_travel(move, block, unit, probability)
    if uniform(rng) < probability:
        proposed.is_fitted = False
        copy_state(state, proposed)
        if block.kind != HYPER:
            copy_into(leapfrog.start.params, leapfrog.end.params)
            copy_into(leapfrog.start.slopes, leapfrog.end.slopes)
            copy_into(leapfrog.start.loglik, leapfrog.end.loglik)


@routine
def step_apart(move: HamiltonianMove, block: Trajectory, state: State, rng: Stream) -> None:
    """Make a Hamiltonian step for each unit. No unit's trajectory depends on another's."""
    leapfrog, subjects, proposed = move.leapfrog, move.subjects, move.proposed
    copy_state(proposed, state)
    block.tries += 1.0
    if not follow(leapfrog, block, proposed, rng):
        return
    copy_into(subjects.log_ratio, leapfrog.kinetic_loss)
    accept_each(subjects, state, proposed, rng)
    start, end, accepted = leapfrog.start, leapfrog.end, subjects.accepted
    for unit in range(len(block.step)):
        _adapt(block, unit, leapfrog.kinetic_loss[unit] + leapfrog.surrogate_gain[unit])
        _note_travel(move, block, unit, subjects.probability[unit])
        if accepted.includes[unit]:
            start.loglik[unit] = end.loglik[unit]
    for i, unit in enumerate(accepted.param_unit):
        if accepted.includes[unit]:
            start.params[i], start.slopes[i] = end.params[i], end.slopes[i]


@routine
def update_trajectories(move: HamiltonianMove, state: State, rng: Stream) -> None:
    """Update each block in turn, as often as its rate says."""
    for i in range(len(move.blocks)):
        block = move.blocks[i]
        for _ in range(draw_tries(block.rate, rng)):
            if block.kind == OWN:
                step_apart(move, block, state, rng)
            else:
                step_together(move, block, state, rng)
