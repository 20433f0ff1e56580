"""Describing a Python value, functions included, by what it does and not by what it is called."""

import dis
import hashlib
import sys
from collections.abc import Iterator, Mapping
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

#: Numbers are compared to this many bits, since processors round NumPy's functions differently.
BITS = 34


def rounded(values: Any) -> np.ndarray:
    """Round real numbers to `BITS`, and give zero and NaN one spelling each."""
    fraction, exponent = np.frexp(np.asarray(values, float))
    result = np.ldexp(np.round(fraction * 2.0**BITS), exponent - BITS) + 0.0
    return np.where(np.isnan(result), np.nan, result).astype("<f8")


def is_library(value: Any) -> bool:
    """Tell whether a function or class is from Python itself or from a package with a version."""
    package = str(getattr(value, "__module__", None) or "builtins").partition(".")[0]
    has_version = package != "__main__" and hasattr(sys.modules.get(package), "__version__")
    return has_version or package in sys.stdlib_module_names


def describe(value: Any, inside: tuple[Any, ...] = ()) -> Any:
    """Return nested lists and text that are equal for values that do the same.

    A user's function is described by its instructions and the values that they load. `inside`
    identifies the values whose description is under way.
    """
    itself = (value.__func__, value.__self__) if isinstance(value, MethodType) else (value,)
    if (identity := tuple(map(id, itself))) in inside:
        return "itself"
    again = partial(describe, inside=(*inside, identity))
    match value:
        case None | bool() | str() | int():
            return repr(value)
        case tuple() | list():
            return [again(each) for each in value]
        case Mapping():
            return [[again(key), again(each)] for key, each in value.items()]
        case frozenset():
            return sorted(map(repr, map(again, value)))
        case slice():
            return again((value.start, value.stop, value.step))
        case partial():
            return again((value.func, value.args, value.keywords))
        case ModuleType():
            return value.__name__
        case MethodType():
            return again((value.__func__, _attributes(value.__self__, value.__func__)))
        case FunctionType():
            return _describe_function(value, again)
    if isinstance(value, Number) or (hasattr(value, "__array__") and not isinstance(value, type)):
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return [array.shape, hashlib.sha256(rounded(array).tobytes()).hexdigest()]
    if isinstance(function := getattr(value, "py_func", None), FunctionType):  # Numba's
        return again(function)
    named = value if hasattr(value, "__name__") else type(value)
    return named.__name__ if is_library(named) else "an object"


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            yield from _instructions(instruction.argval)
        elif instruction.opname != "NOP":
            yield instruction


def _changed_names(function: Any) -> set[str]:
    """List what a function assigns to, adds to or stores in: its counters and caches."""
    changed: set[str] = set()
    loaded: dict[Any, list[str]] = {}  # by where in the source an expression starts
    for each in _instructions(function.__code__):
        start = each.positions and (each.positions.lineno, each.positions.col_offset)
        if each.opname in ("STORE_ATTR", "STORE_DEREF", "STORE_GLOBAL"):
            changed.add(each.argval)
        elif each.opname == "STORE_SUBSCR" or each.argval in ("append", "setdefault"):
            changed.update(loaded.get(start, ()))
        elif each.opname in ("LOAD_ATTR", "LOAD_DEREF", "LOAD_GLOBAL"):
            loaded.setdefault(start, []).append(each.argval)
    return changed


def _attributes(owner: Any, method: Any) -> dict[str, Any]:
    """Return those of an object's attributes that a method of the user's only reads."""
    if not isinstance(method, FunctionType) or is_library(method):
        return {}
    code = _instructions(method.__code__)
    names = {each.argval for each in code if each.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    return {name: getattr(owner, name, None) for name in sorted(names - _changed_names(method))}


def _describe_function(function: Any, again: Any) -> Any:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    closure = {
        name: cell.cell_contents for name, cell in cells if not repr(cell).endswith("empty>")
    }
    if is_library(function):  # It may wrap the user's, as the logp of a CustomDist does.
        wrapped = [each for each in closure.values() if isinstance(each, FunctionType)]
        return [function.__name__, [again(each) for each in wrapped if not is_library(each)]]
    changed, steps = _changed_names(function), []
    scopes = {"LOAD_GLOBAL": function.__globals__, "LOAD_DEREF": closure}
    for each in _instructions(function.__code__):
        if each.opname in scopes and each.argval in scopes[each.opname]:
            operand = None if each.argval in changed else again(scopes[each.opname][each.argval])
        elif each.opcode in dis.hasconst or each.opcode in dis.hasname:
            operand = again(each.argval)
        else:
            operand = each.arg
        steps.append([each.opname, operand])
    return [steps, again(function.__defaults__), again(function.__kwdefaults__)]
