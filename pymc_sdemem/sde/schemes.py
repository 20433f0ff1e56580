"""How the state crosses an interval: by Euler, exactly, or with error control.

In each scheme a step is a function of standard normals ``w``. It is ``mean + noise @ w``, unless
`shapes` or `boundaries` bend it. That is all that the filter and the smoother need to know. The
guide goes by the mean and the covariance.
"""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

from pymc_sdemem.data.doses import ADDS, REPLACES
from pymc_sdemem.native import matrices as mx
from pymc_sdemem.native.matrices import Matrix, Vector
from pymc_sdemem.native.packing import where
from pymc_sdemem.native.simd import Value
from pymc_sdemem.native.vector_math import sqrt
from pymc_sdemem.sde.boundaries import bounded
from pymc_sdemem.sde.dosing.steady_state import steady_law, steady_response
from pymc_sdemem.sde.dynamics import Dynamics
from pymc_sdemem.sde.exponential import PRECISE, ROUGH, Transition, exact_transition
from pymc_sdemem.sde.grid import SchemeName
from pymc_sdemem.sde.interval import Interval, finite
from pymc_sdemem.sde.linearisation import linearise, solve_moments
from pymc_sdemem.sde.logarithms import in_logarithms
from pymc_sdemem.sde.pieces import LinearisedStep, StepLayout, cross
from pymc_sdemem.sde.rosenbrock import solve_ode
from pymc_sdemem.sde.shapes import Shaped
from pymc_sdemem.sde.supports import with_shapes


class Step(NamedTuple):
    """One step from a given state."""

    number: Value
    start: Vector
    mean: Vector
    noise: Matrix
    times: tuple[Any, Any] = (0.0, 0.0)
    interval: Interval | None = None  # from here on, left out by Euler's own steps
    shaped: Shaped | None = None

    @classmethod
    def of(
        cls,
        interval: Interval,
        number: Value,
        start: Vector,
        moments: LinearisedStep,
        times: tuple[Any, Any],
    ) -> "Step":
        """Make the step that has some moments, between two times in the interval."""
        mean, covariance, _ = moments
        noise = mx.root(covariance, interval.dynamics.noisy_states())
        shaped = (
            Shaped(interval, start, mean, covariance, times[1])
            if interval.dynamics.shapes
            else None
        )
        return cls(number, start, mean, noise, times, interval, shaped)

    def end(self, normals: Vector) -> Vector:
        """Return the state to which some standard normals lead."""
        count = len(self.noise[0])
        deviation = mx.apply(self.noise, normals[:count])
        state = self.shaped.end(deviation) if self.shaped else mx.add(self.mean, deviation)
        if not (self.interval and self.interval.limits):
            return state
        ends = self.shaped.ends if self.shaped else {}
        return bounded(self.interval, (self.start, state), self.times, normals[count:], ends)


class Scheme:
    """A scheme over one interval. Times count from the start of that."""

    def __init__(self, interval: Interval) -> None:
        self.interval = interval

    def over(self, state: Vector, elapsed: Any, length: Any) -> LinearisedStep:
        """Describe a step of any length."""
        raise NotImplementedError

    def linearised(self, state: Vector, number: Value) -> LinearisedStep:
        """Describe a step of the grid."""
        elapsed = self.interval.elapsed(number)
        return self.over(state, elapsed, self.interval.elapsed(number + 1) - elapsed)

    def step(self, state: Vector, number: Value) -> Step:
        """Take a step of the grid."""
        scheme = copy.copy(self)
        scheme.interval = interval = self.interval.holding(state)
        moments = scheme.linearised(state, number)
        return Step.of(
            interval,
            number,
            state,
            moments,
            (interval.elapsed(number), interval.elapsed(number + 1)),
        )


class EulerScheme(Scheme):
    """The Euler-Maruyama chain, whose steps are equal."""

    def over(self, state: Vector, elapsed: Any, length: Any) -> LinearisedStep:
        """Hold the coefficients at their first values."""
        here = self.interval.coefficients(state, elapsed)
        slopes = self.interval.drift_slopes(state, elapsed)
        jacobian = mx.add_matrices(mx.diagonal(len(state), 1.0), slopes, length)
        if self.interval.dynamics.has_covariance:  # Its factor has no slope where the rank changes.
            covariance = mx.scaled(here.covariance, here.validity)
        else:
            covariance = mx.gram(here.diffusion)
        covariance = mx.scaled(self.interval.with_added_noise(covariance), length)
        return LinearisedStep(mx.add(state, here.drift, length), covariance, jacobian)

    def linearised(self, state: Vector, number: Value) -> LinearisedStep:
        """Describe a step of the grid."""
        return self.over(state, self.interval.elapsed(number), self.interval.elapsed(1))

    def step(self, state: Vector, number: Value) -> Step:
        """Take a step, with the SDE's own noises."""
        if not self.interval.dynamics.has_plain_steps:
            return super().step(state, number)
        here = self.interval.coefficients(state, self.interval.elapsed(number))
        length = self.interval.elapsed(1)
        noise = mx.scaled(here.diffusion, sqrt(length))
        return Step(number, state, mx.add(state, here.drift, length), noise)


class ExactScheme(Scheme):
    """The one step of a linear SDE, whose transition is the same for every state."""

    def __init__(self, interval: Interval, terms: int, length: Any) -> None:
        super().__init__(interval)
        origin: Vector = [0.0] * interval.dynamics.states
        here = interval.coefficients(origin, 0.0)
        covariance = mx.scaled(here.covariance, here.validity)
        rates = Transition(interval.drift_slopes(origin, 0.0), here.drift, covariance)
        self._transition = exact_transition(interval.dynamics, rates, length, terms)

    def over(self, state: Vector, elapsed: Any, length: Any) -> LinearisedStep:
        """Describe the step over the whole interval, which is the only one."""
        return LinearisedStep.of(self._transition, state)


class AdaptiveScheme(Scheme):
    """Steps whose mean and covariance are found with error control, in as many pieces as needed.

    The grid's steps then only have to be short enough to have nearly the shape that they are given.
    """

    def over(self, state: Vector, elapsed: Any, length: Any) -> LinearisedStep:
        """Solve the ODE, or the equations of the moments."""
        if not self.interval.dynamics.is_ode:
            return solve_moments(self.interval, state, elapsed, length)
        zeros = mx.diagonal(len(state), 0.0)
        return LinearisedStep(solve_ode(self.interval, state, elapsed, length), zeros, zeros)


class LinearisedScheme(Scheme):
    """Normal steps of one piece each. Only fits that were stored with such a grid use them."""

    def over(self, state: Vector, elapsed: Any, length: Any) -> LinearisedStep:
        """Solve the linear SDE."""
        return linearise(self.interval, state, elapsed, length).step


SCHEMES = {"euler": EulerScheme, "adaptive": AdaptiveScheme, "linearised": LinearisedScheme}


class SplitScheme(Scheme):
    """Any of the other schemes, with steps that scheduled doses cut into `pieces`.

    Over the period that leads to a steady state, the first step starts from that state's law. What
    a steady state adds to the state joins the interval's bolus.
    """

    def __init__(self, interval: Interval, terms: int, takes_first_step: Any) -> None:
        super().__init__(interval)
        self._terms, kinds = terms, interval.dynamics.steady_states
        self.steady: LinearisedStep | None = None
        if REPLACES in kinds:
            self.steady = steady_law(interval, self._solve, interval.replaces & takes_first_step)
        if ADDS in kinds:
            added = steady_response(interval, self._solve, interval.adds)
            interval.bolus = mx.add(interval.bolus, added)

    def _solve(
        self, interval: Interval, so_far: LinearisedStep, elapsed: Any, length: Any
    ) -> LinearisedStep:
        if interval.dynamics.scheme == "exact":
            return ExactScheme(interval, self._terms, length).over(so_far.mean, elapsed, length)
        step = SCHEMES[interval.dynamics.scheme](interval).over(so_far.mean, elapsed, length)
        is_euler = interval.dynamics.scheme == "euler"
        return step._replace(jacobian=finite(step.jacobian)) if is_euler else step

    def over(self, state: Vector, elapsed: Any, length: Any) -> LinearisedStep:
        """Join the pieces."""
        interval, step = self.interval, LinearisedStep.still(state)
        if self.steady:
            layout, is_first = StepLayout(interval.dynamics), interval.replaces & (elapsed <= 0.0)
            step = layout.unpack(iter(where(is_first, *map(layout.pack, (self.steady, step)))))
        return cross(interval, self._solve, step, elapsed, elapsed + length)


def scheme_for(
    interval: Interval, is_surrogate: bool = False, takes_first_step: Any = True
) -> Scheme:
    """Set up the model's scheme over an interval. A surrogate makes do with fewer digits."""
    terms = ROUGH if is_surrogate else PRECISE
    if interval.dynamics.scheduled:
        return SplitScheme(interval, terms, takes_first_step)
    if interval.dynamics.scheme == "exact":
        return ExactScheme(interval, terms, interval.gap)
    return SCHEMES[interval.dynamics.scheme](interval)


def on_scheme(dynamics: Dynamics, scheme: SchemeName, is_ragged: bool) -> Dynamics:
    """Give a model a scheme, and the coordinates and shapes that suit it."""
    own = replace(dynamics.written or dynamics, scheme=scheme, is_ragged=is_ragged)
    changed = in_logarithms(own) if scheme in ("exact", "adaptive") else own
    changed = with_shapes(changed) if scheme == "adaptive" else changed
    return own if changed is own else replace(changed, written=own)
