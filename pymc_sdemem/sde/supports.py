"""Reading from an SDE which values each state can take, and so which shape its steps should have.

The formulas are evaluated at a few points to propose a shape; see `shapes`. A wrong proposal costs
steps but not accuracy, since every shape has the step's mean and variance, and an end of a state's
range is confirmed in each step that uses it.
"""

import math
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from pymc_sdemem.sde.dynamics import Dynamics, Shape, states_read
from pymc_sdemem.sde.program import LEAVES, Inputs, Program
from pymc_sdemem.sde.rewriting import Writer, dependents

#: A clip that is this near to a whole number only guards a root, and stands for that number.
GUARD = 1e-6
#: At most so many of a formula's constants and parameters are tried as ends.
MOST_CANDIDATES = 30


def _variance(dynamics: Dynamics, i: int) -> Program:
    """Return the program of a component's variance for a unit of time, without its guards."""
    writer = Writer()

    def unguarded(name: Any, *operands: int) -> int:
        numbers: list[Any] = list(operands)
        for j, value in enumerate(map(writer.constant, operands)):
            is_clip = name in ("maximum", "minimum", "less", "less_equal", "switch")
            if is_clip and value and math.isfinite(value) and abs(value - round(value)) <= GUARD:
                numbers[j] = float(round(value))
        return writer(name, *numbers)

    row = dynamics.split(writer.outputs(dynamics.sde, rule=unguarded))[1][i]
    terms = [row[i]] if dynamics.has_covariance else [writer("multiply", x, x) for x in row]
    return writer.program([reduce(partial(writer, "add"), terms)])


def _probes(dynamics: Dynamics, count: int) -> list[Inputs]:
    """Make inputs at which most formulas are defined: small positive states, and larger rates."""
    draw, sizes = np.random.default_rng(0).uniform, (1, dynamics.params, dynamics.covariates)
    return [
        Inputs(
            draw(0.1, 0.2, dynamics.states).tolist(), *(draw(0.6, 0.9, n).tolist() for n in sizes)
        )
        for _ in range(count)
    ]


def _vanishes(variance: Program, i: int, inputs: Inputs, end: float, inward: float) -> bool:
    """Tell whether a variance rises from zero at an end faster than a square does."""

    def at(distance: float) -> float:
        state = [*inputs.state[:i], end + inward * distance, *inputs.state[i + 1 :]]
        return float(variance.run(inputs._replace(state=state))[0])

    return math.isfinite(end) and at(0.0) == 0 and 0 < at(2e-5) < 3.9 * at(1e-5)


def _ends(dynamics: Dynamics, i: int) -> Program | None:
    """Find where a component's noise vanishes as a square root does.

    The program gives the lower and the upper end. Where at its inputs the noise does not vanish at
    an end, or the drift leads out through it, that end is infinite.
    """
    variance, writer, probes = _variance(dynamics, i), Writer(), _probes(dynamics, 3)
    numbers, fields = writer.copy(variance), ("state", "time")
    varies = np.any([dependents(variance, field) for field in fields], 0)
    fixed = [
        numbers[j]
        for name, *operands in variance.instructions
        if name in ("add", "subtract", "divide", "maximum", "minimum")
        for j in operands
        if not varies[j]
    ]
    fixed = list(dict.fromkeys(fixed))[:MOST_CANDIDATES]
    candidates = [writer("constant", 0.0), *fixed, *(writer("subtract", 0.0, x) for x in fixed)]
    values = np.array([writer.program(candidates).run(each) for each in probes]).T.tolist()
    ends, taken = [], None
    for inward in 1.0, -1.0:
        end = writer("constant", -inward * math.inf)
        for number, own in zip(candidates, values, strict=True):
            pairs = zip(probes, own, strict=True)
            if own != taken and all(_vanishes(variance, i, *pair, inward) for pair in pairs):
                (noise,) = writer.outputs(variance, {i: number})
                (drift,) = writer.outputs(dynamics.sde.output(i), {i: number})
                leaks = writer("less", writer("multiply", drift, inward), 0.0)
                is_open = writer("maximum", leaks, writer("less", 0.0, noise))
                end, taken = writer("switch", is_open, end, number), own
                break
        ends.append(end)
    return writer.program(ends) if taken else None


def _shares_noise(dynamics: Dynamics, i: int) -> bool:
    """Tell whether a component's noise also moves another, as a reaction's does.

    To shape such a component alone would break any law of conservation between the two.
    """
    _, rows = dynamics.split(list(range(len(dynamics.sde.outputs))))
    is_there = ~np.array([[dynamics.sde.is_zero(x) for x in row] for row in rows])
    linked = is_there[i] if dynamics.has_covariance else is_there @ is_there[i]
    reads = states_read(dynamics.sde, dynamics.states)[:, i]
    own = [rows[j][j] if dynamics.has_covariance else rows[j] for j in np.flatnonzero(linked)]
    return sum(bool(np.any(reads[each])) for each in own) > 1


def _has_one_sign(dynamics: Dynamics, i: int) -> bool:
    """Tell whether a component's drift seems to keep its sign, whatever the state."""
    signed = [
        j
        for j in dynamics.states_with_own_noise()
        if j not in _variance(dynamics, j).reads("state")
        and j not in (each.state for each in dynamics.boundaries)
    ]
    rng, drift, (inputs,) = np.random.default_rng(0), dynamics.sde.output(i), _probes(dynamics, 1)
    states = np.exp(rng.normal(0, 3, (60, dynamics.states)))
    states[:, signed] *= rng.choice([-1, 1], (len(states), len(signed)))
    values = np.array([drift.run(inputs._replace(state=each))[0] for each in states.tolist()])
    return not ((values > 0).any() and (values < 0).any())


def _shape(dynamics: Dynamics, i: int) -> Shape | None:
    if i not in dynamics.states_with_own_noise():
        is_integral = i not in dynamics.sde.output(i).reads("state")
        return Shape(i, "integral") if is_integral and _has_one_sign(dynamics, i) else None
    if i not in (variance := _variance(dynamics, i)).reads("state"):
        return None
    is_shared, ends = _shares_noise(dynamics, i), _ends(dynamics, i)
    if ends:
        return Shape(i, "clipped" if is_shared else "root", ends)
    return None if is_shared else Shape(i, "skewed", variance)


def _counts(dynamics: Dynamics) -> list[int]:
    """List the components below whose zero a covariance is invalid, as a reaction's is."""
    if not dynamics.has_covariance:
        return []
    (inputs,) = _probes(dynamics, 1)

    def is_valid(i: int, value: float) -> bool:
        state = [*inputs.state[:i], value, *inputs.state[i + 1 :]]
        matrix = np.array(dynamics.split(dynamics.sde.run(inputs._replace(state=state)))[1])
        return bool(
            np.isfinite(matrix).all()
            and np.linalg.eigvalsh(matrix)[0] >= -1e-12 * abs(matrix).max()
        )

    return [i for i in range(dynamics.states) if is_valid(i, 1e-3) and not is_valid(i, -1e-3)]


def _defined_everywhere(dynamics: Dynamics) -> Program:
    """Continue the SDE beyond its states' range, where a solver may look although no path goes.

    A root of the state is zero where it would be undefined. Beyond a boundary the SDE is as at it,
    and so is a covariance below a count's zero.
    """
    writer = Writer()
    reads_state: list[bool] = []

    def total(name: Any, *operands: int) -> int:
        for own, *used in writer.instructions[len(reads_state) :]:
            reads_state.append(
                own == "state" if own in LEAVES else any(reads_state[j] for j in used)
            )
        if name not in ("sqrt", "power") or not reads_state[operands[0]]:
            return writer(name, *operands)
        base, power = writer("maximum", operands[0], 0.0), writer.constant(operands[-1])
        if name == "power" and power is None:
            is_whole = writer("equal", operands[1], writer("floor", operands[1]))
            base = writer("switch", is_whole, operands[0], base)
        elif name == "power" and power is not None and power.is_integer():
            base = operands[0]
        return writer(name, base, *operands[1:])

    state = {}
    for each in dynamics.boundaries:
        lower, upper = writer.outputs(each.limits)
        above = writer("maximum", writer("state", each.state), lower)
        state[each.state] = writer("minimum", above, upper)
    counts = {
        i: writer("maximum", state.get(i, writer("state", i)), 0.0) for i in _counts(dynamics)
    }
    drift = writer.outputs(dynamics.sde, state, total)[: dynamics.states]
    noise = writer.outputs(dynamics.sde, state | counts, total)[dynamics.states :]
    return writer.program([*drift, *noise])


def with_shapes(dynamics: Dynamics) -> Dynamics:
    """Give a model the shapes of its steps, and a formula that is defined beyond their range."""
    if dynamics.has_linear_sde:
        return dynamics
    shapes = filter(None, (_shape(dynamics, i) for i in dynamics.noisy_states()))
    return replace(dynamics, sde=_defined_everywhere(dynamics), shapes=tuple(shapes))


def switched_off(dynamics: Dynamics) -> list[int]:
    """List the components whose noise jumps to zero as they pass a threshold."""
    found, (inputs,) = [], _probes(dynamics, 1)
    for i in dynamics.states_with_own_noise():
        variance = _variance(dynamics, i)
        if i in (each.state for each in dynamics.boundaries) or i not in variance.reads("state"):
            continue

        def at(value: float, i: int = i, variance: Program = variance) -> float:
            state = [*inputs.state[:i], value, *inputs.state[i + 1 :]]
            return float(variance.run(inputs._replace(state=state))[0])

        points = [0.0, *(sign * 10.0**power for power in range(-12, 13) for sign in (1, -1))]
        off, on = (
            [x for x in points if test(at(x))] for test in (lambda v: v == 0, lambda v: v > 0)
        )
        if off and on:
            silent, noisy = min(((a, b) for a in off for b in on), key=lambda x: abs(x[0] - x[1]))
            distance = noisy - silent
            for _ in range(60):
                middle = (silent + noisy) / 2
                silent, noisy = (silent, middle) if at(middle) > 0 else (middle, noisy)
            found += [i] * (at(noisy) > 0.5 * at(noisy + 1e-3 * distance))
    return found
