"""Steps that are not normal, for states whose noise or range says so.

A scheme gives a step's mean and covariance. Where a state's noise depends on the state, the true
step is skewed, and may have to stay on one side of zero. A *shape* maps that component's normal
deviation to one with the same mean and variance, and with the right skewness and range:

- ``skewed``: a shifted log-normal, which is exact for noise in proportion to the state;
- ``root``: Andersen's (2008) quadratic-exponential law, for noise that vanishes as a square root;
- ``clipped``: the same state where its noise is shared with others. It is normal, cut off at zero;
- ``integral``: a log-normal increment, for the integral of a rate that keeps its sign.
"""

import math
from functools import reduce
from typing import Any

from pymc_sdemem.native import matrices as mx
from pymc_sdemem.native.matrices import Matrix, Vector
from pymc_sdemem.native.scalar_math import apply_scalar
from pymc_sdemem.native.simd import select
from pymc_sdemem.native.vector_math import absolute, exp, log, log1p, maximum, minimum, sqrt
from pymc_sdemem.sde.dynamics import Shape
from pymc_sdemem.sde.interval import Interval

#: A step is normal if its standard deviation is less than this share of its distance from its end.
NEGLIGIBLE = 1e-6
#: Beyond this square of that share, a root's law has an atom at its end (Andersen's choice).
CRITICAL = 1.5
#: A proposal aims no nearer to an end than this share of the mean's distance from it.
NEAREST = 1e-4
#: A rate keeps its sign if it does so within this many of a step's standard deviations.
REACH = 5.0


class _Skewed:
    """A law that ends at `distance` below its mean, or above it if that is negative.

    Its *ratio* is the distance of a value from that end, over the mean's.
    """

    def __init__(self, spread: Any, distance: Any) -> None:
        self.spread, self.distance = spread, distance
        self.is_normal = ~(absolute(spread / distance) > NEGLIGIBLE)
        self.variation = minimum((spread / distance) * (spread / distance), 1e200)
        self.sign = select(distance < 0.0, -1.0, 1.0)

    def ratio(self, normal: Any) -> Any:
        """Map a standard normal to the ratio."""
        raise NotImplementedError

    def inverse(self, ratio: Any) -> tuple[Any, Any]:
        """Return the normal that gives a ratio, and the derivative of `ratio` there."""
        raise NotImplementedError

    def deviation(self, linear: Any) -> Any:
        """Map a normal deviation from the mean to this law's."""
        ratio = self.ratio(self.sign * linear / self.spread)
        return select(self.is_normal, linear, self.distance * (ratio - 1.0))

    def tangent(self, aim: Any) -> tuple[Any, Any]:
        """Return the offset and the slope of `deviation`, where its value is `aim`."""
        ratio = maximum(1.0 + aim / self.distance, NEAREST)
        normal, slope = self.inverse(ratio)
        offset = self.distance * (ratio - 1.0 - slope * normal)
        is_usable = ~self.is_normal & (absolute(offset) < math.inf)
        slope = absolute(self.distance) * slope / self.spread
        return select(is_usable, offset, 0.0), select(is_usable, slope, 1.0)


class _LogNormal(_Skewed):
    def __init__(self, spread: Any, distance: Any) -> None:
        super().__init__(spread, distance)
        self.scale = sqrt(log1p(self.variation))

    def ratio(self, normal: Any) -> Any:
        return exp(self.scale * (normal - 0.5 * self.scale))

    def inverse(self, ratio: Any) -> tuple[Any, Any]:
        return log(ratio) / self.scale + 0.5 * self.scale, ratio * self.scale


class _QuadraticExponential(_Skewed):
    def __init__(self, spread: Any, distance: Any) -> None:
        super().__init__(spread, distance)
        variation = minimum(self.variation, CRITICAL)
        self.rate = sqrt(variation / (2.0 - variation + sqrt(4.0 - 2.0 * variation)))
        self.total = 1.0 + self.rate * self.rate

    def ratio(self, normal: Any) -> Any:
        root, mean = 1.0 + self.rate * normal, 0.5 * (1.0 + self.variation)
        above = 0.5 * apply_scalar("erfc", normal * math.sqrt(0.5))
        exponential = mean * maximum(-log(mean * above), 0.0)
        return select(self.variation > CRITICAL, exponential, root * root / self.total)

    def inverse(self, ratio: Any) -> tuple[Any, Any]:
        """Invert the quadratic law, which near the other one is close enough for a proposal."""
        root = sqrt(ratio * self.total)
        return (root - 1.0) / self.rate, 2.0 * self.rate * root / self.total


def ends_of(interval: Interval, shape: Shape, state: Vector, elapsed: Any) -> Vector:
    """Return the ends of a component's range, which are infinite if it is beyond them."""
    assert shape.program
    lower, upper = interval.evaluate(shape.program, state, elapsed)
    own = state[shape.state]
    return [select(own < lower, -math.inf, lower), select(own > upper, math.inf, upper)]


class Shaped:
    """One step's shapes. It leads from `start`, and ends some time into the interval."""

    def __init__(
        self, interval: Interval, start: Vector, mean: Vector, covariance: Matrix, elapsed: Any
    ) -> None:
        self.mean, self.ends, self.laws = list(mean), dict[int, Vector](), dict[int, _Skewed]()
        spreads = [sqrt(maximum(interval.lanes(x), 0.0)) for x in mx.diagonal_of(covariance)]
        for shape in interval.dynamics.shapes:
            i, spread = shape.state, spreads[shape.state]
            if shape.kind == "skewed":
                assert shape.program
                (variance,) = shape.program.linearise(interval.between(mean, elapsed))
                slope = interval.lanes(variance.slopes[i])
                self.laws[i] = _LogNormal(spread, 2.0 * variance.value / slope)
            elif shape.kind != "integral":
                self.ends[i] = lower, upper = ends_of(interval, shape, start, elapsed)
                self.mean[i] = own = minimum(maximum(mean[i], lower), upper)
                if shape.kind == "root":
                    distance = 1.0 / (1.0 / (own - lower) - 1.0 / (upper - own))
                    self.laws[i] = _QuadraticExponential(spread, distance)
        reached = [interval.confined(self.end([x * s for s in spreads])) for x in (-REACH, REACH)]
        for i in (each.state for each in interval.dynamics.shapes if each.kind == "integral"):
            rates = [interval.coefficients(x, elapsed).drift[i] for x in (start, *reached)]
            low, high = (interval.lanes(reduce(pick, rates)) for pick in (minimum, maximum))
            rises, falls = (low >= 0.0) & (high > 0.0), (high <= 0.0) & (low < 0.0)
            own = select(rises, maximum(mean[i], start[i]), mean[i])
            self.mean[i] = select(falls, minimum(mean[i], start[i]), own)
            distance = select(rises | falls, self.mean[i] - start[i], math.inf)
            self.laws[i] = _LogNormal(spreads[i], distance)

    def end(self, deviation: Vector) -> Vector:
        """Return the state, given the deviation that a normal step would have."""
        shaped = [
            self.laws[i].deviation(x) if i in self.laws else x for i, x in enumerate(deviation)
        ]
        state = mx.add(self.mean, shaped)
        for i, (lower, upper) in self.ends.items():
            state[i] = minimum(maximum(state[i], lower), upper)
        return state

    def tangent(self, aim: Vector) -> tuple[Vector, Vector]:
        """Return the offset and the slope of each component's map, where that reaches `aim`."""
        pairs = [
            self.laws[i].tangent(x) if i in self.laws else (0.0, 1.0) for i, x in enumerate(aim)
        ]
        return [offset for offset, _ in pairs], [slope for _, slope in pairs]
