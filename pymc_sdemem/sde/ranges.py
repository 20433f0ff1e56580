"""Bounding a program over a range of its inputs, so that no pulse or wall lies unseen.

A solver looks at the SDE at a few points, and can step over a narrow feature between them. Interval
arithmetic cannot: it bounds every instruction over the whole range. Something is *unseen* where
an instruction's bounds are much wider than its values at the two ends would suggest.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from pymc_sdemem.native import vector_math as vm
from pymc_sdemem.native.simd import Kernel, Value, select
from pymc_sdemem.sde.program import JUMPS, LEAVES, Inputs, Program, apply_operation
from pymc_sdemem.sde.rewriting import dependents

Range = tuple[Any, Any]
#: Bounds may be so many times as wide as the ends' difference, and this share of the value more.
WIDENING, SLACK = 2.0, 0.05

#: Functions that only rise or only fall in their first argument.
MONOTONE = (
    *("floor", "ceil", "trunc", "rint", "sign"),
    *("exp", "expm1", "exp2", "tanh", "sinh", "arctan", "arcsinh", "arcsin", "arccos", "arctanh"),
    *("erf", "erfc", "erfcx", "ndtr", "log_ndtr", "expit", "log1p", "positive_zero", "single"),
    *("detach", "search_left", "search_right"),
)
OF_POSITIVES = ("sqrt", "log", "log2", "log10")
ALGEBRAIC = (
    "add",
    "subtract",
    "multiply",
    "divide",
    "power",
    "positive_zero",
    "switch",
    *OF_POSITIVES,
)
KINKS = ("maximum", "minimum", "abs")
#: What the clip that guards a root is used by.
GUARDED = ("sqrt", "power", "switch")


def _hull(values: Sequence[Any]) -> Range:
    return reduce(vm.minimum, values), reduce(vm.maximum, values)


def _corners(name: str, a: Range, b: Range) -> Range:
    firsts, seconds = (each[:1] if each[0] is each[1] else each for each in (a, b))
    return _hull([apply_operation(name, [x, y]) for x in firsts for y in seconds])


def _either(mask: Any, if_true: Range, if_false: Range) -> Range:
    return select(mask, if_true[0], if_false[0]), select(mask, if_true[1], if_false[1])


def _absolute(a: Range) -> Range:
    return vm.maximum(vm.maximum(a[0], -a[1]), 0.0), vm.maximum(-a[0], a[1])


def _multiply(a: Range, b: Range) -> Range:
    if a is not b:
        return _corners("multiply", a, b)
    low, high = _absolute(a)
    return low * low, high * high


def _divide(a: Range, b: Range) -> Range:
    return _either((b[0] < 0.0) & (b[1] > 0.0), (-math.inf, math.inf), _corners("divide", a, b))


def _power(a: Range, b: Range) -> Range:
    ends, zero = _corners("power", a, b), _corners("power", (0.0,) * 2, b)
    return _either((a[0] < 0.0) & (a[1] > 0.0), _hull([*ends, *zero]), ends)


def _remainder(a: Range, b: Range) -> Range:
    first, last = _corners("floor_divide", a, b)
    return _either(first < last, _hull([0.0, *b]), _corners("remainder", a, b))


def _wave(name: str, crest: float) -> Callable[[Range], Range]:
    def bound(a: Range) -> Range:
        def passes(phase: float) -> Any:
            first, last = (vm.floor((x - phase) / (2 * math.pi)) for x in a)
            return first < last

        low, high = _hull([apply_operation(name, [x]) for x in a])
        return select(passes(crest + math.pi), -1.0, low), select(passes(crest), 1.0, high)

    return bound


def _ordered(name: str, is_second_reversed: bool) -> Callable[[Range, Range], Range]:
    """Bound a function that rises in its first argument, and rises or falls in its second."""

    def bound(a: Range, b: Range) -> Range:
        b = b[::-1] if is_second_reversed else b
        return _hull([apply_operation(name, [a[k], b[k]]) for k in (0, 1)])

    return bound


def _equal(a: Range, b: Range) -> Range:
    overlaps = (a[0] <= b[1]) & (b[0] <= a[1])
    return select((a[1] <= b[0]) & (b[1] <= a[0]), 1.0, 0.0), select(overlaps, 1.0, 0.0)


def _switch(condition: Range, if_true: Range, if_false: Range) -> Range:
    low, high = _absolute(condition)
    either = _hull([*if_true, *if_false])
    return _either(low > 0.0, if_true, _either(high > 0.0, either, if_false))


def _look_up(index: Range, *entries: Range) -> Range:
    """Let a step pass one knot of a table, which a solver sees, but no more."""
    value = apply_operation("look_up", [index[0], *(each[0] for each in entries)])
    return _either(index[1] - index[0] > 1.0, (-math.inf, math.inf), (value, value))


RULES: dict[Any, Callable[..., Range]] = {
    **{name: _ordered(name, False) for name in ("add", "maximum", "minimum")},
    **{name: _ordered(name, True) for name in ("subtract", "less", "less_equal")},
    "multiply": _multiply,
    "divide": _divide,
    "floor_divide": lambda a, b: _corners("floor_divide", a, b),
    "remainder": _remainder,
    "power": _power,
    "abs": _absolute,
    "cosh": lambda a: _hull([apply_operation("cosh", [x]) for x in _absolute(a)]),
    "sin": _wave("sin", math.pi / 2),
    "cos": _wave("cos", 0.0),
    "equal": _equal,
    "switch": _switch,
    "look_up": _look_up,
}


def _varying(program: Program, leaves: dict[str, Any]) -> list[bool]:
    marks = [dependents(program, field, positions) for field, positions in leaves.items()]
    return [any(each) for each in zip(*marks, strict=True)]


def may_hide(program: Program, clocks: dict[str, Any]) -> list[bool]:
    """Mark the instructions that can have a narrow feature along a smooth path.

    They are those that depend on the time, the jumps and kinks in the state, and all that follows
    from a transcendental function of it. A clip that only guards a root is not among them, nor is
    a clip or an exponential of the state itself, whose one edge a solver sees.
    """
    steps, of_state = program.instructions, dependents(program, "state")
    used = {i for name, *own in steps if name not in (*LEAVES, *GUARDED) for i in own}
    powered = {own[0] for name, *own in steps if name == "power"}
    switches = [
        own for i, (name, *own) in enumerate(steps) if name == "switch" and i not in powered
    ]
    used |= {*program.outputs, *(i for own in switches for i in own)}
    marks, spreads = _varying(program, clocks), [False] * len(steps)
    for number, (name, *operands) in enumerate(steps):
        if name in LEAVES or not of_state[number]:
            continue
        is_direct = all(steps[i][0] in LEAVES for i in operands)
        is_plain = name in ALGEBRAIC or (is_direct and name in ("maximum", "minimum", "exp"))
        is_plain |= name == "maximum" and number not in used
        is_smooth = not is_plain and name not in (*JUMPS, *KINKS, "equal", "look_up", "remainder")
        spreads[number] = is_smooth or any(spreads[i] for i in operands)
        marks[number] |= spreads[number] or not is_plain
    return marks


def is_bounded(program: Program, leaves: dict[str, Any]) -> bool:
    """Tell whether there are bounds for all that a program computes from some of its inputs."""
    known = {*LEAVES, *MONOTONE, *OF_POSITIVES, *RULES}
    pairs = zip(program.instructions, _varying(program, leaves), strict=True)
    return all(name in known for (name, *_), varies in pairs if varies)


def _bounds(name: Any, operands: list[Range], ends: Range) -> Range:
    if name in RULES:
        return RULES[name](*operands)
    if name not in MONOTONE and name not in OF_POSITIVES:
        return _hull(ends)
    limits = [vm.maximum(x, 0.0) if name in OF_POSITIVES else x for x in operands[0]]
    return _hull([apply_operation(name, [x, *(y for y, _ in operands[1:])]) for x in limits])


def unseen_changes(
    kernel: Kernel,
    program: Program,
    inputs: tuple[Inputs, Inputs],
    leaves: dict[str, Any],
    watched: list[bool] | None = None,
    detours: Sequence[list[Any]] = (),
) -> list[Any]:
    """Return the width of each output's bounds in lanes with something unseen, and else zero.

    `leaves` has, by field, the positions (or None, for all) at which the two `inputs` differ.
    Between them the state stays within those two and its `detours`. Only the `watched`
    instructions, by default all, can count as unseen.
    """

    def lanes(values: Sequence[Any]) -> Range:
        return Value(kernel, kernel.spread(values[0])), Value(kernel, kernel.spread(values[1]))

    whole = program._replace(outputs=tuple(range(len(program.instructions))))
    (first, last), varies = map(whole.run, inputs), _varying(program, leaves)
    of_state, ranges, unseen = dependents(program, "state"), list[Range](), 0.0
    for number, (name, *operands) in enumerate(program.instructions):
        if not varies[number] or isinstance(first[number], list):
            ranges.append((first[number], first[number]))
            continue
        a, b = ends = lanes([first[number], last[number]])
        if name in LEAVES:
            ranges.append(_hull([a, b, *(x[operands[0]] for x in detours if name == "state")]))
            continue
        low, high = lanes(_bounds(name, [ranges[i] for i in operands], ends))
        is_sum = name in ("add", "subtract")
        size = reduce(vm.maximum, map(vm.absolute, [a, b, *(first[i] for i in operands if is_sum)]))
        allowed = 0.0 if name in JUMPS else WIDENING * vm.absolute(b - a) + SLACK * size
        is_unseen = ~(high - low <= allowed) & vm.is_finite(a + b)
        if name in ("maximum", "minimum"):  # Far from its kink it hides nothing of its own.
            one, other = (lanes(ranges[i]) for i in operands)
            is_unseen &= (one[0] < other[1]) & (other[0] < one[1])
        if watched is None or watched[number]:
            unseen = select(is_unseen, 1.0, unseen)
        # Near a balance of two flows, their widths would pass for a feature of their difference.
        if is_sum and of_state[number] and all(varies[i] for i in operands):
            low, high = _either(is_unseen, (low, high), _hull(ends))
        ranges.append((low, high))

    def width(number: int) -> Any:
        own = ranges[number][1] - ranges[number][0]
        return select(unseen > 0.0, select(own < 1e100, own, 1e100), 0.0)

    return [width(number) if varies[number] else 0.0 for number in program.outputs]
