"""Turn scalar PyTensor graphs into the kernels' programs."""

import hashlib
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue

from pymc_sdemem.kernels.program import LEAVES, Program
from pymc_sdemem.native.scalar_math import PythonFunction, is_compiled
from pymc_sdemem.tracing.interpreter import interpret, is_known, perform


class Register:
    """The result of one instruction."""

    def __init__(self, recorder: "Recorder", number: int) -> None:
        self.recorder, self.number = recorder, number

    def __add__(self, other: Any) -> Any:
        return self.recorder.emit("add", self, other)

    def __mul__(self, other: Any) -> Any:
        return self.recorder.emit("multiply", self, other)

    __radd__, __rmul__ = __add__, __mul__


def _softplus(emit: Any, x: Any) -> Any:
    tail = emit("log1p", emit("exp", emit("multiply", -1.0, emit("abs", x))))
    return emit("add", emit("maximum", x, 0.0), tail)


def _log1mexp(emit: Any, x: Any) -> Any:
    near = emit("log", emit("multiply", -1.0, emit("expm1", x)))
    far = emit("log1p", emit("multiply", -1.0, emit("exp", x)))
    return emit("switch", emit("less", x, -math.log(2)), far, near)


def _negate(emit: Any, x: Any) -> Any:
    return emit("multiply", -1.0, x)


def _minimum(emit: Any, a: Any, b: Any) -> Any:
    return _negate(emit, emit("maximum", _negate(emit, a), _negate(emit, b)))


def _floor_divide(emit: Any, a: Any, b: Any) -> Any:
    return emit("floor", emit("divide", a, b))


def _is_zero(emit: Any, x: Any) -> Any:
    return emit("equal", x, 0.0)


def _direct(name: str) -> Callable[..., Any]:
    return lambda emit, *arguments: emit(name, *arguments)


def _folded(name: str) -> Callable[..., Any]:
    return lambda emit, *arguments: reduce(lambda a, b: emit(name, a, b), arguments)


#: PyTensor's scalar Ops, by class name, in the kernels' instructions.
RULES: dict[str, Callable[..., Any]] = {
    **{name: _direct(name.lower()) for name in ("Sqrt", "Exp", "Log", "Log1p", "Abs", "Floor")},
    **{"Switch": _direct("switch"), "DisconnectedGrad": _direct("detach")},
    **{"Sub": _direct("subtract"), "TrueDiv": _direct("divide"), "Pow": _direct("power")},
    **{"LT": _direct("less"), "LE": _direct("less_equal"), "EQ": _direct("equal")},
    **{"Add": _folded("add"), "Mul": _folded("multiply")},
    **{"AND": _folded("multiply"), "OR": _folded("maximum")},
    **dict.fromkeys(("Maximum", "ScalarMaximum"), _direct("maximum")),
    **dict.fromkeys(("Minimum", "ScalarMinimum"), _minimum),
    **{"Neg": _negate, "Invert": _is_zero, "IntDiv": _floor_divide},
    **{"Softplus": _softplus, "Log1mexp": _log1mexp},
    "Identity": lambda emit, x: x,
    "Second": lambda emit, shape, x: x,
    "Sqr": lambda emit, x: emit("multiply", x, x),
    "Reciprocal": lambda emit, x: emit("divide", 1.0, x),
    "GT": lambda emit, a, b: emit("less", b, a),
    "GE": lambda emit, a, b: emit("less_equal", b, a),
    "NEQ": lambda emit, a, b: _is_zero(emit, emit("equal", a, b)),
    "XOR": lambda emit, a, b: _is_zero(emit, emit("equal", a, b)),
    "IsNan": lambda emit, x: _is_zero(emit, emit("equal", x, x)),
    "IsInf": lambda emit, x: emit("equal", emit("abs", x), math.inf),
    "Sign": lambda emit, x: emit("subtract", emit("less", 0.0, x), emit("less", x, 0.0)),
    "Clip": lambda emit, x, low, high: _minimum(emit, emit("maximum", x, low), high),
    "Mod": lambda emit, a, b: emit("subtract", a, emit("multiply", b, _floor_divide(emit, a, b))),
    "Sigmoid": lambda emit, x: emit("divide", 1.0, emit("add", 1.0, emit("exp", _negate(emit, x)))),
    "RoundHalfToEven": _direct("rint"),
}


class NodeElement:
    """One element of an Op's output, as a function of the unknown elements of its inputs."""

    def __init__(self, node: Any, inputs: list[Any], output: int, index: tuple[int, ...]) -> None:
        self.node = node.op.make_node(*(each.type() for each in node.inputs))
        self.inputs = [each if is_known(each) else each.shape for each in inputs]
        self.unknown = [not is_known(each) for each in inputs]
        self.output, self.index = output, index

    def __call__(self, *elements: float) -> float:
        """Run the Op."""
        inputs, stream = list(self.inputs), iter(elements)
        for i in np.flatnonzero(self.unknown):
            values = [next(stream) for _ in range(math.prod(inputs[i]))]
            inputs[i] = np.array(values, self.node.inputs[i].dtype).reshape(inputs[i])
        return float(np.asarray(perform(self.node, inputs)[self.output])[self.index])

    def label(self) -> str:
        """Describe the function by its content."""
        arrays = [np.asarray(each).tolist() for each in self.inputs]
        content = hashlib.sha256(repr((arrays, self.output, self.index)).encode()).hexdigest()
        return f"{type(self.node.op).__name__} {content}"


class Recorder:
    """The interpreter's algebra that writes instructions, each distinct one once."""

    def __init__(self, most: float) -> None:
        self.most = most
        self.instructions: list[tuple[Any, ...]] = []
        self._numbers: dict[tuple[Any, ...], int] = {}

    def record(self, *instruction: Any) -> Register:
        """Add an instruction whose operands are already numbers."""
        if len(self.instructions) > self.most:
            raise NotImplementedError("The program is too long.")
        if instruction not in self._numbers:
            self._numbers[instruction] = len(self.instructions)
            self.instructions.append(instruction)
        return Register(self, self._numbers[instruction])

    def number(self, value: Any) -> int:
        """Return the instruction that gives a register or a constant."""
        register = value if isinstance(value, Register) else self.record("constant", float(value))
        return register.number

    def emit(self, name: Any, *arguments: Any) -> Any:
        """Add an operation, unless it is one of a few that simplify."""
        if name == "multiply" and any(each == 0 for each in arguments):
            return 0.0
        numbers = [self.number(each) for each in arguments]
        if name == "log" and self.instructions[numbers[0]][0] == "exp":
            return Register(self, self.instructions[numbers[0]][1])
        return self.record(name, *numbers)

    def scalar(self, op: Any, *arguments: Any) -> Any:
        """Apply a scalar Op: by a rule, by a compiled library, or else in Python."""
        name = type(op).__name__
        if name == "Cast":
            if op.o_type.dtype == "bool":
                return _is_zero(self.emit, _is_zero(self.emit, *arguments))
            return arguments[0] if "float" in op.o_type.dtype else self.emit("trunc", *arguments)
        if name in RULES:
            return RULES[name](self.emit, *arguments)
        library_name = (getattr(op, "nfunc_spec", None) or [""])[0].rpartition(".")[2]
        if is_compiled(library_name, len(arguments)):
            return self.emit(library_name, *arguments)
        return self.emit(PythonFunction(op.impl, name), *arguments)

    def reduce(self, op: Any, elements: Sequence[Any]) -> Any:
        """Fold from the left."""
        return reduce(lambda a, b: self.scalar(op, a, b), elements)

    def check(self, op: Any, value: Any, conditions: Sequence[Any]) -> Any:
        """Give a density with invalid parameters -inf, and a failed assertion NaN."""
        failure = -math.inf if isinstance(op, CheckParameterValue) else math.nan
        for condition in conditions:
            value = self.emit("switch", condition, value, failure)
        return value

    def opaque(self, node: Any, inputs: list[np.ndarray], shapes: list[Any]) -> list[np.ndarray]:
        """Call back into Python for each element."""
        if self.most < math.inf:
            raise NotImplementedError(f"{node.op} has no scalar form.")
        unknown = [element for each in inputs if not is_known(each) for element in each.ravel()]
        outputs = [np.empty(shape, object) for shape in shapes]
        for position, output in enumerate(outputs):
            for index in np.ndindex(output.shape):
                element = NodeElement(node, inputs, position, index)
                output[index] = self.emit(PythonFunction(element, element.label()), *unknown)
        return outputs

    def program(self, outputs: Sequence[Any]) -> Program:
        """Keep the instructions that the outputs need."""
        results = [self.number(output) for output in outputs]

        def operands(number: int) -> tuple[int, ...]:
            name, *rest = self.instructions[number]
            return () if name in LEAVES else tuple(rest)

        needed = set(results)
        for number in reversed(range(len(self.instructions))):
            needed.update(operands(number) if number in needed else ())
        new = {old: position for position, old in enumerate(sorted(needed))}
        kept = [
            (self.instructions[old][0], *map(new.get, operands(old)))
            if operands(old)
            else self.instructions[old]
            for old in new
        ]
        return Program(tuple(kept), tuple(new[result] for result in results))


def lower(
    outputs: Sequence[Any], inputs: dict[Any, tuple[str, Any]], most: float = math.inf
) -> Program:
    """Translate the elements of `outputs`. `inputs` maps variables to a field and positions.

    With a limit on the instructions, NotImplementedError is raised past it and for opaque Ops.
    """
    recorder = Recorder(most)
    registers = {
        variable: np.asarray(np.frompyfunc(recorder.record, 2, 1)(field, positions), object)
        for variable, (field, positions) in inputs.items()
    }
    arrays = interpret(recorder, outputs, registers)
    return recorder.program([element for each in arrays for element in each.ravel().tolist()])
