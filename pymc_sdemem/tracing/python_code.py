"""Describing a Python value, functions included, by what it does and not by what it is called."""

import dis
import hashlib
import inspect
import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

#: Numbers are compared to this many bits, since processors round NumPy's functions differently.
BITS = 34
#: Where Numba, ``np.vectorize`` and ``functools`` keep the function that they wrap.
WRAPPED = ("py_func", "pyfunc", "__wrapped__")
#: What defines SciPy's interpolators and frozen distributions.
SCIPY_FIELDS = ("x", "y", "c", "t", "k", "grid", "values", "_eval_args", "args", "kwds")
MUTATORS = ("append", "appendleft", "extend", "insert", "setdefault", "update", "pop", "clear")


def rounded(values: Any) -> np.ndarray:
    """Round real numbers to `BITS`, and give zero and NaN one spelling each."""
    fraction, exponent = np.frexp(np.asarray(values, float))
    result = np.ldexp(np.round(fraction * 2.0**BITS), exponent - BITS) + 0.0
    return np.where(np.isnan(result), np.nan, result).astype("<f8")


def _package(value: Any) -> str:
    is_module = isinstance(value, ModuleType)
    name = getattr(value, "__name__" if is_module else "__module__", None)
    return str(name or "builtins").partition(".")[0]


def is_library(value: Any) -> bool:
    """Tell whether a function or class is from Python itself or from a package with a version."""
    package = _package(value)
    has_version = package != "__main__" and hasattr(sys.modules.get(package), "__version__")
    return has_version or package in sys.stdlib_module_names


def describe(value: Any, inside: tuple[Any, ...] = (), readers: Sequence[Any] = ()) -> Any:
    """Return nested lists and text that are equal for values that do the same.

    A user's function is described by its instructions and the values that they load. `inside`
    identifies the values whose description is under way. A user's object, class or module is
    described by the attributes that `readers`, the functions that hold it, read.
    """
    itself = (value.__func__, value.__self__) if isinstance(value, MethodType) else (value,)
    if (identity := tuple(map(id, itself))) in inside:
        return "itself"
    again = partial(describe, inside=(*inside, identity), readers=readers)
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
        case pd.DataFrame():
            return again(dict(value.items()))
        case ModuleType() if is_library(value):
            return value.__name__
        case MethodType():
            return again((value.__func__, _attributes(value.__self__, [value])), readers=[value])
        case FunctionType():
            return _describe_function(value, again)
    if isinstance(value, Number) or (hasattr(value, "__array__") and not isinstance(value, type)):
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return [array.shape, hashlib.sha256(rounded(array).tobytes()).hexdigest()]
    for name in WRAPPED:
        if _is_users(function := inspect.getattr_static(value, name, None)):
            return again(function)
    named = value if hasattr(value, "__name__") else type(value)
    if is_library(named) and not isinstance(value, SimpleNamespace | Namespace):
        return [named.__name__, again(_scipy_fields(value))]
    return again(_attributes(value, readers))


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
        elif each.opname == "STORE_SUBSCR" or each.argval in MUTATORS:
            changed.update(loaded.get(start, ()))
        elif each.opname in ("LOAD_ATTR", "LOAD_DEREF", "LOAD_GLOBAL"):
            loaded.setdefault(start, []).append(each.argval)
    return changed


def _is_users(function: Any) -> bool:
    return isinstance(function, FunctionType) and not is_library(function)


def _scipy_fields(value: Any) -> list[Any]:
    return [getattr(value, name, None) for name in SCIPY_FIELDS if _package(type(value)) == "scipy"]


def _closure(function: Any) -> dict[str, Any]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {name: cell.cell_contents for name, cell in cells if not repr(cell).endswith("empty>")}


def _attribute(owner: Any, name: str) -> Any:
    """Look an attribute up. A property stands for its code, which is not run."""
    found = inspect.getattr_static(type(owner), name, None)
    if isinstance(found, property | cached_property):
        getter = found.fget if isinstance(found, property) else found.func
        return getter and MethodType(getter, owner)
    return getattr(owner, name, None)


def _attributes(owner: Any, readers: Sequence[Any]) -> Any:
    """Return those of an object's attributes that some functions, or those they call, only read."""
    found = {"__call__": _attribute(owner, "__call__")} if callable(owner) else {}
    found = {name: each for name, each in found.items() if _is_users(getattr(each, "__func__", 0))}
    pending, seen, changed = [*readers, *found.values()], set(), set()
    while pending:
        function = pending.pop()
        function = function.__func__ if isinstance(function, MethodType) else function
        if not _is_users(function) or function in seen:
            continue
        seen.add(function)
        changed |= _changed_names(function)
        scope = function.__globals__ | _closure(function)
        for each in _instructions(function.__code__):
            if each.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
                pending.append(scope.get(each.argval))
            elif each.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                found[each.argval] = _attribute(owner, each.argval)
                pending.append(found[each.argval])
    kept = [each for name, each in found.items() if name not in changed and each is not None]
    return kept or _scipy_fields(owner)


def _entry(value: Any, following: Sequence[dis.Instruction]) -> Any:
    """Narrow a dict to the entry that is taken from it, since it may hold other settings too."""
    if isinstance(value, dict) and len(following) > 1 and following[0].opname == "LOAD_CONST":
        key, operation = following[:2]
        is_taken = operation.opname == "BINARY_SUBSCR" or operation.argrepr == "[]"
        if is_taken and isinstance(key.argval, str) and key.argval in value:
            return _entry(value[key.argval], following[2:])
    return value


def _describe_function(function: Any, again: Any) -> Any:
    closure, again = _closure(function), partial(again, readers=[function])
    if is_library(function):  # It may wrap the user's, as the logp of a CustomDist does.
        wrapped = [each for each in closure.values() if isinstance(each, FunctionType)]
        return [function.__name__, [again(each) for each in wrapped if not is_library(each)]]
    changed, steps = _changed_names(function), []
    scopes = {"LOAD_GLOBAL": function.__globals__, "LOAD_DEREF": closure}
    code = list(_instructions(function.__code__))
    for i, each in enumerate(code):
        if each.opname in scopes and each.argval in scopes[each.opname]:
            loaded = _entry(scopes[each.opname][each.argval], code[i + 1 :])
            operand = None if each.argval in changed else again(loaded)
        elif each.opcode in dis.hasconst or each.opcode in dis.hasname:
            operand = again(each.argval)
        else:
            operand = each.arg
        steps.append([each.opname, operand])
    return [steps, again(function.__defaults__), again(function.__kwdefaults__)]
