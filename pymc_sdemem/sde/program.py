"""The user's functions as straight-line scalar programs.

A program holds no user text. Running it on kernel values emits SIMD code, and running it on `Dual`
numbers emits its derivatives as well. What has no instruction is a call of an `External` function.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_sdemem.native import vector_math as vm
from pymc_sdemem.native.derivatives import tame
from pymc_sdemem.native.external import External, apply_external
from pymc_sdemem.native.scalar_math import apply_scalar
from pymc_sdemem.native.simd import Kernel, Opaque, Value, select
from pymc_sdemem.native.stored import is_zero
from pymc_sdemem.native.tables import look_up, search
from pymc_sdemem.sde.branches import Branch, costly_branches


class Dual(NamedTuple):
    """A value and its derivatives with respect to each state."""

    value: Any
    slopes: list[Any]


def _equal(a: Any, b: Any) -> Any:
    return a.equals(b) if isinstance(a, Value) else b.equals(a) if isinstance(b, Value) else a == b


def _indicator(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: select(test(*arguments), 1.0, 0.0)


def _divide(a: Any, b: Any) -> Any:
    if isinstance(a, Value) or isinstance(b, Value):
        return a / b
    with np.errstate(all="ignore"):
        return float(np.divide(a, b))


def _strict(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Hide a zero from kernel arithmetic, which would let it absorb an infinity or a NaN."""

    def evaluate(a: Any, b: Any) -> Any:
        if isinstance(b, Value) and not isinstance(a, Value) and a == 0:
            a = Value(b.kernel, b.kernel.spread(a))
        elif isinstance(a, Value) and not isinstance(b, Value) and b == 0:
            b = Value(a.kernel, a.kernel.spread(b))
        return operation(a, b)

    return evaluate


def _switch(condition: Any, if_true: Any, if_false: Any) -> Any:
    return select(_equal(condition, 0.0), if_false, if_true)


def _look_up(index: Any, *entries: Any) -> Any:
    def partials(given: list[Any], i: int) -> list[Any]:
        position = select(given[0] < 0.0, given[0] + float(len(entries)), given[0])
        return [select(position.equals(i - 1.0), 1.0, 0.0)]

    result = look_up(index, *entries)
    return _opaque([result], [index, *entries], partials)[0] if isinstance(index, Value) else result


class Operation(NamedTuple):
    """How to evaluate an operation, its partial derivatives, and its rough cost in additions."""

    evaluate: Callable[..., Any]
    partials: Callable[..., Sequence[Any]]
    cost: float = 1


def _flat(result: Any, *arguments: Any) -> list[float]:
    return [0.0] * len(arguments)


def _choice_partials(result: Any, a: Any, b: Any) -> list[Any]:
    first = select(_equal(result, a), 1.0, 0.0)
    return [first, 1.0 - first]


#: Truth values are the doubles 0 and 1. Partials take the result, then the arguments.
OPERATIONS = {
    "add": Operation(operator.add, lambda r, a, b: [1.0, 1.0]),
    "subtract": Operation(operator.sub, lambda r, a, b: [1.0, -1.0]),
    "multiply": Operation(_strict(operator.mul), lambda r, a, b: [b, a]),
    "divide": Operation(_strict(_divide), lambda r, a, b: [_divide(1.0, b), _divide(-r, b)], 6),
    "floor_divide": Operation(vm.floor_divide, _flat, 24),
    "remainder": Operation(vm.remainder, lambda r, a, b: [1.0, -vm.floor_divide(a, b)], 16),
    "power": Operation(vm.power, lambda r, a, b: [b * vm.power(a, b - 1.0), r * vm.log(a)], 10),
    "sqrt": Operation(vm.sqrt, lambda r, a: [0.5 / r], 10),
    "exp": Operation(vm.exp, lambda r, a: [r], 25),
    "log": Operation(vm.log, lambda r, a: [1.0 / a], 30),
    "log1p": Operation(vm.log1p, lambda r, a: [1.0 / (1.0 + a)], 40),
    "abs": Operation(vm.absolute, lambda r, a: [select(a < 0.0, -1.0, 1.0)]),
    "floor": Operation(vm.floor, _flat),
    "ceil": Operation(vm.ceil, _flat),
    "trunc": Operation(vm.trunc, _flat),
    "rint": Operation(vm.rint, _flat),
    "positive_zero": Operation(lambda a: _strict(operator.add)(a, 0.0), lambda r, a: [1.0]),
    "single": Operation(vm.single, lambda r, a: [1.0]),
    "sign": Operation(vm.sign, _flat, 3),
    "maximum": Operation(vm.maximum, _choice_partials),
    "minimum": Operation(vm.minimum, _choice_partials),
    "less": Operation(_indicator(operator.lt), _flat),
    "less_equal": Operation(_indicator(operator.le), _flat),
    "equal": Operation(_indicator(_equal), _flat),
    "switch": Operation(_switch, _flat),
    "look_up": Operation(_look_up, _flat, 10),
    "search_left": Operation(partial(search, False), _flat, 60),
    "search_right": Operation(partial(search, True), _flat, 60),
    "detach": Operation(lambda a: a, _flat, 0),
}
#: Operations whose first argument chooses one of the others.
CHOICES = ("switch", "look_up")
#: Operations whose result is piecewise constant.
JUMPS = ("floor", "ceil", "trunc", "rint", "sign", "less", "less_equal", "floor_divide")


class Result(NamedTuple):
    """The operation that takes one of the results of a call."""

    position: int


#: The derivatives of library functions, from the result and the argument. Others are differences.
LIBRARY_SLOPES: dict[str, Callable[[Any, Any], Any]] = {
    "sin": lambda r, x: _library("cos", x),
    "cos": lambda r, x: -_library("sin", x),
    "tanh": lambda r, x: 1.0 - r * r,
    "expm1": lambda r, x: r + 1.0,
    "erf": lambda r, x: 2 / np.sqrt(np.pi).item() * vm.exp(-x * x),
    "erfc": lambda r, x: -2 / np.sqrt(np.pi).item() * vm.exp(-x * x),
    "erfcx": lambda r, x: 2.0 * x * r - 2 / np.sqrt(np.pi).item(),
    "gammaln": lambda r, x: _library("psi", x),
}


def _differences(
    evaluate: Callable[[list[Any]], list[Any]], values: list[Any], i: int
) -> list[Any]:
    """Differentiate by argument `i`, with a step that suits a second derivative too."""
    step = 1e-4 * vm.maximum(vm.absolute(values[i]), 1e-3)
    above, below = (
        evaluate([*values[:i], values[i] + side * step, *values[i + 1 :]]) for side in (0.5, -0.5)
    )
    return [(a - b) / step for a, b in zip(above, below, strict=True)]


def _opaque(results: list[Any], arguments: Sequence[Any], partials: Callable[..., Any]) -> Any:
    """Tell the kernel that ``partials(arguments, i)`` are the derivatives of some results."""

    def pull(given: list[Any], slopes: list[Any], i: int) -> Any:
        return sum(map(operator.mul, slopes, map(tame, partials(given, i))), 0.0)

    if results and isinstance(results[0], Value):
        results[0].kernel.opaque.append(Opaque(results, arguments, pull))
    return results


def _library_partials(function: str, values: list[Any], i: int) -> list[Any]:
    if function in LIBRARY_SLOPES:
        return [LIBRARY_SLOPES[function](_library(function, *values), *values)]
    return _differences(lambda moved: [_library(function, *moved)], values, i)


def _library(function: str, *arguments: Any) -> Any:
    result = apply_scalar(function, *arguments)
    return _opaque([result], arguments, partial(_library_partials, function))[0]


def _library_operation(function: str) -> Operation:
    def partials(result: Any, *arguments: Any) -> list[Any]:
        return [_library_partials(function, list(arguments), i)[0] for i in range(len(arguments))]

    return Operation(partial(_library, function), partials, 200)


def _external(kernel: Kernel | None, function: External, values: list[Any]) -> list[Any]:
    evaluate = partial(apply_external, kernel, function)
    return _opaque(evaluate(values), values, partial(_differences, evaluate))


def _operation(name: str) -> Operation:
    return OPERATIONS[name] if name in OPERATIONS else _library_operation(name)


def _cost(name: Any) -> float:
    if isinstance(name, External):
        return 5_000 if name.original.address else 100_000
    return 0 if name in LEAVES or isinstance(name, Result) else _operation(name).cost


def _call(kernel: Kernel | None, function: External, arguments: list[Any]) -> list[Any]:
    values = [each.value if isinstance(each, Dual) else each for each in arguments]
    evaluate = partial(_external, kernel, function)
    results = evaluate(values)
    duals = {i: each.slopes for i, each in enumerate(arguments) if isinstance(each, Dual)}
    if not duals:
        return results
    rows = zip(*(_differences(evaluate, values, i) for i in duals), strict=True)
    columns = list(zip(*duals.values(), strict=True))
    return [
        Dual(result, [sum(map(operator.mul, row, column), 0.0) for column in columns])
        for result, row in zip(results, rows, strict=True)
    ]


def _if_any(is_taken: Any, evaluate: Callable[[], Any]) -> Any:
    """Evaluate one value if `is_taken` is 1 in any lane, and else give zero."""
    if not isinstance(is_taken, Value):
        return evaluate() if is_taken else 0.0
    return is_taken.kernel.if_any(is_taken > 0.0, evaluate)


def apply_operation(name: Any, arguments: list[Any]) -> Any:
    """Evaluate one instruction, on values or on `Dual` numbers."""
    if isinstance(name, Result):
        return arguments[0][name.position]
    operation = _operation(name)
    values = [each.value if isinstance(each, Dual) else each for each in arguments]
    result = operation.evaluate(*values)
    duals = [each for each in arguments if isinstance(each, Dual)]
    if not duals:
        return result
    zero = [0.0] * len(duals[0].slopes)
    slopes = [each.slopes if isinstance(each, Dual) else zero for each in arguments]
    if name in CHOICES:  # not by the chain rule: what is not chosen may be NaN
        chosen = [
            0.0 if all(map(is_zero, each)) else operation.evaluate(values[0], *each)
            for each in zip(*slopes[1:], strict=True)
        ]
        return Dual(result, chosen)
    partials = operation.partials(result, *values)
    terms = [(p, each) for p, each in zip(partials, slopes, strict=True) if each is not zero]
    return Dual(result, [sum((p * each[i] for p, each in terms), 0.0) for i in range(len(zero))])


class Inputs(NamedTuple):
    """What a program may read. An instruction names a field and a position in it."""

    state: Sequence[Any]
    time: Sequence[Any]
    params: Sequence[Any]
    covariates: Sequence[Any]
    observed: Sequence[Any] = ()
    censored: Sequence[Any] = ()


#: Instructions whose operand is a value or a position, not an earlier instruction.
LEAVES = ("constant", *Inputs._fields)


class Program(NamedTuple):
    """Instructions ``(operation, *operands)``, whose operands number earlier instructions."""

    instructions: tuple[tuple[Any, ...], ...]
    outputs: tuple[int, ...]

    def run(self, inputs: Inputs) -> list[Any]:
        """Evaluate the outputs."""
        values: list[Any] = [None] * len(self.instructions)
        given = [x for field in inputs for x in field]
        plain = (x.value if isinstance(x, Dual) else x for x in given)
        kernel = next((x.kernel for x in plain if isinstance(x, Value)), None)
        may_skip = kernel and len(inputs.observed) and not any(isinstance(x, Dual) for x in given)
        branches = self.costly_branches() if may_skip else {}

        def evaluate(numbers: Sequence[int]) -> Any:
            skipped = {i for n in numbers for each in branches.get(n, ()) for i in each.own}
            for number in (n for n in numbers if n not in skipped):
                name, *operands = self.instructions[number]
                for if_true, own in branches.get(number, ()):
                    is_taken = _switch(values[operands[0]], float(if_true), float(not if_true))
                    values[own[-1]] = _if_any(is_taken, partial(evaluate, own))
                if name == "constant":
                    values[number] = operands[0]
                elif name in Inputs._fields:
                    values[number] = getattr(inputs, name)[operands[0]]
                elif isinstance(name, External):
                    values[number] = _call(kernel, name, [values[i] for i in operands])
                else:
                    values[number] = apply_operation(name, [values[i] for i in operands])
            return values[numbers[-1]] if numbers else None

        evaluate(range(len(values)))
        return [values[i] for i in self.outputs]

    def costly_branches(self) -> dict[int, list[Branch]]:
        """List, by switch, the sides that are computed only where some lane takes them."""
        operands = list(map(self._operands, range(len(self.instructions))))
        return costly_branches(
            self.instructions,
            operands,
            self.outputs,
            lambda name: name not in (*OPERATIONS, *LEAVES),
        )

    def _operands(self, number: int) -> tuple[int, ...]:
        name, *rest = self.instructions[number]
        return () if name in LEAVES else tuple(rest)

    def linearise(self, inputs: Inputs) -> list[Dual]:
        """Evaluate the outputs and their derivatives with respect to the state."""
        unit = np.eye(len(inputs.state)).tolist()
        state = [Dual(x, row) for x, row in zip(inputs.state, unit, strict=True)]
        outputs = self.run(inputs._replace(state=state))
        return [y if isinstance(y, Dual) else Dual(y, [0.0] * len(state)) for y in outputs]

    def reads(self, field: str) -> set[int]:
        """Return the positions in one field of `Inputs` that the program reads."""
        return {operands[0] for name, *operands in self.instructions if name == field}

    def callbacks(self) -> list[str]:
        """Identify, in every process alike, the outside functions that the program calls."""
        return [name.token for name, *_ in self.instructions if isinstance(name, External)]

    def is_zero(self, output: int) -> bool:
        """Tell whether an output is the constant zero."""
        return self.instructions[self.outputs[output]] == ("constant", 0.0)

    def cost(self) -> float:
        """Count the work of one evaluation, in additions."""
        return sum(_cost(name) for name, *_ in self.instructions)

    def output(self, first: int, count: int = 1) -> "Program":
        """Return the program of some consecutive outputs alone."""
        return self.with_outputs(self.outputs[first : first + count])

    def with_outputs(self, outputs: Sequence[int]) -> "Program":
        """Return the program that gives the values of some instructions, and does no more."""
        needed, operands = set(outputs), self._operands
        for number in reversed(range(len(self.instructions))):
            needed.update(operands(number) if number in needed else ())
        new = {old: position for position, old in enumerate(sorted(needed))}
        kept = [
            (self.instructions[old][0], *map(new.get, operands(old)))
            if operands(old)
            else self.instructions[old]
            for old in new
        ]
        return Program(tuple(kept), tuple(new[output] for output in outputs))
