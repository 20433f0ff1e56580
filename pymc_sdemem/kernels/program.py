"""The user's functions as straight-line scalar programs.

A program holds no user text and no PyTensor graph. Running it on kernel values emits SIMD code,
and running it on `Dual` numbers emits its derivatives as well.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_sdemem.native import vector_math as vm
from pymc_sdemem.native.scalar_math import PythonFunction, apply_scalar
from pymc_sdemem.native.simd import Value, select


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


def _switch(condition: Any, if_true: Any, if_false: Any) -> Any:
    return select(_equal(condition, 0.0), if_false, if_true)


class Operation(NamedTuple):
    """How to evaluate an operation, its partial derivatives, and its rough cost in additions."""

    evaluate: Callable[..., Any]
    partials: Callable[..., Sequence[Any]]
    cost: float = 1


def _flat(result: Any, *arguments: Any) -> list[float]:
    return [0.0] * len(arguments)


def _maximum_partials(result: Any, a: Any, b: Any) -> list[Any]:
    first = select(_equal(result, a), 1.0, 0.0)
    return [first, 1.0 - first]


#: Truth values are the doubles 0 and 1. Partials take the result, then the arguments.
OPERATIONS = {
    "add": Operation(operator.add, lambda r, a, b: [1.0, 1.0]),
    "subtract": Operation(operator.sub, lambda r, a, b: [1.0, -1.0]),
    "multiply": Operation(operator.mul, lambda r, a, b: [b, a]),
    "divide": Operation(_divide, lambda r, a, b: [_divide(1.0, b), _divide(-r, b)], 6),
    "power": Operation(vm.power, lambda r, a, b: [b * vm.power(a, b - 1.0), r * vm.log(a)], 10),
    "sqrt": Operation(vm.sqrt, lambda r, a: [0.5 / r], 10),
    "exp": Operation(vm.exp, lambda r, a: [r], 25),
    "log": Operation(vm.log, lambda r, a: [1.0 / a], 30),
    "log1p": Operation(vm.log1p, lambda r, a: [1.0 / (1.0 + a)], 40),
    "abs": Operation(vm.absolute, lambda r, a: [select(a < 0.0, -1.0, 1.0)]),
    "floor": Operation(vm.floor, _flat),
    "maximum": Operation(vm.maximum, _maximum_partials),
    "less": Operation(_indicator(operator.lt), _flat),
    "less_equal": Operation(_indicator(operator.le), _flat),
    "equal": Operation(_indicator(_equal), _flat),
    "switch": Operation(_switch, _flat),
    "detach": Operation(lambda a: a, _flat, 0),
}


def _scalar_operation(function: str | PythonFunction) -> Operation:
    def evaluate(*arguments: Any) -> Any:
        return apply_scalar(function, *arguments)

    def partials(result: Any, *arguments: Any) -> list[Any]:
        # Derivatives only steer proposals, so a finite difference loses no exactness.
        slopes = []
        for i, argument in enumerate(arguments):
            step = 1e-7 * (vm.absolute(argument) + 1e-3)
            moved = evaluate(*arguments[:i], argument + step, *arguments[i + 1 :])
            slopes.append((moved - result) / step)
        return slopes

    return Operation(evaluate, partials, 200 if isinstance(function, str) else 100_000)


def _operation(name: Any) -> Operation:
    return OPERATIONS[name] if name in OPERATIONS else _scalar_operation(name)


def _apply(name: Any, arguments: list[Any]) -> Any:
    operation = _operation(name)
    values = [each.value if isinstance(each, Dual) else each for each in arguments]
    result = operation.evaluate(*values)
    duals = [each for each in arguments if isinstance(each, Dual)]
    if not duals:
        return result
    zero = [0.0] * len(duals[0].slopes)
    slopes = [each.slopes if isinstance(each, Dual) else zero for each in arguments]
    if name == "switch":  # not by the chain rule: the branch not taken may be NaN
        return Dual(result, [_switch(values[0], a, b) for a, b in zip(*slopes[1:], strict=True)])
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
        values: list[Any] = []
        for name, *operands in self.instructions:
            if name == "constant":
                values.append(operands[0])
            elif name in Inputs._fields:
                values.append(getattr(inputs, name)[operands[0]])
            else:
                values.append(_apply(name, [values[i] for i in operands]))
        return [values[i] for i in self.outputs]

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
        """List the symbols of the outside functions that the program calls."""
        return [name.symbol for name, *_ in self.instructions if isinstance(name, PythonFunction)]

    def is_zero(self, output: int) -> bool:
        """Tell whether an output is the constant zero."""
        return self.instructions[self.outputs[output]] == ("constant", 0.0)

    def cost(self) -> float:
        """Count the work of one evaluation, in additions."""
        names = [name for name, *_ in self.instructions if name not in LEAVES]
        return sum(_operation(name).cost for name in names)
