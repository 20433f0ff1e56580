"""Local linearisation (Ozaki, 1992; Shoji and Ozaki, 1998): a step's mean and covariance.

Over a piece of time the SDE is replaced by a linear one, about the middle of the piece, and that is
solved exactly. This is stable however stiff the drift, and right to second order. The *defect*, by
which the SDE differs from its stand-in at the two ends, tells how long a piece may be.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

from pymc_sdemem.native import matrices as mx
from pymc_sdemem.native.matrices import Matrix, Vector
from pymc_sdemem.native.packing import where
from pymc_sdemem.native.simd import Value, select
from pymc_sdemem.native.vector_math import absolute, is_finite, maximum, minimum, sqrt
from pymc_sdemem.sde.coefficients import Coefficients
from pymc_sdemem.sde.control import (
    cross_in_pieces,
    hidden_errors,
    inner_times,
    sizes,
)
from pymc_sdemem.sde.exponential import ROUGH, Transition, exact_transition
from pymc_sdemem.sde.interval import Interval, finite
from pymc_sdemem.sde.pieces import LinearisedStep, StepLayout
from pymc_sdemem.sde.shapes import ends_of

#: A mean may be wrong by the tolerance times the state's size, and by so many times the tolerance
#: of its standard deviation. A variance may be wrong by that share of itself.
OF_SPREAD = 10.0
#: Defects at the two ends that cancel still count by this share.
UNCANCELLED = 0.03


def _implicit(slopes: Matrix, length: Any) -> Matrix:
    """Return the matrix of an Euler step that is implicit in all but a state's own growth."""
    system = mx.scaled(slopes, -length)
    return mx.with_diagonal(system, [1.0 + maximum(x, 0.0) for x in mx.diagonal_of(system)])


def _pulls(slopes: Matrix) -> Vector:
    return [maximum(-each, 0.0) for each in mx.diagonal_of(slopes)]


def _spread(
    interval: Interval, here: Coefficients, slopes: Matrix, half: Any, carried: Matrix | None
) -> Matrix:
    """Factor the covariance at the middle of a piece that starts with the `carried` one."""
    # A state that is pulled back spreads no further than its stationary distribution.
    own = [sqrt(half / (1.0 + 2.0 * half * pull)) for pull in _pulls(slopes)]
    if carried is None:
        return [[own[i] * each for each in row] for i, row in enumerate(here.diffusion)]
    kept = [1.0 / (1.0 + half * pull) for pull in _pulls(slopes)]
    parts = (
        mx.gram(mx.diagonal(len(own), a), b) for a, b in ((own, here.covariance), (kept, carried))
    )
    return mx.root(mx.add_matrices(*parts), interval.dynamics.noisy_states())


def _average(
    interval: Interval, middle: Vector, elapsed: Any, spread: Matrix, here: Coefficients
) -> tuple[Vector, Matrix]:
    """Average the coefficients over a spread.

    That supplies the second derivatives of Ito's lemma. They are left out if the spread reaches
    states at which the SDE is undefined.
    """
    dynamics, d = interval.dynamics, len(middle)
    covariance = mx.scaled(here.covariance, here.validity)
    lower = [(i, j) for i in range(d) for j in range(i + 1)]
    places = [] if dynamics.has_additive_noise else lower
    places = [(i, j) for i, j in places if isinstance(covariance[i][j], Value)]
    centre, room = [*here.drift, *(covariance[i][j] for i, j in places)], {}
    for shape in dynamics.roots:
        low, high = ends_of(interval, shape, middle, elapsed)
        room[shape.state] = minimum(middle[shape.state] - low, high - middle[shape.state])

    def listed(there: Coefficients) -> Vector:
        own = there.covariance if places else ()
        return [*there.drift, *(own[i][j] for i, j in places)]

    def bend_along(column: Vector) -> Vector:
        # The curvature is measured within the state's range.
        shares = (room[i] / (absolute(column[i]) + 1e-300) for i in room)
        share = reduce(minimum, shares, 1.0)
        above, below = (
            listed(interval.coefficients(mx.add(middle, column, side), elapsed))
            for side in (share, -share)
        )
        weight = select(share > 1e-3, 1.0 / (share * share), 0.0)
        return [weight * (0.5 * (a + b) - c) for a, b, c in zip(above, below, centre, strict=True)]

    bend = mx.add_over_columns(interval.kernel, spread, bend_along, len(centre))
    averaged, is_sound = mx.add(centre, bend, interval.kernel.fields.averages), is_finite(sum(bend))
    for (i, j), entry in zip(places, averaged[d:], strict=True):
        is_sound = is_sound & (entry >= 0.0) if i == j else is_sound
    averaged = where(is_sound, averaged, centre)
    changed = dict(zip(places, averaged[d:], strict=True))
    return averaged[:d], mx.symmetric(d, lambda i, j: changed.get((i, j), covariance[i][j]))


class Piece(NamedTuple):
    """A piece, and the linearisation from which it came: where, the SDE there, and its slopes."""

    step: LinearisedStep
    middle: Vector
    here: Coefficients
    slopes: Matrix


def linearise(
    interval: Interval, state: Vector, begin: Any, length: Any, carried: Matrix | None = None
) -> Piece:
    """Take one piece from a state, which may be the mean of a law with the `carried` covariance."""
    half, dynamics = 0.5 * length, interval.dynamics
    solve = mx.solver(_implicit(finite(interval.drift_slopes(state, begin + half)), half))
    middle = mx.add(state, solve(interval.coefficients(state, begin + half).drift), half)
    slopes = finite(interval.drift_slopes(middle, begin + half))
    here = interval.coefficients(middle, begin + half)
    drift, covariance = here.drift, mx.scaled(here.covariance, here.validity)
    if dynamics.noises and not dynamics.has_linear_sde:
        spread = _spread(interval, here, slopes, half, carried)
        drift, covariance = _average(interval, middle, begin + half, spread, here)
    offset = mx.add(drift, mx.apply(slopes, middle), -1.0)
    rates = Transition(slopes, offset, interval.with_added_noise(covariance))
    step = LinearisedStep.of(exact_transition(dynamics, rates, length, ROUGH), state)
    return Piece(step, middle, here, slopes)


class Tolerance(NamedTuple):
    """The errors that a piece may have, as shares of a state's size and of its spread."""

    of_size: Any
    of_spread: Any


def extend(
    interval: Interval,
    so_far: LinearisedStep,
    peaks: Vector,
    times: tuple[Any, Any, Any],
    tolerance: Tolerance,
) -> tuple[LinearisedStep, Vector, Any, Matrix]:
    """Add a piece to a step. `times` are the piece's start and end, and the step's end.

    Returns the longer step, the states' peaks, the piece's error and its slopes. Simpson's rule on
    the defects gives the error, and that of the mean is also taken off.
    """
    (begin, end, last), state = times, so_far.mean
    length, dynamics = end - begin, interval.dynamics
    noisy = dynamics.states_with_own_noise()
    step, middle, here, slopes = linearise(interval, state, begin, length, so_far.covariance)
    points = list(zip((state, step.mean), inner_times(interval, begin, end), strict=True))
    first, final = ends = [interval.coefficients(*point) for point in points]
    early, late = (
        mx.add(
            mx.add(each.drift, here.drift, -1.0), mx.apply(slopes, mx.add(x, middle, -1.0)), -1.0
        )
        for each, (x, _) in zip(ends, points, strict=True)
    )
    damped = mx.solver(_implicit(slopes, length / 6.0))
    early, late = mx.apply(step.jacobian, early), damped(late)
    change = [length / 6.0 * (a + b) for a, b in zip(early, late, strict=True)]
    whole = so_far.then(step._replace(mean=mx.add(step.mean, change)))

    scales, peaks = sizes(interval, state, whole.mean, peaks)
    variances = [maximum(each, 0.0) for each in mx.diagonal_of(whole.covariance)]
    spreads, errors = list(map(sqrt, variances)), []
    # A pulse in a rate also acts on a state whose mean is zero, through its spread.
    shifts = [0.0 if i in interval.limits and i not in noisy else x for i, x in enumerate(spreads)]
    seen = [mx.add(each, shifts) for each in (state, step.mean)]
    hidden, beyond = hidden_errors(interval, seen, [damped(x.drift) for x in ends], begin, end)
    unseen, of_noise = dynamics.split(hidden)
    for i, pull in enumerate(_pulls(slopes)):
        allowed = tolerance.of_size * scales[i] + tolerance.of_spread * spreads[i]
        missed = UNCANCELLED / 6.0 * (absolute(early[i]) + absolute(late[i])) + unseen[i]
        errors.append((absolute(change[i]) + length * missed + beyond[i]) / allowed)
        if i in noisy:
            kept = step.jacobian[i][i] * step.jacobian[i][i]
            defect = kept * (first.variances[i] - here.variances[i])
            defect += (final.variances[i] - here.variances[i]) / (1.0 + length * pull / 3.0)
            row = of_noise[i]
            missed = row[i] if dynamics.has_covariance else mx.dot(row, row)
            # Where the noise grows from nothing, it is judged beside what is still to come.
            to_come = final.variances[i] * (last - end) / (1.0 + 2.0 * (last - end) * pull)
            allowed = tolerance.of_spread * (variances[i] + to_come) + allowed * allowed + 1e-300
            errors.append(length * (absolute(defect) / 6.0 + missed) / allowed)
    return whole, peaks, reduce(maximum, errors), slopes


def solve_moments(interval: Interval, state: Vector, begin: Any, length: Any) -> LinearisedStep:
    """Describe a step of any length, by as many pieces as the tolerance asks for."""
    layout, d, share = StepLayout(interval.dynamics), len(state), interval.kernel.fields.tolerance
    tolerance, end = Tolerance(share, OF_SPREAD * share), begin + length

    def attempt(number: Value, values: Vector, now: Any, stop: Any) -> tuple[Vector, Any]:
        so_far = layout.unpack(iter(values[d:]))
        whole, peaks, error, _ = extend(interval, so_far, values[:d], (now, stop, end), tolerance)
        return [*peaks, *layout.pack(whole)], error

    first = [*[0.0] * d, *layout.pack(LinearisedStep.still(state))]
    values, is_sound, tries = cross_in_pieces(interval, attempt, first, (begin, end))
    interval.tally(tries)
    step = layout.unpack(iter(values[d:]))
    return step._replace(mean=[select(is_sound, each, math.nan) for each in step.mean])
