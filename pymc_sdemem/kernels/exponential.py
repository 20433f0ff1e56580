"""The exact transition of a linear SDE, ``dx = (slope @ x + offset) dt + noise``.

The transition over a short time is a Taylor series, and is then composed with itself until it spans
the interval (scaling and squaring). Nothing is inverted, so singular slopes and repeated rates need
no care, and nothing grows that does not grow in the SDE, so stiff ones need none either.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_sdemem.kernels import matrices as mx
from pymc_sdemem.kernels.dynamics import Dynamics
from pymc_sdemem.kernels.matrices import Matrix, Vector
from pymc_sdemem.native import vector_math as vm
from pymc_sdemem.native.simd import Value, select

#: The series runs over a time for which the slope's norm is at most this.
SHORT = 0.25
#: Terms of the series: for the precision of a double, and for about five digits.
PRECISE, ROUGH = 14, 5
#: Beyond this many squarings, the rates count as having overflowed.
MOST_SQUARINGS = 200


class Transition(NamedTuple):
    """The next state is normal, with the mean ``matrix @ x + shift``."""

    matrix: Matrix
    shift: Vector
    covariance: Matrix


def exact_transition(
    dynamics: Dynamics, rates: Transition, time: Value, terms: int = PRECISE
) -> Transition:
    """Solve the SDE whose slope, offset and covariance for each unit of time are `rates`.

    Entries that are zero by the structure of `dynamics` cost nothing.
    """
    if dynamics.influence.sum() == dynamics.states:
        return _uncoupled(rates, time)
    # Two more terms for each state let noise reach the end of a chain of them.
    return _Squaring(dynamics, terms + 2 * (dynamics.states - 2)).solve(rates, time)


def _mean_growth(z: Any) -> Any:
    """``(exp(z) - 1) / z``."""
    if not isinstance(z, Value):  # a rate that is zero in the formula
        return 1.0
    series = vm.polynomial(z, [1 / math.factorial(n) for n in range(1, 9)])
    return select(vm.absolute(z) < 0.05, series, (vm.exp(z) - 1.0) / z)


def _uncoupled(rates: Transition, time: Value) -> Transition:
    z, states = [row[i] * time for i, row in enumerate(rates.matrix)], range(len(rates.shift))
    lower = [
        rates.covariance[i][j] * time * _mean_growth(z[i] + z[j])
        for i in states
        for j in range(i + 1)
    ]
    return Transition(
        [[vm.exp(z[i]) if i == j else 0.0 for j in states] for i in states],
        [rates.shift[i] * time * _mean_growth(z[i]) for i in states],
        mx.unpack(iter(lower), len(z)),
    )


class _Squaring:
    """Loops over a transition and its *excess*: the diagonal of its matrix, less one.

    The excess keeps the digits of a slow rate, which adding one would round away when a fast rate
    or an odd unit makes the first time very short.
    """

    def __init__(self, dynamics: Dynamics, terms: int) -> None:
        self.size, self.terms, influence = dynamics.states, terms, dynamics.influence
        is_noisy = np.isin(np.arange(self.size), dynamics.noisy_states())
        lower = np.outer(is_noisy, is_noisy)[np.tril_indices(self.size)]
        self.is_carried = [*influence.flat, *[True] * self.size, *lower, *[True] * self.size]

    def _pack(self, transition: Transition, excess: Vector) -> Vector:
        matrix, shift, covariance = transition
        entries = [*(entry for row in matrix for entry in row), *shift, *mx.pack(covariance)]
        pairs = zip([*entries, *excess], self.is_carried, strict=True)
        return [entry for entry, is_carried in pairs if is_carried]

    def _unpack(self, carried: Vector) -> tuple[Transition, Vector]:
        given, d = iter(carried), self.size
        entries = (next(given) if is_carried else 0.0 for is_carried in self.is_carried)
        matrix, shift = [mx.take(entries, d) for _ in range(d)], mx.take(entries, d)
        return Transition(matrix, shift, mx.unpack(entries, d)), mx.take(entries, d)

    def _with_diagonal(self, matrix: Matrix, entry: Callable[[int], Any]) -> Matrix:
        return [[entry(i) if i == j else x for j, x in enumerate(r)] for i, r in enumerate(matrix)]

    def solve(self, rates: Transition, time: Value) -> Transition:
        norm = time * sum(vm.absolute(entry) for row in rates.matrix for entry in row)
        squarings = vm.maximum(vm.floor(vm.log(norm / SHORT) / math.log(2)) + 1.0, 0.0)
        is_sound = squarings <= MOST_SQUARINGS
        squarings = select(is_sound, squarings, 0.0)
        halving = (vm.bits(1.0) - ((squarings + vm.ROUNDER).reinterpret() << 52)).reinterpret()
        short = select(is_sound, time * halving, math.nan)

        def square(index: Value, carried: Vector) -> Vector:
            squared = self._pack(*self._square(*self._unpack(carried)))
            return mx.where(squarings > index.to_float(), squared, carried)

        first = self._series(rates, short)
        return self._unpack(time.kernel.repeat(squarings.largest(), square, first))[0]

    def _series(self, rates: Transition, time: Value) -> Vector:
        """Sum the three series by Horner's rule."""
        slope, terms = mx.scaled(rates.matrix, time), self.terms
        offset, noise = [x * time for x in rates.shift], mx.scaled(rates.covariance, time)

        def add_term(index: Value, carried: Vector) -> Vector:
            (matrix, shift, covariance), _ = self._unpack(carried)
            share, flow = 1.0 / (terms - index).to_float(), mx.product(slope, covariance)
            change = mx.scaled(mx.product(slope, matrix), share)
            spread = mx.add_matrices(noise, mx.add_matrices(flow, mx.transpose(flow)))
            summed = Transition(
                self._with_diagonal(change, lambda i: 1.0 + change[i][i]),
                [share * x for x in mx.add(offset, mx.apply(slope, shift))],
                mx.scaled(spread, share),
            )
            return self._pack(summed, [change[i][i] for i in range(self.size)])

        zeros = [0.0] * self.size
        identity = Transition(mx.diagonal(self.size, 1.0), zeros, mx.diagonal(self.size, 0.0))
        return time.kernel.repeat(terms, add_term, self._pack(identity, zeros))

    def _square(self, once: Transition, excess: Vector) -> tuple[Transition, Vector]:
        matrix, shift, covariance = once
        twice, off = mx.product(matrix, matrix), self._with_diagonal(matrix, lambda i: 0.0)
        returning = map(mx.dot, off, mx.transpose(off))
        excess = [e * (2.0 + e) + back for e, back in zip(excess, returning, strict=True)]

        def diagonal(i: int) -> Any:
            return select(vm.absolute(excess[i]) < 0.5, 1.0 + excess[i], twice[i][i])

        shift = mx.add(shift, mx.apply(matrix, shift))
        covariance = mx.add_matrices(covariance, mx.gram(matrix, covariance))
        return Transition(self._with_diagonal(twice, diagonal), shift, covariance), excess
