"""Proposals in standard coordinates, with a step size that is drawn from a list.

The main one is the t-preconditioned Crank-Nicolson step (Kamatani, 2018; Grumitt, Karamanis and
Seljak, 2024). It is reversible with respect to a multivariate t. At size 1 it is an independent
draw from that t, and at small sizes a random walk whose steps lengthen in the tails.
"""

import math

import numpy as np

from pymc_sdemem.moves.groups import Fit, Group, place, spread_of, standardise
from pymc_sdemem.moves.random import Stream, chi_square, normal, uniform
from pymc_sdemem.native.routines import helper, routine
from pymc_sdemem.native.structs import Floats, Floats2, Ints, Struct

FREEDOM = 4
#: Longer squared jumps count as this long, so that rare leaps do not decide the tuning.
LONGEST_JUMP = 6.0
#: The scale of a step along one axis is log-uniform over this range, below the step size.
AXIS_RANGE = 100.0

#: The forms of a step: Crank-Nicolson, a random walk, or a change of one coordinate.
CRANK_NICOLSON, RANDOM_WALK, ONE_AXIS = range(3)
SIZES = np.array([1.0, 0.8, 0.55, 0.3, 0.12, 0.03, 1.7, 16.0])
FORMS = np.array([*[CRANK_NICOLSON] * 6, RANDOM_WALK, ONE_AXIS])
FIRST_WEIGHTS = np.array([0.25, 0.1, 0.1, 0.1, 0.1, 0.05, 0.15, 0.15])


class StepSizes(Struct):
    """The step sizes on offer to each row of a group, and how each has fared."""

    size: Floats
    form: Ints
    weight: Floats2  # (row, choice): probabilities, which warm-up learns from the next two
    tries: Floats2
    gain: Floats2  # the sum of expected squared jumps
    saved = ("weight", "tries", "gain")

    def __init__(self, rows: int) -> None:
        super().__init__(size=SIZES, form=FORMS, weight=np.tile(FIRST_WEIGHTS, (rows, 1)))
        self.tries, self.gain = np.zeros((2, rows, len(SIZES)))


@routine
def choose_step_size(steps: StepSizes, row: int, rng: Stream) -> int:
    """Draw the index of a step size."""
    level, choice = uniform(rng) - steps.weight[row, 0], 0
    while level > 0.0 and choice < len(steps.size) - 1:
        choice += 1
        level -= steps.weight[row, choice]
    return choice


@routine
def note_try(steps: StepSizes, row: int, choice: int, gain: float) -> None:
    """Record the expected squared jump of a try."""
    steps.tries[row, choice] += 1.0
    if gain > 0.0:
        steps.gain[row, choice] += gain


@helper
def perturb(y: Floats, size: float, form: int, rng: Stream) -> tuple[float, float]:
    """Step in `y`. Return the log ratio of the proposal's densities, and the mean squared jump."""
    count, before, after, jump = len(y), 0.0, 0.0, 0.0
    for i in range(count):
        before += y[i] * y[i]
    if form == RANDOM_WALK:
        contraction, spread = 1.0, size / math.sqrt(count)
    else:
        scale = (FREEDOM + before) / chi_square(rng, FREEDOM + count)
        contraction, spread = math.sqrt(1.0 - size * size), size * math.sqrt(scale)
    for i in range(count):
        moved = contraction * y[i] + spread * normal(rng)
        jump += min((moved - y[i]) ** 2, LONGEST_JUMP) / count
        y[i] = moved
        after += moved * moved
    ratio = (FREEDOM + after) / (FREEDOM + before)
    log_ratio = 0.0 if form == RANDOM_WALK else 0.5 * (FREEDOM + count) * math.log(ratio)
    return log_ratio, jump if count else size * size


@helper
def propose_row(
    group: Group,
    fit: Fit,
    row: int,
    size: float,
    form: int,
    position: Floats,
    y: Floats,
    rng: Stream,
) -> tuple[float, float]:
    """Move one row of `position`, with `y` as scratch, and return what `perturb` does.

    A step along one axis has a random length and ignores the fit. It gets the chain out of corners
    where the fit is wrong.
    """
    count = group.count[row]
    if form == ONE_AXIS and count:
        i, step = int(uniform(rng) * count), size * AXIS_RANGE ** -uniform(rng) * normal(rng)
        position[group.index[row, i]] += step * spread_of(group, row, i)
        return 0.0, min(step * step, LONGEST_JUMP) / count
    standardise(group, fit, row, position, y)
    log_ratio, jump = perturb(y[:count], size, form, rng)
    place(group, fit, row, y, position)
    return log_ratio, jump
