"""The SDE's drift and noise at one state, however the noise was given."""

import math
from functools import cached_property
from typing import Any

from pymc_sdemem.native import matrices as mx
from pymc_sdemem.native.matrices import Matrix, Vector
from pymc_sdemem.native.simd import select
from pymc_sdemem.sde.dynamics import Dynamics

#: A covariance may differ from the square of its factor by this much, as a correlation.
ROUNDING = 1e-6


class Coefficients:
    """The outputs of `Dynamics.sde`. What is not asked for is not computed."""

    def __init__(self, dynamics: Dynamics, drift: Vector, rows: Matrix) -> None:
        self._dynamics, self.drift, self._rows = dynamics, drift, rows

    @cached_property
    def _root(self) -> Matrix:
        return mx.root(self._rows, self._dynamics.states_with_own_noise())

    @cached_property
    def validity(self) -> Any:
        """One, or NaN where a given covariance is not symmetric and positive semi-definite."""
        if not self._dynamics.has_covariance:
            return 1.0

        def is_wrong(error: Any, variances: Any) -> Any:
            is_nothing = isinstance(error, float) and not error
            return 0.0 if is_nothing else select(error * error <= ROUNDING**2 * variances, 0.0, 1.0)

        errors = mx.add_matrices(self._rows, mx.gram(self._root), -1.0)
        faults = mx.entrywise(is_wrong, errors, mx.outer(self.variances))
        return select(sum(mx.row_sums(faults)) > 0.0, math.nan, 1.0)

    @cached_property
    def diffusion(self) -> Matrix:
        """The matrix that multiplies the Brownian motions."""
        return mx.scaled(self._root, self.validity) if self._dynamics.has_covariance else self._rows

    @property
    def covariance(self) -> Matrix:
        """The noise's covariance for a unit of time, as a list of rows, whatever `validity` is."""
        given = self._rows
        return mx.mirrored(given) if self._dynamics.has_covariance else mx.unrolled_gram(given)

    @property
    def variances(self) -> Vector:
        """The diagonal of `covariance`."""
        if self._dynamics.has_covariance:
            return mx.diagonal_of(self._rows)
        return [mx.dot(row, row) for row in self._rows]
