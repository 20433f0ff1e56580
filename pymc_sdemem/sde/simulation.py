"""Simulating an SDE with steps that adapt to each path.

A step's length is settled before its noise is drawn, so adapting selects nothing.
"""

import math
from typing import Any

from pymc_sdemem.native import matrices as mx
from pymc_sdemem.native.matrices import Matrix, Vector
from pymc_sdemem.native.packing import read, take, where, write
from pymc_sdemem.native.random import normal_pair
from pymc_sdemem.native.simd import Kernel, Value, select
from pymc_sdemem.native.vector_math import absolute, is_finite, maximum, minimum, sqrt
from pymc_sdemem.sde.dynamics import Dynamics
from pymc_sdemem.sde.exponential import ROUGH, Transition
from pymc_sdemem.sde.interval import Interval
from pymc_sdemem.sde.lanes import Lanes
from pymc_sdemem.sde.schemes import LinearisedScheme, LinearisedStep, SplitScheme

#: A step's mean may be wrong by these shares of its standard deviation, of the state's size, and
#: of the largest state's.
OF_NOISE, OF_STATE, OF_LARGEST = 0.003, 1e-4, 1e-12
#: A variance rate may change by this share of itself over a step, or across its spread. The
#: skewness that normal steps leave out may add up to the second.
VARIANCE_CHANGE, SKEWNESS = 0.3, 0.02
#: Noise asks for no step below this share of the state's memory, as it would near a boundary.
SHORTEST_FOR_NOISE = 1e-4
#: A step of this share of the interval is taken whatever its error, as at a kink. After so many
#: tries, as where a path slides along one, the rest of the interval is cut into as many steps.
SHORTEST, PATIENCE = 1e-10, 50_000
#: The steps of the period whose repetition gives a steady state.
STEADY_STEPS = 256


def _error(
    interval: Interval,
    rates: Transition,
    state: Vector,
    step: LinearisedStep,
    noise: Matrix,
    times: tuple[Any, Any],
) -> Any:
    """Return how far the SDE departs from its linear stand-in, where 1 is just acceptable."""
    d, (begin, length) = len(state), times

    def departure(point: Vector, elapsed: Any) -> tuple[Vector, Vector]:
        here = interval.coefficients(point, elapsed)
        linear = mx.add(mx.apply(rates.matrix, point), rates.shift)
        return mx.add(here.drift, linear, -1.0), here.variances

    def size(value: Any) -> Any:
        """Where the SDE is undefined, noise is near a boundary, and needs short steps."""
        return select(is_finite(value), absolute(value), 1e100)

    # Just inside the step, since it may start or end at a switch.
    begin, end = begin + 1e-6 * length, begin + (1 - 1e-6) * length
    first, last = departure(state, begin), departure(step.mean, end)
    largest = sum(map(absolute, step.mean))
    variances = [each + 1e-300 for each in mx.diagonal_of(rates.covariance)]
    weights, memories, lasting = [], [], []
    for i in range(d):
        deviation = sqrt(maximum(step.covariance[i][i], 0.0))
        allowed = OF_NOISE * deviation + OF_STATE * absolute(step.mean[i]) + OF_LARGEST * largest
        pull = maximum(-rates.matrix[i][i], 0.0)
        weights.append(length / (6.0 + length * pull) / (allowed + 1e-300))
        memories.append(interval.gap / (1.0 + interval.gap * pull))
        # Skewness that arises long before the record is partly forgotten by then.
        lasting.append(0.75 * sqrt(length / maximum(interval.gap - begin, memories[i])) / SKEWNESS)

    def across(column: Vector) -> Vector:
        above, below = (departure(mx.add(step.mean, column, sign), end) for sign in (1.0, -1.0))
        errors = []
        for i in range(d):
            change = size(above[1][i] - below[1][i]) / variances[i]
            relative, bend = change / VARIANCE_CHANGE, above[0][i] + below[0][i] - 2.0 * last[0][i]
            errors.append(
                maximum(change * lasting[i], relative * relative) + 0.1 * weights[i] * size(bend)
            )
        return errors

    error = 0.0
    for i, of_noise in enumerate(mx.add_over_columns(interval.kernel, noise, across, d)):
        of_noise += size(last[1][i] - first[1][i]) / (VARIANCE_CHANGE * variances[i])
        of_drift = weights[i] * (absolute(first[0][i]) + absolute(last[0][i]))
        is_long = length > SHORTEST_FOR_NOISE * memories[i]
        error += maximum(of_drift, select(is_long, of_noise, 0.0))
    return error


def simulation_kernel(dynamics: Dynamics, width: int) -> Kernel:
    """Do as `advance_kernel` does without data, in steps of its own choosing."""
    kernel, noisy = Kernel(Lanes, width), dynamics.noisy_states()
    fields = kernel.fields

    def block(lane: Value) -> None:
        interval = Interval(kernel, dynamics, lane)
        gap = select(interval.moves, interval.gap, 0.0)

        def normals(index: Any, stream: int) -> Vector:
            pairs = range((len(noisy) + 1) // 2)
            counters = [[pair, index, kernel.record, stream] for pair in pairs]
            drawn = [z for counter in counters for z in normal_pair(counter, fields.key[lane])]
            return drawn[: len(noisy)]

        def attempt(index: Value, carried: Vector) -> Vector:
            elapsed, wanted, *state = carried
            least = gap * select(index < PATIENCE, SHORTEST, 1 / PATIENCE)
            length, stop = maximum(minimum(wanted, fields.longest_step), least), gap
            for switch in reversed(interval.switch_times):
                stop = select(switch > elapsed, switch, stop)
            dosed = interval
            if dynamics.scheduled:
                ahead = interval.survey(elapsed, elapsed)
                dosed, stop = interval.infused(ahead.infusion), minimum(stop, ahead.following)
            scheme, end = LinearisedScheme(dosed), minimum(elapsed + length, stop)
            is_forced, length = length <= least, end - elapsed
            rates = scheme.rates(state, elapsed, length)
            step = scheme.solve(rates, state, length)
            noise = mx.root(step.covariance, noisy)
            error = _error(dosed, rates, state, step, noise, (elapsed, length))
            moved = mx.add(step.mean, mx.apply(noise, normals(index, 1)))
            if dynamics.scheduled:
                moved = mx.add(moved, interval.survey(elapsed, end).arrived)
            is_sound = is_finite(sum(moved))
            factor = select(is_sound & (error < 1e3), 0.8 / sqrt(error + 0.04), 0.03)
            is_taken = (is_sound & (error <= 1.0)) | is_forced
            after = where(is_taken, [select(is_sound, end, gap), *moved], [elapsed, *state])
            return where(elapsed < gap, [after[0], length * factor, *after[1:]], carried)

        state = interval.entered(take(read(fields.state, lane), dynamics.states))
        if dynamics.steady_states:
            even = interval.in_equal_steps(STEADY_STEPS)
            law, interval.bolus = SplitScheme(even, ROUGH, True).steady, even.bolus
            if law:
                drawn = mx.add(law.mean, mx.apply(mx.root(law.covariance, noisy), normals(0, 2)))
                state = where(interval.replaces, drawn, state)
        start = [0.0, gap, *state]
        elapsed, _, *state = kernel.repeat(8 * PATIENCE, attempt, start, lambda now: now[0] < gap)
        is_sound = is_finite(sum(state)) & (elapsed >= gap)
        state = where(is_sound, mx.add(state, interval.bolus), [math.nan] * len(state))
        fields.increment[lane] = select(is_sound, 0.0, math.nan)
        write(fields.state, state, lane)

    return kernel.over_lanes(block)
