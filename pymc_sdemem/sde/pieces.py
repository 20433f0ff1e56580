"""A step that doses cut into pieces.

Each piece is a Gaussian step of the scheme, linearised along the mean, so together they are one
such step. That is exact for a linear SDE. A piece shrinks to nothing as its dose nears the end of
the step, so the result is continuous in the doses' times.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_sdemem.native import matrices as mx
from pymc_sdemem.native import packing
from pymc_sdemem.native.matrices import Matrix, Vector
from pymc_sdemem.native.packing import Layout, take
from pymc_sdemem.native.simd import Value, select
from pymc_sdemem.native.vector_math import minimum
from pymc_sdemem.sde.dynamics import Dynamics
from pymc_sdemem.sde.exponential import Transition
from pymc_sdemem.sde.interval import Interval

#: A step with more pieces than this fails.
MOST_PIECES = 1_000_000


class LinearisedStep(NamedTuple):
    """One step from near a given state."""

    mean: Vector
    covariance: Matrix
    jacobian: Matrix

    @classmethod
    def still(cls, state: Vector) -> "LinearisedStep":
        """Describe a step that takes no time."""
        return cls(state, mx.diagonal(len(state), 0.0), mx.diagonal(len(state), 1.0))

    @classmethod
    def of(cls, transition: Transition, state: Vector) -> "LinearisedStep":
        """Describe a linear SDE's step from a state."""
        matrix, shift, covariance = transition
        return cls(mx.add(mx.apply(matrix, state), shift), covariance, matrix)

    def then(self, later: "LinearisedStep") -> "LinearisedStep":
        """Follow the step by another, which starts from its mean."""
        covariance = mx.add_matrices(mx.gram(later.jacobian, self.covariance), later.covariance)
        return LinearisedStep(later.mean, covariance, mx.product(later.jacobian, self.jacobian))


class StepLayout:
    """A model's `LinearisedStep` as a list, without the entries that are always zero."""

    def __init__(self, dynamics: Dynamics) -> None:
        is_noisy = np.isin(np.arange(dynamics.states), dynamics.noisy_states())
        self.covariance = Layout(np.outer(is_noisy, is_noisy), True)
        self.jacobian = Layout(dynamics.influence & (not dynamics.is_ode))

    def pack(self, step: LinearisedStep) -> Vector:
        """List a step."""
        matrices = [*self.covariance.pack(step.covariance), *self.jacobian.pack(step.jacobian)]
        return [*step.mean, *matrices]

    def unpack(self, entries: Iterator[Any]) -> LinearisedStep:
        """Read the next step."""
        mean = take(entries, len(self.jacobian.structure))
        return LinearisedStep(mean, self.covariance.unpack(entries), self.jacobian.unpack(entries))


#: Maps an interval with a piece's infusions, the step so far, and the piece's start and length, to
#: the piece.
Solver = Callable[[Interval, LinearisedStep, Any, Any], LinearisedStep]


def cross(
    interval: Interval, solve: Solver, step: LinearisedStep, begin: Any, end: Any
) -> LinearisedStep:
    """Extend a step from one time in the interval to another, with the doses up to that."""
    layout, d = StepLayout(interval.dynamics), interval.dynamics.states

    def add_piece(number: Value, carried: Vector) -> Vector:
        now, following, *rest = carried
        stop, so_far = minimum(following, end), layout.unpack(iter(rest[d:]))
        whole = so_far.then(solve(interval.infused(rest[:d]), so_far, now, stop - now))
        seen = interval.survey(now, stop)
        dosed = mx.add(whole.mean, seen.arrived)
        for i in set(interval.limits) & set(interval.dynamics.scheduled):
            dosed[i] = select(seen.arrived[i] > 0.0, interval.confined(dosed)[i], dosed[i])
        whole = whole._replace(mean=dosed)
        moved = [stop, seen.following, *seen.infusion, *layout.pack(whole)]
        return packing.where(now < end, moved, carried)

    ahead = interval.survey(begin, begin)
    first = [begin, ahead.following, *ahead.infusion, *layout.pack(step)]
    now, _, *rest = packing.repeat(
        interval.kernel, MOST_PIECES, add_piece, first, lambda carried: carried[0] < end
    )
    whole = layout.unpack(iter(rest[d:]))
    return whole._replace(mean=[select(now < end, math.nan, each) for each in whole.mean])
