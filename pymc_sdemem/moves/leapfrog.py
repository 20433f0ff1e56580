"""Leapfrog trajectories in a metric's standard coordinates, driven by the surrogate's gradient.

A kick changes the momentum by a function of the position, and a drift does the reverse. So a
trajectory is reversible and keeps volume whatever that function is, which makes it a valid proposal
for any target.

For a step ``h``, half a kick is ``tan(h / 2)`` times the force and a drift is ``sin(h)`` times the
momentum. Three such shears make a rotation, so in a standard normal a trajectory is exact. Only the
posterior's departure from the metric's normal limits the step, however many coordinates there are.
"""

import math

import numpy as np

from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.blocks import HYPER, OWN, SHIFTING, Block
from pymc_sdemem.moves.gradient import Gradient, Surrogate, evaluate_gradient
from pymc_sdemem.moves.metric import Metric, shared_force, shift_shared
from pymc_sdemem.moves.random import Stream, normal, uniform
from pymc_sdemem.moves.state import State
from pymc_sdemem.native.routines import helper, routine
from pymc_sdemem.native.structs import Floats, Floats2, Struct

MOST_STEPS, FIRST_STEP = 32, 0.7
#: Half a kick changes a momentum by at most this, so that a wall does not throw the position far.
HARDEST_KICK = 5.0
#: This share of the trajectories have steps up to so many times shorter, for tight corners.
CAUTIOUS_SHARE, CAUTION = 0.1, 10.0


class Trajectory(Block):
    """A block that is moved along trajectories of about one length, with a step for each row."""

    metric: Metric
    length: float
    step: Floats  # the longest: one for each unit if they are accepted apart, and else one
    learning_rate: float  # of the log step; zero once warm-up is over
    step_sum: Floats  # over the adaptations in a window of warm-up
    adaptations: Floats

    saved = (*Block.saved, "step", "learning_rate", "step_sum", "adaptations")  # type: ignore[assignment]

    def __init__(self, kind: int, metric: Metric, length: float) -> None:
        units = len(metric.response)
        super().__init__(metric.shared[: 0 if kind == OWN else None], kind, units)
        self.metric, self.length = metric, length
        self.step = np.full(units if kind == OWN else 1, FIRST_STEP)
        self.step_sum, self.adaptations = np.zeros((2, len(self.step)))

    @property
    def leapfrogs(self) -> float:
        """About the mean number of steps."""
        return min(self.length * float(np.mean(1 / self.step)) + 0.5, MOST_STEPS)


class Leapfrog(Struct):
    """Follows trajectories. The last entry of each array by unit is for the shared coordinates."""

    gradient: Gradient
    start: Surrogate  # which is kept from one trajectory to the next
    end: Surrogate
    force: Floats
    momentum: Floats
    own_momentum: Floats2
    own_travel: Floats2
    kick: Floats  # for each unit of force, in half a step
    drift: Floats
    kinetic_loss: Floats
    surrogate_gain: Floats  # of log density

    def __init__(self, target: Target, gradient: Gradient) -> None:
        super().__init__(gradient=gradient, start=Surrogate(target), end=Surrogate(target))
        self.force, self.momentum = np.zeros((2, len(gradient.shared)))
        self.own_momentum, self.own_travel = np.zeros((2, *gradient.effects.index.shape))
        by_unit = np.zeros((4, len(target.subjects) + 1))
        self.kick, self.drift, self.kinetic_loss, self.surrogate_gain = by_unit


@helper
def _moves_effects(block: Trajectory) -> bool:
    return block.kind != SHIFTING and block.kind != HYPER


@helper
def _limited(kick: float) -> float:
    return max(-HARDEST_KICK, min(kick, HARDEST_KICK))


@routine
def _draw_start(leapfrog: Leapfrog, block: Trajectory, rng: Stream) -> int:
    """Draw the momenta and the steps' sizes, and return the steps' number."""
    rows, length, inverse = len(leapfrog.kick), block.length * (0.75 + 0.5 * uniform(rng)), 0.0
    for longest in block.step:
        inverse += 1.0 / longest / len(block.step)
    count = min(int(length * inverse) + 1, MOST_STEPS)
    scale = CAUTION ** -uniform(rng) if uniform(rng) < CAUTIOUS_SHARE else 1.0
    kick = 0.0
    for row in range(rows):
        if row < len(block.step):
            kick = math.tan(0.5 * scale * min(block.step[row], length / count))
        leapfrog.kick[row], leapfrog.drift[row] = kick, 2.0 * kick / (1.0 + kick * kick)
        leapfrog.kinetic_loss[row] = leapfrog.surrogate_gain[row] = 0.0
    for j in range(len(block.jumps)):
        leapfrog.momentum[j] = normal(rng)
    if _moves_effects(block):
        for unit in range(rows - 1):
            for j in range(block.metric.effects.count[unit]):
                leapfrog.own_momentum[unit, j], leapfrog.own_travel[unit, j] = normal(rng), 0.0
    return count


@routine
def _kick(leapfrog: Leapfrog, block: Trajectory, halves: int) -> None:
    metric, slopes, loss = block.metric, leapfrog.gradient.slopes, leapfrog.kinetic_loss
    if block.kind != OWN:
        shared_force(metric, slopes, leapfrog.force)
        for j in range(len(metric.shared)):
            kick = halves * _limited(leapfrog.kick[-1] * leapfrog.force[j])
            loss[-1] -= kick * (leapfrog.momentum[j] + 0.5 * kick)
            leapfrog.momentum[j] += kick
    if _moves_effects(block):
        index, count, factor = metric.effects.index, metric.effects.count, metric.own_factor
        momentum, size = leapfrog.own_momentum, leapfrog.kick
        for unit in range(len(count)):
            for j in range(count[unit]):
                force = 0.0
                for i in range(count[unit]):
                    force += factor[unit, i, j] * slopes[index[unit, i]]
                kick = halves * _limited(size[unit] * force)
                loss[unit] -= kick * (momentum[unit, j] + 0.5 * kick)
                momentum[unit, j] += kick


@routine
def _drift(leapfrog: Leapfrog, block: Trajectory, state: State) -> None:
    metric, position, step = block.metric, state.position, leapfrog.drift
    if block.kind != OWN:
        shift_shared(metric, leapfrog.momentum, step[-1], position)
    if _moves_effects(block):
        index, count, factor = metric.effects.index, metric.effects.count, metric.own_factor
        momentum, travel = leapfrog.own_momentum, leapfrog.own_travel
        for unit in range(len(count)):
            for i in range(count[unit]):
                speed = 0.0
                for j in range(count[unit]):
                    speed += factor[unit, i, j] * momentum[unit, j]
                position[index[unit, i]] += step[unit] * speed
                travel[unit, i] += step[unit] * momentum[unit, i]


@helper
def _add_density(
    leapfrog: Leapfrog, block: Trajectory, state: State, surrogate: Surrogate, sign: float
) -> None:
    gain = leapfrog.surrogate_gain
    gain[-1] += sign * state.shared_logp
    for unit in range(len(gain) - 1):
        loglik = 0.0 if block.kind == HYPER else surrogate.loglik[unit]
        gain[unit] += sign * (state.unit_logp[unit] + loglik)


@routine
def follow(leapfrog: Leapfrog, block: Trajectory, state: State, rng: Stream) -> bool:
    """Move a state's position to the end of a trajectory, unless the prior fails on the way."""
    gradient, has_data = leapfrog.gradient, block.kind != HYPER
    count = _draw_start(leapfrog, block, rng)
    evaluate_gradient(gradient, state, leapfrog.start, has_data)
    _add_density(leapfrog, block, state, leapfrog.start, -1.0)
    for number in range(count):
        if state.shared_logp == -math.inf:
            return False
        _kick(leapfrog, block, 2 if number else 1)
        _drift(leapfrog, block, state)
        evaluate_gradient(gradient, state, leapfrog.end, has_data)
    _kick(leapfrog, block, 1)
    _add_density(leapfrog, block, state, leapfrog.end, 1.0)
    return state.shared_logp > -math.inf
