"""Reflection and absorption within a step.

A step is first taken as if there were no boundary. Given its two ends, the path between them is
taken to be a Brownian bridge, whose furthest excursion has a known law. If that passes a limit,
the path is absorbed there, or is pushed back by as much as it passed (Lepingle, 1995). Both are
exact where the drift and the noise are constant over the step and only one limit is within reach.
"""

import math
from typing import Any

from pymc_sdemem.native.matrices import Vector
from pymc_sdemem.native.simd import select
from pymc_sdemem.native.vector_math import maximum, minimum, sqrt
from pymc_sdemem.sde.interval import Interval
from pymc_sdemem.sde.shapes import ends_of


def bounded(
    interval: Interval,
    path: tuple[Vector, Vector],
    times: tuple[Any, Any],
    normals: Vector,
    ends: dict[int, Vector],
) -> Vector:
    """Return where a step ends, given the `path` from its start to where it would have ended.

    Each boundary uses two of the `normals`. `ends` are where a component's noise vanishes, so
    that a limit there has nothing to reflect.
    """
    (start, state), pairs = map(list, path), zip(normals[::2], normals[1::2], strict=True)
    rates = interval.coefficients(start, (times[0] + times[1]) / 2).variances
    own_noise = interval.dynamics.states_with_own_noise()
    for boundary in interval.dynamics.boundaries:
        i, limits = boundary.state, interval.limits[boundary.state]
        if i not in own_noise:
            continue
        first, second = next(pairs)
        # Twice the variance of free noise, times a standard exponential. A drift that pulls the
        # step's end back does not make its path any less rough.
        reach = rates[i] * (times[1] - times[0]) * (first * first + second * second)
        free = state[i]
        excursion = sqrt((free - start[i]) * (free - start[i]) + reach)
        for side, inward in enumerate((1.0, -1.0)):
            if isinstance(limit := limits[side], float) and math.isinf(limit):
                continue
            passed = 0.5 * (excursion - inward * (start[i] + free - 2.0 * limit))
            if boundary.absorbs[side]:
                state[i] = select(passed >= 0.0, limit, state[i])
            else:
                passed = (
                    select(interval.lanes(ends[i][side]).equals(limit), 0.0, passed)
                    if i in ends
                    else passed
                )
                state[i] += inward * maximum(passed, 0.0)
    held = [select(mask, a, b) for mask, a, b in zip(interval.is_held, start, state, strict=True)]
    return interval.confined(held)


def remoteness(interval: Interval, state: Vector, elapsed: Any, length: Any) -> dict[int, Any]:
    """Tell how far each component stays from its limits, and the ends of its range, for some time.

    That is the square of a number of standard deviations.
    """
    dynamics, limits = interval.dynamics, [(*each, 0.0) for each in interval.limits.items()]
    limits += [(x.state, ends_of(interval, x, state, elapsed), 2.0) for x in dynamics.roots]
    squares: dict[int, Any] = {}
    if not limits:
        return squares
    here, slopes = interval.coefficients(state, elapsed), interval.drift_slopes(state, elapsed)
    for i, (lower, upper), damping in limits:
        pull = interval.lanes(-slopes[i][i])
        pull = length * select(pull > 0.0, pull, 0.0)
        mean = state[i] + here.drift[i] * length / (1.0 + pull)
        variance = here.variances[i] * length / (1.0 + damping * pull) + 1e-300
        distance = minimum(minimum(state[i], mean) - lower, upper - maximum(state[i], mean))
        distance = maximum(distance, 0.0)
        squares[i] = minimum(squares.get(i, math.inf), distance * distance / variance)
    return squares
