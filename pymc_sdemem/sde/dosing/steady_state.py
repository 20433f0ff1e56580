"""The law of the state under a regimen that has been repeated for ever.

One period is a Gaussian step. For a linear SDE it is composed with itself until nothing changes,
which is exact. For any other it is linearised anew about each result, which is Newton's method,
with the coefficients averaged over the spread so far. That gives a mean and a covariance. The
periods that the filter then runs before the record (`RUN_IN`) give the law its shape.

Where there is no limit, the mean is NaN.
"""

import math
from functools import reduce
from operator import and_
from typing import Any

from pymc_sdemem.native import matrices as mx
from pymc_sdemem.native import packing
from pymc_sdemem.native.matrices import Matrix, Vector
from pymc_sdemem.native.packing import take
from pymc_sdemem.native.simd import Value, select
from pymc_sdemem.native.vector_math import absolute, is_finite, minimum, sqrt
from pymc_sdemem.sde.dynamics import Dynamics
from pymc_sdemem.sde.interval import Interval
from pymc_sdemem.sde.pieces import LinearisedStep, Solver, StepLayout, cross
from pymc_sdemem.sde.program import Inputs

#: The periods that a nonlinear SDE runs from its Gaussian steady state up to the record.
RUN_IN = 8
#: Newton's method stops when means and standard deviations change by less than this share.
TOLERANCE, MOST_ITERATIONS = 1e-5, 60
#: A period is doubled until that changes less than this share, and at most so many times.
SETTLED, MOST_DOUBLINGS = 1e-10, 40
#: A state that grows for ever changes by an ever smaller share of itself. So its size counts as no
#: more than the first of these multiples of its scale, and beyond the second it has no limit.
LARGE, RUNAWAY = 1e4, 1e9
#: The coefficients' curvature is measured at this many standard deviations.
STENCIL = 0.25


def count_periods(dynamics: Dynamics) -> int:
    """Count the periods that are to run before a steady state's record, the last included."""
    return 1 if dynamics.has_linear_sde or not dynamics.noises else RUN_IN


def _period(interval: Interval, solve: Solver, state: Vector, mask: Value) -> LinearisedStep:
    """Describe one period in some lanes, as a map between deviations from `state`."""
    dynamics, layout, elapsed = interval.dynamics, StepLayout(interval.dynamics), interval.elapsed
    steps = interval.steps

    def take_step(number: Value, carried: Vector) -> Vector:
        begin = elapsed(number)
        end = select(mask & (steps > number.to_float()), elapsed(number + 1), begin)
        return layout.pack(cross(interval, solve, layout.unpack(iter(carried)), begin, end))

    first, count = layout.pack(LinearisedStep.still(state)), select(mask, steps, 0.0).largest()
    period = layout.unpack(iter(packing.repeat(interval.kernel, count, take_step, first)))
    if dynamics.accumulators:
        kept = mx.diagonal(
            len(state), [1.0 * (i not in dynamics.accumulators) for i in range(len(state))]
        )
        emptied = LinearisedStep(mx.apply(kept, period.mean), mx.diagonal(len(state), 0.0), kept)
        period = period.then(emptied)
    return period._replace(mean=mx.add(period.mean, state, -1.0))


def _limit(
    interval: Interval, period: LinearisedStep, sizes: Vector, most: Any, forgets: tuple[int, ...]
) -> tuple[LinearisedStep, Value]:
    """Double a period at most so many times, and tell whether it has settled.

    Its mean is judged beside `sizes`. It must not depend on the states that it `forgets`.
    """
    layout, d = StepLayout(interval.dynamics), interval.dynamics.states
    unsettled, settled, abandoned = 0.0, 1.0, 2.0

    def double(number: Value, carried: Vector) -> Vector:
        once = layout.unpack(iter(carried[1:]))
        twice = once.then(once._replace(mean=mx.add(once.mean, mx.apply(once.jacobian, once.mean))))
        variances = mx.diagonal_of(once.covariance), mx.diagonal_of(twice.covariance)
        tests = [
            absolute(b - a) <= SETTLED * (absolute(b) + size)
            for a, b, size in zip(once.mean, twice.mean, sizes, strict=True)
        ]
        tests += [b - a <= SETTLED * b for a, b in zip(*variances, strict=True)]
        tests += [absolute(twice.jacobian[i][j]) <= SETTLED for i in range(d) for j in forgets]
        is_finite_all = is_finite(sum(twice.mean) + sum(variances[1]))
        status = select(reduce(and_, tests, is_finite_all), settled, unsettled)
        # A linearisation that grows says nothing of the far future.
        grows = absolute(sum(mx.diagonal_of(twice.jacobian))) > d + 0.5
        stops = ~is_finite_all | (number.to_float() >= most)
        stops |= False if interval.dynamics.has_linear_sde else grows
        doubled = packing.where(stops, [abandoned, *carried[1:]], [status, *layout.pack(twice)])
        return packing.where(carried[0].equals(unsettled), doubled, carried)

    most = Value(interval.kernel, interval.kernel.spread(most))
    status, *rest = packing.repeat(
        interval.kernel,
        MOST_DOUBLINGS,
        double,
        [select(most > 0.0, unsettled, abandoned), *layout.pack(period)],
        lambda carried: carried[0].equals(unsettled),
    )
    return layout.unpack(iter(rest)), status.equals(settled)


def _first_guess(interval: Interval) -> Vector:
    """Return ``x0``, with a central value for each component that is random."""
    state, start = list(interval.x0), interval.dynamics.start
    if start:
        values = start.program.run(Inputs([0.0] * start.latents, [], interval.params, []))
        for i, value in zip(start.components, values, strict=False):
            state[i] = value
    return state


def _averaging(solve: Solver, initial: Matrix) -> Solver:
    """Make a solver average the coefficients over the spread, which starts as `initial`."""

    def averaged(interval: Interval, so_far: LinearisedStep, now: Any, length: Any) -> Any:
        dynamics, d = interval.dynamics, interval.dynamics.states
        noisy = [] if dynamics.has_additive_noise else dynamics.states_with_own_noise()
        places = [(i, j) for i in noisy for j in noisy if j <= i]

        def listed(state: Vector) -> Vector:
            here = interval.coefficients(state, now)
            covariance = here.covariance if places else ()
            return [*here.drift, *(covariance[i][j] for i, j in places)]

        def bend_along(column: Vector) -> Vector:
            above, below = (listed(mx.add(so_far.mean, column, x)) for x in (STENCIL, -STENCIL))
            triples = zip(above, below, centre, strict=True)
            return [(0.5 * (a + b) - c) / STENCIL**2 for a, b, c in triples]

        spread = mx.add_matrices(mx.gram(so_far.jacobian, initial), so_far.covariance)
        root, centre = mx.root(spread, dynamics.noisy_states()), listed(so_far.mean)
        bend = mx.add_over_columns(interval.kernel, root, bend_along, len(centre))
        bend = packing.where(is_finite(sum(bend)), bend, [0.0] * len(bend))
        added = dict(zip(places, bend[d:], strict=True))
        bent = interval.infused(bend[:d])
        bent.added_noise = mx.symmetric(d, lambda i, j: added.get((i, j), 0.0))
        return solve(bent, so_far, now, length)

    return averaged


def _deviations(covariance: Matrix) -> Vector:
    return [sqrt(absolute(each)) for each in mx.diagonal_of(covariance)]


def _scales(guess: Vector, change: Vector, given: Vector) -> Vector:
    """Tell each state's order of magnitude from where it starts, its first period, and the dose."""
    own = [absolute(a) + absolute(b) for a, b in zip(guess, change, strict=True)]
    return [each + 1e-6 * sum(own) + sum(given) for each in own]


def steady_law(interval: Interval, solve: Solver, mask: Value) -> LinearisedStep:
    """Find, in some lanes, the law of the state at the start of the interval, which is a period."""
    dynamics, d = interval.dynamics, interval.dynamics.states
    layout, is_linear = StepLayout(dynamics).covariance, dynamics.has_linear_sde
    forgets = dynamics.start.components if dynamics.start else ()
    guess, given = _first_guess(interval), interval.survey(0.0, interval.gap).arrived
    found, searching, lost = 0.0, 1.0, -1.0

    def improve(number: Value, carried: Vector) -> Vector:
        is_open, entries = carried[0].equals(searching), iter(carried[1:])
        mean, scales, before = take(entries, d), take(entries, d), layout.unpack(entries)
        own = solve if is_linear or not dynamics.noises else _averaging(solve, before)
        period = _period(interval, own, mean, is_open)
        scales = packing.where(number > 0, scales, _scales(guess, period.mean, given))
        sizes = [
            minimum(absolute(x) + 1e-9 * s, LARGE * s) for x, s in zip(mean, scales, strict=True)
        ]
        # Far from the limit the linearisation holds for few periods, so their number grows slowly.
        most = float(MOST_DOUBLINGS) if is_linear else 2.0 * number.to_float() + 1.0
        limit, is_done = _limit(interval, period, sizes, select(is_open, most, 0.0), forgets)
        after = mx.add_matrices(mx.gram(limit.jacobian, before), limit.covariance)
        target = mx.add(mean, limit.mean)
        is_near = is_finite(sum(target))
        if not is_linear:
            spreads = map(_deviations, (before, after))
            for change, size, old, new in zip(limit.mean, sizes, *spreads, strict=True):
                is_done &= absolute(change) + absolute(new - old) <= TOLERANCE * (size + new)
            for each, scale in zip(target, scales, strict=True):
                is_near &= absolute(each) <= RUNAWAY * scale
            # An extrapolation must not change a sign, where the SDE may be undefined.
            pairs = zip(target, mx.add(mean, period.mean), strict=True)
            target = [select((a * b < 0.0) & ~is_done, 0.1 * b, a) for a, b in pairs]
        status = select(is_near, select(is_done, found, searching), lost)
        return packing.where(is_open, [status, *target, *scales, *layout.pack(after)], carried)

    status, *rest = packing.repeat(
        interval.kernel,
        1 if is_linear else MOST_ITERATIONS,
        improve,
        [select(mask, searching, found), *guess, *guess, *layout.pack(mx.diagonal(d, 0.0))],
        lambda carried: carried[0].equals(searching),
    )
    mean = [select(status.equals(found), each, math.nan) for each in rest[:d]]
    return LinearisedStep(mean, layout.unpack(iter(rest[2 * d :])), mx.diagonal(d, 0.0))


def steady_response(interval: Interval, solve: Solver, mask: Value) -> Vector:
    """Find, in some lanes, what a regimen adds to the state of a linear SDE at its record.

    The state has its own noise and any level of its own, so those are not added again.
    """
    d = interval.dynamics.states
    zeros, layout = [0.0] * d, StepLayout(interval.dynamics)

    def subtract(number: Value, carried: Vector) -> Vector:
        period = _period(interval.dosed_in(number > 0), solve, zeros, mask)
        return layout.pack(period._replace(mean=mx.add(period.mean, carried[:d], -1.0)))

    passes, first = select(mask, 2.0, 0.0).largest(), layout.pack(LinearisedStep.still(zeros))
    period = layout.unpack(iter(packing.repeat(interval.kernel, passes, subtract, first)))
    period = period._replace(covariance=mx.diagonal(d, 0.0))
    most = select(mask, float(MOST_DOUBLINGS), 0.0)
    limit, is_settled = _limit(interval, period, zeros, most, ())
    return [select(mask, select(is_settled, each, math.nan), 0.0) for each in limit.mean]
