"""The exact transition of a linear SDE, ``dx = (slope @ x + offset) dt + noise``.

The transition over a short time is a Taylor series, and is then composed with itself until it spans
the interval (scaling and squaring). Nothing is inverted, so singular slopes and repeated rates need
no care, and nothing grows that does not grow in the SDE, so stiff ones need none either.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pymc_sdemem.native import matrices as mx
from pymc_sdemem.native import packing
from pymc_sdemem.native import vector_math as vm
from pymc_sdemem.native.matrices import Matrix, Vector
from pymc_sdemem.native.packing import Layout, take
from pymc_sdemem.native.simd import Value, select
from pymc_sdemem.native.stored import is_zero
from pymc_sdemem.sde.dynamics import Dynamics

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
    if not dynamics.is_coupled:
        return _uncoupled(rates, time)
    # Two more terms for each link let noise reach the end of a chain. Where every state has noise
    # of its own, what has come so far is lost in that.
    has_silent_state = len(dynamics.states_with_own_noise()) < dynamics.states
    terms += 2 * (dynamics.longest_chain - 1) * has_silent_state
    return _Squaring(dynamics, terms).solve(rates, time)


def _mean_growth(z: Any) -> Any:
    """``(exp(z) - 1) / z``."""
    if not isinstance(z, Value):  # a rate that is zero in the formula
        return 1.0
    series = vm.polynomial(z, [1 / math.factorial(n) for n in range(1, 9)])
    return select(vm.absolute(z) < 0.05, series, (vm.exp(z) - 1.0) / z)


def _uncoupled(rates: Transition, time: Value) -> Transition:
    z, states = [row[i] * time for i, row in enumerate(rates.matrix)], range(len(rates.shift))

    def covariance(i: int, j: int) -> Any:
        rate = rates.covariance[i][j]
        return 0.0 if is_zero(rate) else rate * time * _mean_growth(z[i] + z[j])

    return Transition(
        mx.diagonal(len(z), [vm.exp(each) for each in z]),
        [rates.shift[i] * time * _mean_growth(z[i]) for i in states],
        mx.symmetric(len(z), covariance),
    )


class _Squaring:
    """Loops over a transition and its *excess*: the diagonal of its matrix, less one.

    The excess keeps the digits of a slow rate, which adding one would round away when a fast rate
    or an odd unit makes the first time very short.
    """

    def __init__(self, dynamics: Dynamics, terms: int) -> None:
        self.size, self.terms = dynamics.states, terms
        is_noisy = np.isin(np.arange(self.size), dynamics.noisy_states())
        self.layouts = Layout(dynamics.influence), Layout(np.outer(is_noisy, is_noisy), True)

    def _pack(self, transition: Transition, excess: Vector) -> Vector:
        (matrix, shift, covariance), (of_matrix, of_covariance) = transition, self.layouts
        return [*of_matrix.pack(matrix), *of_covariance.pack(covariance), *shift, *excess]

    def _unpack(self, carried: Vector) -> tuple[Transition, Vector]:
        entries = iter(carried)
        matrix, covariance = (layout.unpack(entries) for layout in self.layouts)
        return Transition(matrix, take(entries, self.size), covariance), take(entries, self.size)

    def solve(self, rates: Transition, time: Value) -> Transition:
        norm = time * reduce(vm.maximum, (sum(map(vm.absolute, row)) for row in rates.matrix))
        norm = Value(time.kernel, time.kernel.spread(norm))  # Step functions have no slope at all.
        squarings = vm.maximum(vm.floor(vm.log(norm / SHORT) / math.log(2)) + 1.0, 0.0)
        is_sound = squarings <= MOST_SQUARINGS
        squarings = select(is_sound, squarings, 0.0)
        halving = (vm.bits(1.0) - ((squarings + vm.ROUNDER).reinterpret() << 52)).reinterpret()
        short = select(is_sound, time * halving, math.nan)

        def square(index: Value, carried: Vector) -> Vector:
            squared = self._pack(*self._square(*self._unpack(carried)))
            return packing.where(squarings > index.to_float(), squared, carried)

        first = self._series(rates, short)
        return self._unpack(packing.repeat(time.kernel, squarings.largest(), square, first))[0]

    def _series(self, rates: Transition, time: Value) -> Vector:
        """Sum the three series by Horner's rule."""
        slope, noise = (mx.held(mx.scaled(each, time)) for each in (rates.matrix, rates.covariance))
        offset, terms = [x * time for x in rates.shift], self.terms

        def add_term(index: Value, carried: Vector) -> Vector:
            (matrix, shift, covariance), _ = self._unpack(carried)
            share, flow = 1.0 / (terms - index).to_float(), mx.product(slope, covariance)
            change = mx.scaled(mx.product(slope, matrix), share)
            excess = mx.diagonal_of(change)
            summed = Transition(
                mx.with_diagonal(change, [1.0 + each for each in excess]),
                [share * x for x in mx.add(offset, mx.apply(slope, shift))],
                mx.entrywise(
                    lambda a, b, c: share * (a + (b + c)), noise, flow, mx.transpose(flow)
                ),
            )
            return self._pack(summed, excess)

        zeros = [0.0] * self.size
        identity = Transition(mx.diagonal(self.size, 1.0), zeros, mx.diagonal(self.size, 0.0))
        return packing.repeat(time.kernel, terms, add_term, self._pack(identity, zeros))

    def _square(self, once: Transition, excess: Vector) -> tuple[Transition, Vector]:
        matrix, shift, covariance = once
        twice, off = mx.product(matrix, matrix), mx.with_diagonal(matrix, [0.0] * self.size)
        returning = mx.diagonal_of_product(off, off)
        excess = [e * (2.0 + e) + back for e, back in zip(excess, returning, strict=True)]
        diagonal = [
            select(vm.absolute(e) < 0.5, 1.0 + e, plain)
            for e, plain in zip(excess, mx.diagonal_of(twice), strict=True)
        ]
        shift = mx.add(shift, mx.apply(matrix, shift))
        covariance = mx.add_matrices(covariance, mx.gram(matrix, covariance))
        return Transition(mx.with_diagonal(twice, diagonal), shift, covariance), excess
