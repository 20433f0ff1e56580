"""Simulating an SDE with steps that adapt to each path.

A step's length is settled before its noise is drawn, so adapting selects nothing.
"""

import math
from typing import Any

from pymc_sdemem.kernels import matrices as mx
from pymc_sdemem.kernels.dynamics import Dynamics
from pymc_sdemem.kernels.exponential import Transition
from pymc_sdemem.kernels.guide import read, write
from pymc_sdemem.kernels.interval import Interval
from pymc_sdemem.kernels.layout import Lanes
from pymc_sdemem.kernels.matrices import Matrix, Vector
from pymc_sdemem.kernels.schemes import LinearisedScheme, LinearisedStep
from pymc_sdemem.native.random import normal_pair
from pymc_sdemem.native.simd import Kernel, Value, select
from pymc_sdemem.native.vector_math import absolute, is_finite, maximum, sqrt

#: A step's mean may be wrong by these shares of its standard deviation, of the state's size, and
#: of the largest state's.
OF_NOISE, OF_STATE, OF_LARGEST = 0.003, 1e-4, 1e-12
#: Over a step, a variance rate may change by this share of itself, and the skewness that a normal
#: step leaves out may add up to this over the interval.
VARIANCE_CHANGE, SKEWNESS = 0.3, 0.02
#: Noise alone never asks for a step below this share of the interval, as it would near a boundary.
SHORTEST_FOR_NOISE = 1e-3
#: A path that needs a step below this share of the interval, or this many tries, has exploded.
SHORTEST, MOST_TRIES = 1e-14, 200_000
#: No step is above this share of an interval, lest it miss a short pulse in time.
LONGEST_IN_TIME = 1 / 32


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
        drift, diffusion = interval.coefficients(point, elapsed)
        linear = mx.add(mx.apply(rates.matrix, point), rates.shift)
        return mx.add(drift, linear, -1.0), [mx.dot(row, row) for row in diffusion]

    def size(value: Any) -> Any:
        """Where the SDE is undefined, noise is near a boundary, and needs short steps."""
        return select(is_finite(value), absolute(value), 1e100)

    first, last = departure(state, begin), departure(step.mean, begin + length)
    spread = [
        [departure(mx.add(step.mean, column, sign), begin + length) for sign in (1.0, -1.0)]
        for column in mx.transpose(noise)
    ]
    largest = sum(map(absolute, step.mean))
    of_drift, of_noise = 0.0, 0.0
    for i in range(d):
        deviation, rate = sqrt(maximum(step.covariance[i][i], 0.0)), rates.covariance[i][i] + 1e-300
        allowed = OF_NOISE * deviation + OF_STATE * absolute(step.mean[i]) + OF_LARGEST * largest
        weight = length / (6.0 + length * maximum(-rates.matrix[i][i], 0.0)) / (allowed + 1e-300)
        of_drift += weight * (absolute(first[0][i]) + absolute(last[0][i]))
        of_noise += size(last[1][i] - first[1][i]) / (VARIANCE_CHANGE * rate)
        for above, below in spread:
            of_noise += 0.1 * weight * size(above[0][i] + below[0][i] - 2.0 * last[0][i])
            skewness = 0.75 * size(above[1][i] - below[1][i]) / rate
            of_noise += skewness * sqrt(length / interval.gap) / SKEWNESS
    return maximum(of_drift, select(length > SHORTEST_FOR_NOISE * interval.gap, of_noise, 0.0))


def simulation_kernel(dynamics: Dynamics, width: int) -> Kernel:
    """Do as `advance_kernel` does without data, in steps of its own choosing."""
    kernel, noisy = Kernel(Lanes, width), dynamics.noisy_states()
    fields = kernel.fields

    def block(lane: Value) -> None:
        interval = Interval(kernel, dynamics, lane)
        scheme, gap = LinearisedScheme(interval), interval.gap
        longest = gap * (LONGEST_IN_TIME if dynamics.sde.reads("time") else 1.0)

        def attempt(index: Value, carried: Vector) -> Vector:
            left, wanted, *state = carried
            length = select(wanted < left, wanted, left)
            rates = scheme.rates(state, gap - left, length)
            step = scheme.solve(rates, state, length)
            noise = mx.root(step.covariance, noisy)
            error = _error(interval, rates, state, step, noise, (gap - left, length))
            counters = [[pair, index, kernel.record, 1] for pair in range((len(noisy) + 1) // 2)]
            w = [z for counter in counters for z in normal_pair(counter, fields.key[lane])]
            moved = mx.add(step.mean, mx.apply(noise, w[: len(noisy)]))
            is_taken = (error <= 1.0) & is_finite(sum(moved))
            factor = select(error < 1e3, 0.8 / sqrt(error + 0.04), 0.03)
            wanted = length * select(is_taken | (error > 1.0), factor, 0.1)
            wanted = select(wanted < longest, wanted, longest)
            after = mx.where(is_taken, [left - length, wanted, *moved], [left, wanted, *state])
            has_exploded = (wanted < SHORTEST * gap) & ~is_taken
            after = mx.where(has_exploded, [0.0, 0.0, *[math.nan] * len(state)], after)
            return mx.where(left > 0.0, after, carried)

        start = [gap, longest, *mx.take(read(fields.state, lane), dynamics.states)]
        left, _, *state = kernel.repeat(MOST_TRIES, attempt, start, lambda now: now[0] > 0.0)
        state = mx.where(left > 0.0, [math.nan] * len(state), mx.add(state, interval.bolus))
        fields.increment[lane] = select(is_finite(sum(state)), 0.0, math.nan)
        write(fields.state, state, lane)

    return kernel.over_lanes(block)
