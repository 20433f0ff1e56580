"""Solving a model with no noise, as the ordinary differential equation that it is.

The method is RODAS (Hairer and Wanner, 1996, section IV.7): a Rosenbrock method of order 4 with an
embedded one of order 3. It is L-stable, so stiffness costs no steps, and it needs no iteration:
each of its six stages solves a linear system with the same matrix.
"""

import math
import operator
from functools import reduce
from typing import Any

from pymc_sdemem.native import matrices as mx
from pymc_sdemem.native.matrices import Vector
from pymc_sdemem.native.simd import Value, select
from pymc_sdemem.native.vector_math import absolute, maximum
from pymc_sdemem.sde.control import (
    cross_in_pieces,
    hidden_errors,
    inner_times,
    sizes,
)
from pymc_sdemem.sde.interval import Interval

GAMMA = 0.25
#: By stage: its time, as a share of the piece, and the weight of the drift's derivative in time.
NODES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
OF_TIME = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
#: By stage, the weights of the earlier stages: in its state, and in its right-hand side.
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
IN_STATE = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
IN_SYSTEM = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874328,
        16.31930543123136,
        -6.058818238834054,
    ),
)


def _combined(first: Vector, stages: list[Vector], weights: tuple[float, ...]) -> Vector:
    for stage, weight in zip(stages, weights, strict=True):
        first = mx.add(first, stage, weight)
    return first


def _piece(
    interval: Interval, state: Vector, begin: Any, length: Any
) -> tuple[Vector, Vector, Any]:
    """Return the state after a piece, its error, and the fastest of the states' own growth."""
    d, stages, drifts = len(state), list[Vector](), list[Vector]()
    first, last = inner_times(interval, begin, begin + length)
    slopes, in_time = interval.drift_derivatives(state, first)
    solve = mx.solver(mx.add_matrices(mx.diagonal(d, 1.0), slopes, -GAMMA * length))
    for node, of_time, in_state, in_system in zip(NODES, OF_TIME, IN_STATE, IN_SYSTEM, strict=True):
        point = _combined(state, stages, in_state)
        drifts.append(drift := interval.coefficients(point, first + node * (last - first)).drift)
        change = [length * each for each in mx.add(drift, in_time, of_time * length)]
        stages.append(solve([GAMMA * each for each in _combined(change, stages, in_system)]))
    moved = mx.add(point, stages[-1])
    unseen, beyond = hidden_errors(
        interval, [state, moved], list(map(solve, drifts[::5])), begin, begin + length
    )
    errors = mx.add(beyond, list(map(absolute, stages[-1])))
    return moved, mx.add(errors, unseen[:d], length), reduce(maximum, mx.diagonal_of(slopes))


def solve_ode(interval: Interval, state: Vector, begin: Any, length: Any) -> Vector:
    """Return the state some time later, or NaN if the solver fails."""
    d, tolerance = len(state), interval.kernel.fields.tolerance

    def attempt(number: Value, values: Vector, now: Any, stop: Any) -> tuple[Vector, Any]:
        moved, errors, growth = _piece(interval, values[:d], now, stop - now)
        scales, peaks = sizes(interval, values[:d], moved, values[d:])
        error = reduce(maximum, map(operator.truediv, errors, scales)) / tolerance
        # Even the shortest piece must not jump over a time at which the solution is infinite.
        error = select((error > 1.0) & ((stop - now) * growth > 1.0), math.inf, error)
        return [*interval.confined(moved), *peaks], error

    first = [*state, *[0.0] * d]
    values, is_sound, tries = cross_in_pieces(interval, attempt, first, (begin, begin + length))
    interval.tally(tries)
    return [select(is_sound, each, math.nan) for each in values[:d]]
