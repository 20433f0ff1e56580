"""What a block of lanes knows of the interval up to a record, and of the record itself."""

import math
from typing import Any, NamedTuple

from pymc_sdemem.kernels import matrices as mx
from pymc_sdemem.kernels.dynamics import Dynamics
from pymc_sdemem.kernels.layout import Columns
from pymc_sdemem.kernels.matrices import Matrix, Vector
from pymc_sdemem.kernels.program import Dual, Inputs
from pymc_sdemem.native.simd import Kernel, Value, select
from pymc_sdemem.native.structs import WORD
from pymc_sdemem.native.vector_math import is_finite, sqrt


class Information(NamedTuple):
    """The function ``exp(slope @ e - e @ curvature @ e / 2)`` of a deviation ``e``."""

    curvature: Matrix
    slope: Vector

    def blurred(self, covariance: Matrix) -> "Information":
        """Average over Gaussian noise added to the deviation."""
        product = [mx.apply(covariance, row) for row in self.curvature]
        system = mx.add_matrices(mx.diagonal(len(product), 1.0), product)
        right = [[*row, entry] for row, entry in zip(self.curvature, self.slope, strict=True)]
        solved = mx.solve(system, right)
        curvature = mx.unpack(iter(mx.pack(solved)), len(solved))
        return Information(curvature, [row[-1] for row in solved])

    def shifted(self, shift: Vector) -> "Information":
        """Measure deviations from a point that lies `shift` further on."""
        return self._replace(slope=mx.add(self.slope, mx.apply(self.curvature, shift), -1.0))

    def packed(self) -> Vector:
        """List the entries."""
        return [*mx.pack(self.curvature), *self.slope]


class Measurement(NamedTuple):
    """One channel, linearised: ``residual = gradient @ deviation + noise``."""

    residual: Any
    gradient: Vector
    precision: Any


class Interval:
    """Loads a row of the table, and evaluates the model on it."""

    def __init__(self, kernel: Kernel, dynamics: Dynamics, lane: Value) -> None:
        fields, columns = kernel.fields, Columns.of(dynamics)
        self.kernel, self.dynamics, self.lane = kernel, dynamics, lane
        blank = fields.table.shape[0] - 1
        row = select(
            kernel.record < fields.length[lane], fields.first_row[lane] + kernel.record, blank
        )
        offsets = row * fields.table.shape[1]

        def read(first: int, count: int) -> Vector:
            return [fields.table.gather((0, first + i), offsets) for i in range(count)]

        self.begin, self.gap, self.time = read(columns.begin, 3)
        self.covariates_before = read(columns.interval_covariates, dynamics.covariates)
        self.covariates = read(columns.covariates, dynamics.covariates)
        self.infusion = read(columns.infusion, dynamics.states)
        self.bolus = read(columns.bolus, dynamics.states)
        self.observed = read(columns.observed, dynamics.channels)
        self.censored = read(columns.censored, dynamics.channels)
        self.params = [fields.params[i, lane] for i in range(dynamics.params)]
        self.step = self.gap / fields.substeps.to_float()
        self.root_step = sqrt(self.step)
        self.moves = self.gap > 0.0
        #: 1, or 0 at the first record, before which no subject has an interval.
        self.has_previous = Value(kernel, kernel.builder.zext((kernel.record > 0).ir, WORD))
        self.substeps = self.has_previous * fields.substeps

    def _between(self, state: Vector, substep: Value | int) -> Inputs:
        steps = substep.to_float() if isinstance(substep, Value) else substep
        time = self.begin + self.step * steps
        return Inputs(state, [time], self.params, self.covariates_before)

    def _at_record(self, state: Vector) -> Inputs:
        known = self.params, self.covariates, self.observed, self.censored
        return Inputs(state, [self.time], *known)

    def coefficients(self, state: Vector, substep: Value | int) -> tuple[Vector, Matrix]:
        """Return the drift, with infusions, and the diffusion."""
        outputs = self.dynamics.sde.run(self._between(state, substep))
        drift, diffusion = self.dynamics.split(outputs)
        return mx.add(drift, self.infusion), diffusion

    def jacobian(self, state: Vector, substep: Value) -> Matrix:
        """Return the derivative of an Euler step's mean with respect to the state."""
        outputs = self.dynamics.sde.linearise(self._between(state, substep))
        slopes = [output.slopes for output in outputs[: len(state)]]
        return mx.add_matrices(mx.diagonal(len(state), 1.0), slopes, self.step)

    def if_moved(self, moved: Vector, unmoved: Vector) -> Vector:
        """Keep the old values in lanes whose interval is empty."""
        return mx.where(self.moves, moved, unmoved)

    def log_densities(self, state: Vector) -> Vector:
        """Return each channel's log density, which is zero for a missing value."""
        densities = self.dynamics.log_density.run(self._at_record(state))
        return [select(y.equals(y), p, 0.0) for y, p in zip(self.observed, densities, strict=True)]

    def linearised_densities(self, state: Vector) -> list[Dual]:
        """Return each channel's log density with its slopes; a missing value's may be anything."""
        return self.dynamics.log_density.linearise(self._at_record(state))

    def measurements(self, state: Vector) -> list[Measurement]:
        """Linearise each channel. One that is missing or has no Gaussian form says nothing."""
        outputs = self.dynamics.gaussian.linearise(self._at_record(state))
        measurements = []
        for y, residual, variance in zip(self.observed, outputs[::3], outputs[1::3], strict=True):
            usable = y.equals(y) & (variance.value > 0.0) & (variance.value < math.inf)
            usable &= is_finite(residual.value + sum(residual.slopes))
            gradient = [
                -s if isinstance(s, float) else select(usable, -s, 0.0) for s in residual.slopes
            ]
            precision = 1.0 / select(usable, variance.value, math.inf)
            measurements.append(
                Measurement(select(usable, residual.value, 0.0), gradient, precision)
            )
        return measurements

    def information(
        self, state: Vector, trusts: Vector, prior: Information | None = None
    ) -> Information:
        """Add to `prior` what each channel, as far as it is trusted, says of deviations."""
        curvature, slope = prior or (mx.diagonal(len(state), 0.0), [0.0] * len(state))
        for trust, measurement in zip(trusts, self.measurements(state), strict=True):
            residual, gradient, precision = measurement
            curvature = mx.add_matrices(curvature, mx.outer(gradient), trust * precision)
            slope = mx.add(slope, gradient, trust * precision * residual)
        return Information(curvature, slope)
