"""Turn PyTensor graphs into the kernels' programs.

Every value is a double. A truth value is 0 or 1, a ``float32`` is rounded after each operation,
and integer arithmetic is lowered only where its range shows that it neither wraps nor rounds.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.traversal import ancestors

from pymc_sdemem.native.scalar_math import is_compiled
from pymc_sdemem.sde.program import LEAVES, OPERATIONS, Program, Result
from pymc_sdemem.tracing.interpreter import Deferred, Interpreter, each_element, is_known
from pymc_sdemem.tracing.operations import DTYPES, FLOATS, SCALARS, Range, Rule, Unlisted
from pymc_sdemem.tracing.subgraphs import Subgraph

#: Doubles hold every integer up to this size.
WHOLE = 2**53
#: The largest double that an ``int64`` holds. To cast a larger one, or NaN, is undefined.
LARGEST_CAST = 2**63 - 1024
#: Instructions whose result is finite, and those whose result is if their arguments are.
TRUTHS = ("less", "less_equal", "equal")
TAME = ("add", "subtract", "multiply", "abs", "maximum", "minimum", "switch", "sin", "cos", "tanh")

DATA = ("constant", "time", "covariates", "observed", "censored")

#: For each input of a program, a field of `Inputs` and the positions of its elements there.
Sources = dict[Any, tuple[str, Any]]


class Register:
    """The result of one instruction.

    Attributes
    ----------
    range
        For an integer, its least and greatest values, where they are known.
    is_rounded
        Whether it is only the double nearest to an integer, and good for conversion alone.
    """

    __slots__ = ("is_rounded", "number", "range")

    def __init__(self, number: int, range: Range | None = None, is_rounded: bool = False) -> None:
        self.number, self.range, self.is_rounded = number, range, is_rounded


class TooLong(NotImplementedError):
    """A program with a limit on its length has passed it, or needs a call."""


def _limits(dtype: str) -> Range:
    return (0, 1) if dtype == "bool" else (int(np.iinfo(dtype).min), int(np.iinfo(dtype).max))


def _range(value: Any, dtype: str) -> Range | None:
    if dtype in FLOATS:
        return None
    return (value.range or _limits(dtype)) if isinstance(value, Register) else (int(value),) * 2


def _is_rounded(value: Any) -> bool:
    if isinstance(value, Register):
        return value.is_rounded
    return isinstance(value, int) and float(value) != value


class Recorder:
    """The interpreter's algebra that writes instructions, each distinct one once."""

    splits_batches, drops_zero_products = False, True

    def __init__(self, most: float = math.inf, zero_absorbs: bool = False) -> None:
        self.most, self.zero_absorbs = most, zero_absorbs
        self.instructions: list[tuple[Any, ...]] = []
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._finite: set[int] = set()
        self._of_data: set[int] = set()  # instructions that depend on no state or parameter

    def record(self, *instruction: Any) -> Register:
        """Add an instruction whose operands are already numbers."""
        if len(self.instructions) > self.most:
            raise TooLong
        if instruction not in self._numbers:
            self._numbers[instruction] = len(self.instructions)
            self.instructions.append(instruction)
            if self._is_finite(*instruction):
                self._finite.add(self._numbers[instruction])
            name, *operands = instruction
            if name in DATA or (name not in LEAVES and self._of_data.issuperset(operands)):
                self._of_data.add(self._numbers[instruction])
        return Register(self._numbers[instruction])

    def _is_finite(self, name: Any, *operands: Any) -> bool:
        """Tell whether a result is finite for a sound particle, short of overflow."""
        if name == "constant":
            return math.isfinite(operands[0])
        if name in ("state", "time", "params", "covariates", *TRUTHS):
            return True
        return name in TAME and self._finite.issuperset(operands)

    def number(self, value: Any) -> int:
        """Return the instruction that gives a register or a constant."""
        register = value if isinstance(value, Register) else self.record("constant", float(value))
        return register.number

    def emit(self, name: str, *arguments: Any) -> Any:
        """Add an operation, unless it is one of a few that simplify."""
        if name not in OPERATIONS and not is_compiled(name, len(arguments)):
            raise Unlisted
        numbers = [self.number(each) for each in arguments]
        if name in ("add", "multiply"):
            for constant, other in (arguments, arguments[::-1]):
                is_absorbed = self.zero_absorbs or self.number(other) in self._finite
                if name == "multiply" and constant == 0 and is_absorbed:
                    return 0.0
                if constant == (name == "multiply") and isinstance(other, Register):
                    return Register(other.number)
        if name == "divide" and self.zero_absorbs and arguments[0] == 0:
            return 0.0
        if name == "log" and self.instructions[numbers[0]][0] == "exp":  # as PyTensor rewrites it
            return Register(self.instructions[numbers[0]][1])
        return self.record(name, *numbers)

    def scalar(self, op: Any, dtypes: Sequence[str], result: str, *arguments: Any) -> Any:
        """Apply a scalar Op by its rule."""
        rule = SCALARS.get(type(op))
        if rule is None or any(dtype not in DTYPES for dtype in (*dtypes, result)):
            raise Unlisted
        has_floats = any(dtype in FLOATS for dtype in dtypes)
        converts = result in FLOATS or (result == "bool" and has_floats)
        if not converts and any(map(_is_rounded, arguments)):
            raise Unlisted
        if type(op) in (ps.Add, ps.Mul) and len(arguments) > 2:
            return self._in_pairs(op, dtypes, result, arguments)
        if result not in ("bool", *FLOATS):
            return self._integer(op, rule, dtypes, result, arguments)
        if (build := rule.bools if result == "bool" else rule.floats) is None:
            raise Unlisted
        value = build(self.emit, *arguments)
        is_exact = rule.exact or (type(op) is ps.Mul and "bool" in dtypes)
        fits = is_exact and all(np.can_cast(dtype, "float32") for dtype in dtypes)
        if result == "float32" and not fits:
            return self.emit("single", value) if isinstance(value, Register) else _single(value)
        if not isinstance(value, Register):
            return float(value)
        return Register(value.number)

    def _in_pairs(self, op: Any, dtypes: Sequence[str], result: str, arguments: Any) -> Any:
        """PyTensor's backends differ on a long sum that starts with integers; leave it to them."""
        if result in FLOATS and not any(dtype in FLOATS for dtype in dtypes[:2]):
            whole = np.result_type(*dtypes[:2]).name
            if whole != "bool" or type(op) is ps.Add:
                raise Unlisted
        value, kind = arguments[0], dtypes[0]
        for argument, dtype in zip(arguments[1:], dtypes[1:], strict=True):
            value, kind = self.scalar(op, [kind, dtype], result, value, argument), result
        return value

    def _integer(self, op: Any, rule: Rule, dtypes: Any, result: str, arguments: Any) -> Any:
        if type(op) is ps.Cast and dtypes[0] in FLOATS and result == "int64":
            whole = self.emit("positive_zero", self.emit("trunc", *arguments))
            return Register(whole.number, (-LARGEST_CAST, LARGEST_CAST))
        ranges = [_range(each, dtype) for each, dtype in zip(arguments, dtypes, strict=True)]
        is_whole = None not in ranges[type(op) in (ps.Switch, ps.Second) :]
        bounds = rule.integers(*ranges) if rule.integers and is_whole else None
        low, high = _limits(result)
        if rule.floats is None or bounds is None or bounds[0] < low or bounds[1] > high:
            raise Unlisted
        value = rule.floats(self.emit, *arguments)
        if not isinstance(value, Register):
            return int(value)
        if type(op) in (ps.Mul, ps.Neg) and any(each and each[0] < 0 for each in (*ranges, bounds)):
            value = self.emit("positive_zero", value)  # An integer has no negative zero.
        return Register(value.number, bounds, not rule.exact and max(map(abs, bounds)) > WHOLE)

    def reduce(self, op: Any, dtype: str, elements: Sequence[Any]) -> Any:
        """Fold from the left."""
        return reduce(partial(self.scalar, op, [dtype, dtype], dtype), elements)

    def look_up(self, index: Any, entries: Sequence[Any], dtype: str) -> Any:
        """Take an entry. An index that sampling could move out of range must raise an error."""
        low, high = _range(index, "int64") or (0, 0)
        is_within = -len(entries) <= low and high < len(entries)
        if not (is_within or self.number(index) in self._of_data) or any(map(_is_rounded, entries)):
            raise Unlisted
        if dtype in FLOATS:
            return self.emit("look_up", index, *entries)
        if not is_within:  # The NaN that it gives out of range is no integer.
            raise Unlisted
        ends = [end for each in entries for end in _range(each, dtype) or ()]
        return Register(self.emit("look_up", index, *entries).number, (min(ends), max(ends)))

    def search(self, side: str, entries: Sequence[Any], value: Any) -> Any:
        """Search by bisection, except in a prior, whose checks would not try sorted entries."""
        if self.most < math.inf or any(map(_is_rounded, [value, *entries])):
            raise Unlisted
        return Register(self.emit(f"search_{side}", value, *entries).number, (0, len(entries)))

    def detach(self, value: Any) -> Any:
        """Return a value that `Program.linearise` takes as constant."""
        if not isinstance(value, Register):
            return value
        return Register(self.emit("detach", value).number, value.range, value.is_rounded)

    def holds(self, dtype: str) -> bool:
        """Tell whether a double holds every number of a dtype."""
        return dtype in DTYPES and "int64" not in dtype

    def is_exact(self, elements: np.ndarray) -> bool:
        """Tell whether the doubles are the elements' true values."""
        return not any(map(_is_rounded, elements.flat))

    def outside(self, given: dict[Any, Any], outputs: dict[Any, Any]) -> list[np.ndarray]:
        """Call a sub-graph once, for all of its results."""
        if self.most < math.inf:
            raise TooLong
        unknown = {variable: value for variable, value in given.items() if not is_known(value)}
        shapes = {variable: value.shape for variable, value in unknown.items()}
        known = {variable: value for variable, value in given.items() if variable not in unknown}
        return self.call(Subgraph(shapes, outputs, known), list(unknown.values()))

    def call(self, function: Subgraph, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Record a call, and return its results as arrays."""
        call = self.record(function, *(self.number(x) for each in arrays for x in each.flat))
        results = [self.record(Result(i), call.number) for i in range(function.results)]
        return function.split_results(np.array(results, object))

    def read(self, sources: Sources) -> dict[Any, np.ndarray]:
        """Give each input of the program its registers."""
        return {
            variable: each_element(partial(self.record, field), positions)
            for variable, (field, positions) in sources.items()
        }

    def program(self, arrays: Sequence[Any]) -> Program:
        """Keep the instructions that the elements of some arrays need."""
        results = [self.number(x) for each in arrays for x in np.ravel(each).tolist()]
        return Program(tuple(self.instructions), ()).with_outputs(results)


def _single(number: Any) -> float:
    return float(np.float32(number))


def lower(outputs: Sequence[Any], sources: Sources, most: float = math.inf) -> Program:
    """Translate the elements of `outputs`, which are doubles whose shapes PyTensor can prove.

    With a limit on the instructions, `TooLong` is raised past it and for any call.
    """
    recorder = Recorder(most)
    arrays = Interpreter(recorder, recorder.read(sources))(outputs)
    if any(isinstance(each, Deferred) for each in arrays):
        raise TooLong
    return recorder.program(arrays)


def find_zeros(output: Any, sources: Sources) -> np.ndarray:
    """Mark the raveled elements that are zero by construction, wherever they are numbers."""
    recorder = Recorder(zero_absorbs=True)
    program = recorder.program(Interpreter(recorder, recorder.read(sources))([output]))
    return np.array([program.is_zero(i) for i in range(len(program.outputs))], bool)


def call_whole(outputs: dict[Any, Any], sources: Sources, in_python: bool) -> Program:
    """Lower nothing: call the whole graph of each output, whose shape is given."""
    recorder, results = Recorder(), []
    registers = recorder.read(sources)
    for output, shape in outputs.items():
        used = set(ancestors([output]))
        arrays = {variable: each for variable, each in registers.items() if variable in used}
        shapes = {variable: each.shape for variable, each in arrays.items()}
        function = Subgraph(shapes, {output: shape}, in_python=in_python)
        results += recorder.call(function, list(arrays.values()))
    return recorder.program(results)
