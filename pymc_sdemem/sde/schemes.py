"""How the state crosses an interval: by Euler, exactly, or by local linearisation.

In each scheme a step is ``mean + noise @ w`` with standard normal ``w``, which is all that the
filter, the guide and the smoother need to know.
"""

from typing import Any, NamedTuple

from pymc_sdemem.data.doses import ADDS, REPLACES
from pymc_sdemem.native import matrices as mx
from pymc_sdemem.native.matrices import Matrix, Vector
from pymc_sdemem.native.packing import where
from pymc_sdemem.native.simd import Value, select
from pymc_sdemem.native.vector_math import is_finite, maximum, sqrt
from pymc_sdemem.sde.coefficients import Coefficients
from pymc_sdemem.sde.dosing.steady_state import steady_law, steady_response
from pymc_sdemem.sde.exponential import PRECISE, ROUGH, Transition, exact_transition
from pymc_sdemem.sde.interval import Interval
from pymc_sdemem.sde.pieces import LinearisedStep, StepLayout, cross


class Step(NamedTuple):
    """One step from a given state."""

    number: Value
    start: Vector
    mean: Vector
    noise: Matrix
    jacobian: Matrix = ()  # left out by Euler's scheme


class Scheme:
    """A scheme over one interval. Times count from the start of that."""

    def __init__(self, interval: Interval) -> None:
        self.interval = interval

    def _with_added_noise(self, covariance: Matrix) -> Matrix:
        added = self.interval.added_noise
        return covariance if added is None else mx.add_matrices(covariance, added)

    def over(self, state: Vector, elapsed: Any, length: Any) -> LinearisedStep:
        """Describe a step of any length."""
        raise NotImplementedError

    def linearised(self, state: Vector, number: Value) -> LinearisedStep:
        """Describe a step of the grid."""
        elapsed = self.interval.elapsed(number)
        return self.over(state, elapsed, self.interval.elapsed(number + 1) - elapsed)

    def step(self, state: Vector, number: Value) -> Step:
        """Take a step of the grid."""
        mean, covariance, jacobian = self.linearised(state, number)
        noise = mx.root(covariance, self.interval.dynamics.noisy_states())
        return Step(number, state, mean, noise, jacobian)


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
        covariance = mx.scaled(self._with_added_noise(covariance), length)
        return LinearisedStep(mx.add(state, here.drift, length), covariance, jacobian)

    def linearised(self, state: Vector, number: Value) -> LinearisedStep:
        """Describe a step of the grid."""
        return self.over(state, self.interval.elapsed(number), self.interval.elapsed(1))

    def step(self, state: Vector, number: Value) -> Step:
        """Take a step, with the SDE's own noises."""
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
        return _from_state(self._transition, state)


class LinearisedScheme(Scheme):
    """Local linearisation (Ozaki, 1992; Shoji and Ozaki, 1998), about the middle of the step.

    The SDE is replaced by a linear one, which is solved exactly. The step is therefore stable
    however stiff the drift, and its mean and covariance are right to second order.
    """

    def over(self, state: Vector, elapsed: Any, length: Any) -> LinearisedStep:
        """Solve the linear SDE."""
        return self.solve(self.rates(state, elapsed, length), state, length)

    def solve(self, rates: Transition, state: Vector, length: Any) -> LinearisedStep:
        """Solve a linear SDE, to a precision that suits an approximation."""
        return _from_state(exact_transition(self.interval.dynamics, rates, length, ROUGH), state)

    def rates(self, state: Vector, elapsed: Any, length: Any) -> Transition:
        """Return the linear SDE that stands for the true one over a step."""
        half = 0.5 * length
        middle = self._predict(state, elapsed + half, half)
        slopes = self._slopes(middle, elapsed + half)
        drift, covariance = self._average(middle, slopes, elapsed + half, half)
        covariance = self._with_added_noise(covariance)
        return Transition(slopes, mx.add(drift, mx.apply(slopes, middle), -1.0), covariance)

    def _slopes(self, state: Vector, elapsed: Any) -> Matrix:
        return _finite(self.interval.drift_slopes(state, elapsed))

    def _predict(self, state: Vector, elapsed: Any, length: Any) -> Vector:
        """Take an Euler step that is implicit in everything but a state's own growth."""
        system = mx.scaled(self._slopes(state, elapsed), -length)
        system = mx.with_diagonal(system, [1.0 + maximum(x, 0.0) for x in mx.diagonal_of(system)])
        (rate,) = mx.solve(system, mx.transpose([self.interval.coefficients(state, elapsed).drift]))
        return mx.add(state, [row[0] for row in rate], length)

    def _average(
        self, middle: Vector, slopes: Matrix, elapsed: Any, half: Any
    ) -> tuple[Vector, Matrix]:
        """Average the coefficients over the spread that noise has caused by the middle.

        That supplies the second derivatives of Ito's lemma. They are left out if the spread reaches
        states at which the SDE is undefined.
        """
        interval, d = self.interval, len(middle)
        here = interval.coefficients(middle, elapsed)
        covariance = mx.scaled(here.covariance, here.validity)
        if interval.dynamics.has_linear_sde:
            return here.drift, covariance
        places = [] if interval.dynamics.has_additive_noise else _varying(covariance)
        centre = [*here.drift, *(covariance[i][j] for i, j in places)]
        # A state that is pulled back spreads no further than its stationary distribution.
        spread = [sqrt(half / (1.0 + 2.0 * half * maximum(-slopes[i][i], 0.0))) for i in range(d)]

        def listed(there: Coefficients) -> Vector:
            own = there.covariance if places else ()
            return [*there.drift, *(own[i][j] for i, j in places)]

        def bend_along(column: Vector) -> Vector:
            offset = [a * b for a, b in zip(spread, column, strict=True)]
            above, below = (
                listed(interval.coefficients(mx.add(middle, offset, sign), elapsed))
                for sign in (1.0, -1.0)
            )
            return [0.5 * (a + b) - c for a, b, c in zip(above, below, centre, strict=True)]

        bend = mx.add_over_columns(interval.kernel, here.diffusion, bend_along, len(centre))
        averaged, is_sound = mx.add(centre, bend), is_finite(sum(bend))
        for (i, j), entry in zip(places, averaged[d:], strict=True):
            is_sound = is_sound & (entry >= 0.0) if i == j else is_sound
        averaged = where(is_sound, averaged, centre)
        changed = dict(zip(places, averaged[d:], strict=True))
        return averaged[:d], mx.symmetric(d, lambda i, j: changed.get((i, j), covariance[i][j]))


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
        if interval.dynamics.scheme == "linearised":
            return LinearisedScheme(interval).over(so_far.mean, elapsed, length)
        step = EulerScheme(interval).over(so_far.mean, elapsed, length)
        return step._replace(jacobian=_finite(step.jacobian))

    def over(self, state: Vector, elapsed: Any, length: Any) -> LinearisedStep:
        """Join the pieces."""
        interval, step = self.interval, LinearisedStep.still(state)
        if self.steady:
            layout, is_first = StepLayout(interval.dynamics), interval.replaces & (elapsed <= 0.0)
            step = layout.unpack(iter(where(is_first, *map(layout.pack, (self.steady, step)))))
        return cross(interval, self._solve, step, elapsed, elapsed + length)


def _finite(slopes: Matrix) -> Matrix:
    """Any slopes give a consistent step, so infinite ones (a root at zero) are dropped."""
    return [[select(is_finite(entry), entry, 0.0) for entry in row] for row in slopes]


def _varying(covariance: Matrix) -> list[tuple[int, int]]:
    lower = [(i, j) for i in range(len(covariance)) for j in range(i + 1)]
    return [(i, j) for i, j in lower if isinstance(covariance[i][j], Value)]


def _from_state(transition: Transition, state: Vector) -> LinearisedStep:
    matrix, shift, covariance = transition
    return LinearisedStep(mx.add(mx.apply(matrix, state), shift), covariance, matrix)


def scheme_for(
    interval: Interval, is_surrogate: bool = False, takes_first_step: Any = True
) -> Scheme:
    """Set up the model's scheme over an interval. A surrogate makes do with fewer digits."""
    terms = ROUGH if is_surrogate else PRECISE
    if interval.dynamics.scheduled:
        return SplitScheme(interval, terms, takes_first_step)
    if interval.dynamics.scheme == "exact":
        return ExactScheme(interval, terms, interval.gap)
    kind = EulerScheme if interval.dynamics.scheme == "euler" else LinearisedScheme
    return kind(interval)
