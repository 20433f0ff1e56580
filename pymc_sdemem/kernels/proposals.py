"""Proposals for one Euler step.

The model's step is ``mean + noise @ w`` with standard normal ``w``. A proposal only says what it
expects of the data as a Gaussian function of the step's end point. `twist` then draws ``w`` given
that function and returns the exact density ratio. Working with ``w`` lets components have no
noise, and keeps every proposal unbiased however poor its expectation is. Where that expectation
can be wrong, `defence` also keeps the weights bounded.
"""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any, NamedTuple

from pymc_sdemem.kernels import matrices as mx
from pymc_sdemem.kernels.conditioning import Belief, across_fold, judge, mass_across_folds
from pymc_sdemem.kernels.guide import read, read_information
from pymc_sdemem.kernels.interval import Information, Interval
from pymc_sdemem.kernels.matrices import Matrix, Vector
from pymc_sdemem.native.simd import Array, Value, select
from pymc_sdemem.native.vector_math import absolute, is_finite, sqrt


class Step(NamedTuple):
    """The model's view of one Euler step."""

    number: Value
    mean: Vector
    drift: Vector
    diffusion: Matrix


class Proposal(NamedTuple):
    """A proposal, set up for one interval.

    Attributes
    ----------
    expect
        Maps a step and the proposal's memory to information about the deviation of the step's
        end from its mean (None for none), and the new memory.
    memory
        The memory at the start of the interval.
    doubt
        A guess at the share of the right paths over the interval that the proposal misses.
    lookahead
        Maps the state after the record to the log of its promise for the later data.
    """

    expect: Callable[[Step, Vector], tuple[Information | None, Vector]]
    memory: Vector
    doubt: Any = 0.0
    lookahead: Callable[[Vector], Any] = lambda state: 0.0


def euler(interval: Interval, state: Vector, one_particle: bool) -> Proposal:
    """Follow the model's own dynamics."""
    return Proposal(lambda step, memory: (None, memory), [])


def _time_left(interval: Interval, step: Step) -> Any:
    return interval.step * (interval.kernel.fields.substeps - 1 - step.number).to_float()


def _judge_end(interval: Interval, end: Vector, diffusion: Matrix) -> tuple[Vector, Any]:
    """Judge the next record from the start of the interval, whose drift leads to `end`."""
    if interval.dynamics.has_exact_forms:
        return [1.0] * interval.dynamics.channels, 0.0
    mean = mx.add(end, interval.bolus)
    prediction = Belief(mean, mx.scaled(mx.gram(diffusion), interval.gap))
    trusts, doubt = judge(interval, mean, prediction)
    return trusts, doubt + mass_across_folds(interval, mean, prediction)


def _bridge(interval: Interval, step: Step, end: Vector, trusts: Vector) -> Information:
    """Expect the next record, if the mean leads to `end` and the diffusion stays as it is."""
    covariance = mx.scaled(mx.gram(step.diffusion), _time_left(interval, step))
    return interval.information(mx.add(end, interval.bolus), trusts).blurred(covariance)


def modified_bridge(interval: Interval, state: Vector, one_particle: bool) -> Proposal:
    """Head for the next observation as if the drift were constant (Durham and Gallant)."""
    drift, diffusion = interval.coefficients(state, 0)
    trusts, doubt = _judge_end(interval, mx.add(state, drift, interval.gap), diffusion)

    def expect(step: Step, memory: Vector) -> tuple[Information, Vector]:
        end = mx.add(step.mean, step.drift, _time_left(interval, step))
        return _bridge(interval, step, end, trusts), memory

    return Proposal(expect, [], doubt)


def residual_bridge(interval: Interval, state: Vector, one_particle: bool) -> Proposal:
    """Bridge the departure from the drift's own solution (Whitaker and others)."""

    def solve(index: Value, solution: Vector) -> Vector:
        return mx.add(solution, interval.coefficients(solution, index)[0], interval.step)

    final = interval.kernel.repeat(interval.substeps, solve, state)
    trusts, doubt = _judge_end(interval, final, interval.coefficients(state, 0)[1])

    def expect(step: Step, solution: Vector) -> tuple[Information, Vector]:
        excess = mx.add(step.drift, interval.coefficients(solution, step.number)[0], -1.0)
        solution = solve(step.number, solution)
        end = mx.add(final, mx.add(step.mean, solution, -1.0))
        end = mx.add(end, excess, _time_left(interval, step))
        return _bridge(interval, step, end, trusts), solution

    return Proposal(expect, state, doubt)


def guided(interval: Interval, state: Vector, one_particle: bool) -> Proposal:
    """Follow the backward filter of all later data; see `guide`."""
    kernel, lane, d = interval.kernel, interval.lane, len(state)
    fields = kernel.fields

    def load(array: Array, position: Value) -> Iterator[Value]:
        if one_particle:
            return read(array, position, lane)
        return (array.gather((position, entry, 0), system) for entry in count())

    def expect(step: Step, memory: Vector) -> tuple[Information, Vector]:
        stored = load(fields.step_guide, kernel.record * fields.substeps + step.number)
        return read_information(stored, d).shifted(step.mean), memory

    def lookahead(state: Vector) -> Any:
        deviation = mx.add(state, mean, -1.0)
        promise = mx.dot(deviation, mx.add(slope, mx.apply(curvature, deviation), -0.5))
        promise = select(across_fold(interval, state, mean) > 0.0, 0.0, promise)
        return select(is_finite(promise), promise, 0.0)

    system = fields.system[lane]
    stored = load(fields.record_guide, kernel.record)
    mean, (curvature, slope), doubt = mx.take(stored, d), read_information(stored, d), next(stored)
    # The guide knows nothing of a particle that is across a fold from its reference path.
    previous = load(fields.record_guide, kernel.record - interval.has_previous)
    doubt += across_fold(interval, state, mx.take(previous, d))
    return Proposal(expect, [], doubt) if one_particle else Proposal(expect, [], doubt, lookahead)


PROPOSALS = {"euler": euler, "mdb": modified_bridge, "residual": residual_bridge, "guided": guided}


class Twist(NamedTuple):
    """The proposal for ``w``: ``factor.T @ w = shift + z``, for standard normal ``z``."""

    factor: Matrix  # lower Cholesky factor of the precision
    inverse_diagonal: Vector
    shift: Vector

    def driving_noise(self, normals: Vector) -> Vector:
        """Map ``z`` to ``w``."""
        w = mx.add(self.shift, normals)
        for i in reversed(range(len(w))):
            below = [row[i] for row in self.factor[i + 1 :]]
            w[i] = (w[i] - mx.dot(below, w[i + 1 :])) * self.inverse_diagonal[i]
        return w

    def normals(self, driving_noise: Vector) -> Vector:
        """Map ``w`` to ``z``."""
        return mx.add(mx.apply(mx.transpose(self.factor), driving_noise), self.shift, -1.0)


def twist(information: Information | None, noise: Matrix) -> Twist:
    """Condition the driving noise on `information`; where that is unusable, ignore it."""
    k = len(noise[0])
    identity = Twist(mx.diagonal(k, 1.0), [1.0] * k, [0.0] * k)
    if information is None:
        return identity
    columns = mx.transpose(noise)
    precision = mx.add_matrices(identity.factor, mx.gram(columns, information.curvature))
    slope = mx.apply(columns, information.slope)
    factor = mx.diagonal(k, 0.0)
    inverse: Vector = []
    shift: Vector = []
    for i in range(k):
        for j in range(i):
            factor[i][j] = (precision[i][j] - mx.dot(factor[i][:j], factor[j][:j])) * inverse[j]
        factor[i][i] = sqrt(precision[i][i] - mx.dot(factor[i][:i], factor[i][:i]))
        inverse.append(1.0 / factor[i][i])
        shift.append((slope[i] - mx.dot(factor[i][:i], shift)) * inverse[i])
    usable = absolute(sum(shift) + sum(factor[i][i] for i in range(k))) < 1e100
    rows = [mx.where(usable, a, b) for a, b in zip(factor, identity.factor, strict=True)]
    inverse = mx.where(usable, inverse, identity.inverse_diagonal)
    return Twist(rows, inverse, mx.where(usable, shift, identity.shift))
