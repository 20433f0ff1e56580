"""Functions with no SIMD form. A kernel calls them lane by lane."""

import ctypes
import hashlib
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import cloudpickle
import numpy as np
from numba.extending import get_cython_function_address
from scipy import special
from scipy.special import cython_special

from pymc_sdemem.native.simd import DOUBLE, INDEX, Kernel, Value

#: NumPy's and SciPy's names for functions of the C library.
C_LIBRARY = {
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "erfc")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **{name: name for name in ("expm1", "log2", "log10", "exp2", "ceil", "trunc", "rint")},
}
_CALLBACKS: dict[str, Any] = {}
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)


@cache
def special_function(name: str, arguments: int) -> int | None:
    """Find SciPy's C function of that many doubles. It takes one more argument, which is zero."""
    wanted = f"double ({'double, ' * arguments}int __pyx_skip_dispatch)".encode()
    for export, capsule in cython_special.__pyx_capi__.items():
        plain = export.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        if plain == name and _capsule_name(capsule) == wanted:
            return int(get_cython_function_address("scipy.special.cython_special", export))
    return None


def is_compiled(name: str, arguments: int) -> bool:
    """Tell whether the C library or SciPy has the function."""
    return name in C_LIBRARY or special_function(name, arguments) is not None


class PythonFunction:
    """A Python function of floats that kernels call back: the slow last resort."""

    def __init__(self, function: Callable[..., float], label: str) -> None:
        self.function, self.label = function, label
        self.symbol = "callback_" + hashlib.sha256(cloudpickle.dumps(function)).hexdigest()[:32]

    def __repr__(self) -> str:
        return self.label

    def __call__(self, *arguments: float) -> float:
        """Evaluate the function. Where it has no value the result is NaN."""
        try:
            with np.errstate(all="ignore"):
                return float(self.function(*arguments))
        except (ArithmeticError, ValueError, IndexError):
            return math.nan

    def address(self, arguments: int) -> int:
        """Return the address of a C function that calls this one."""
        prototype = ctypes.CFUNCTYPE(*[ctypes.c_double] * (1 + arguments))
        callback = _CALLBACKS.setdefault(self.symbol, prototype(self))
        return int(ctypes.cast(callback, ctypes.c_void_p).value or 0)


def apply_scalar(function: str | PythonFunction, *arguments: Any) -> Any:
    """Apply a function, given by its NumPy or SciPy name or in Python, in each lane."""
    kernel = next((each.kernel for each in arguments if isinstance(each, Value)), None)
    if kernel is None:
        if isinstance(function, str):
            with np.errstate(all="ignore"):
                return float(
                    (getattr(np, function, None) or getattr(special, function))(*arguments)
                )
        return function(*arguments)
    symbol, padding = _resolve(kernel, function, len(arguments))
    declared = kernel.declare(symbol, DOUBLE, [DOUBLE] * len(arguments) + [p.type for p in padding])
    return kernel.each_lane(lambda *x: kernel.builder.call(declared, [*x, *padding]), *arguments)


def _resolve(kernel: Kernel, function: str | PythonFunction, count: int) -> tuple[str, list[Any]]:
    if isinstance(function, PythonFunction):
        kernel.symbols[function.symbol] = function.address(count)
        return function.symbol, []
    if function in C_LIBRARY:
        return C_LIBRARY[function], []
    kernel.symbols[f"scipy_{function}"] = special_function(function, count) or 0
    return f"scipy_{function}", [INDEX(0)]
