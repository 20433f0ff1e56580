"""Functions from a vector to a vector, in Numba or in Python, that kernels call lane by lane."""

import math
import uuid
from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np
from llvmlite import ir

from pymc_sdemem.native.failures import doubles_at, is_doomed
from pymc_sdemem.native.routines import (
    address_of,
    allocating_routine,
    call_python,
    call_vector_function,
    floats_at,
)
from pymc_sdemem.native.simd import DOUBLE, Kernel, Value
from pymc_sdemem.native.structs import WORD

#: By token, each function's symbol and the first copy of it that this process saw. Kernels hold
#: its address for good. Symbols are numbered, so that a kernel's cached code suits any function.
_KNOWN: dict[str, tuple[str, "External"]] = {}
_numbers = count()


class External:
    """A function of `arguments` doubles that gives `results` doubles. Subclasses define it."""

    def __init__(self, arguments: int, results: int) -> None:
        self.arguments, self.results, self.token = arguments, results, uuid.uuid4().hex

    def evaluate(self, vector: np.ndarray) -> np.ndarray:
        """Compute the results in Python."""
        raise NotImplementedError

    @property
    def address(self) -> int:
        """The function as `call_vector_function` takes it, or zero if it needs Python."""
        raise NotImplementedError

    @property
    def symbol(self) -> str:
        """The function's name in this process."""
        if self.token not in _KNOWN:
            _KNOWN.setdefault(self.token, (f"external_{next(_numbers)}", self))
        return _KNOWN[self.token][0]

    @property
    def original(self) -> "External":
        """The copy that this process compiles and calls."""
        return _KNOWN[self.token][1] if self.token in _KNOWN else self

    def __call__(self, arguments: int, results: int) -> None:
        """Evaluate for compiled code, which gives two addresses."""
        if not is_doomed():
            vector = doubles_at(arguments, self.arguments).copy()
            doubles_at(results, self.results)[:] = self.evaluate(vector)


@allocating_routine
def _call_lanes(
    function: int, in_python: int, memory: int, inputs: int, outputs: int, width: int, lanes: int
) -> None:
    """Call a function in each lane, unless its last call or its neighbour had the same arguments.

    `memory` has a row of lanes for each argument, each argument of the last call, and each result.
    """
    rows = floats_at(memory, (2 * inputs + outputs) * width)
    last, results = rows[inputs * width :], rows[2 * inputs * width :]
    vector, returned = np.empty(inputs), np.empty(outputs)
    for lane in range(min(lanes, width)):
        as_before, as_neighbour = inputs > 0, lane > 0
        for i in range(inputs):
            at = i * width + lane
            as_before = as_before and rows[at] == last[at]
            as_neighbour = as_neighbour and rows[at] == rows[at - 1]
            vector[i] = last[at] = rows[at]
        if as_before:
            continue
        for i in range(outputs):
            returned[i] = results[i * width + lane - 1] if as_neighbour else math.nan
        if not as_neighbour and in_python:
            call_python(function, vector, returned)
        elif not as_neighbour:
            values = call_vector_function(function, vector)
            for i in range(min(len(values), outputs)):
                returned[i] = values[i]
        for i in range(outputs):
            results[i * width + lane] = returned[i]


def apply_external(kernel: Kernel | None, function: External, arguments: Sequence[Any]) -> list:
    """Apply a function in a kernel. Lanes that only pad a block never reach it.

    Without a kernel the arguments are probes, which may lie outside its domain and then give NaN.
    """
    if kernel is not None:
        return _emit_call(kernel, function.symbol, function.original, arguments)
    try:
        return list(function.evaluate(np.array(arguments, float)).tolist())
    except Exception:
        return [math.nan] * function.results


def _emit_call(kernel: Kernel, symbol: str, function: External, arguments: Any) -> list[Value]:
    builder, module, inputs = kernel.builder, kernel.module, function.arguments
    vector, height = ir.VectorType(DOUBLE, kernel.width), 2 * inputs + function.results
    with builder.goto_entry_block():
        memory = builder.alloca(vector, height)
        rows = [builder.gep(memory, [WORD(i)]) for i in range(height)]
        for row in rows[inputs:]:
            builder.store(kernel.spread(math.nan), row)
    for row, argument in zip(rows, arguments, strict=False):
        builder.store(kernel.spread(argument), row)
    kernel.symbols |= {
        symbol: function.address or id(function),
        "call_lanes": address_of(_call_lanes),
    }
    prototype = ir.FunctionType(ir.VoidType(), [WORD] * 7)
    target, caller = (
        module.globals.get(name) or ir.Function(module, prototype, name)
        for name in (symbol, "call_lanes")
    )
    where = [builder.ptrtoint(target, WORD), WORD(int(not function.address))]
    sizes = [WORD(inputs), WORD(function.results), WORD(kernel.width), kernel.lanes_left.ir]
    builder.call(caller, [*where, builder.ptrtoint(memory, WORD), *sizes])
    return [Value(kernel, builder.load(row)) for row in rows[2 * inputs :]]
