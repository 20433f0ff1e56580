"""Functions with no SIMD form. A kernel calls them lane by lane."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from scipy import special
from scipy.special import cython_special

from pymc_sdemem.native.simd import DOUBLE, INDEX, Kernel, Value

#: NumPy's and SciPy's names for functions of the C library.
C_LIBRARY = {
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "erfc")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **{name: name for name in ("expm1", "log2", "log10", "exp2")},
}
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


def apply_scalar(function: str, *arguments: Any) -> Any:
    """Apply a function, given by its NumPy or SciPy name, in each lane."""
    kernel = next((each.kernel for each in arguments if isinstance(each, Value)), None)
    if kernel is None:
        with np.errstate(all="ignore"):
            return float((getattr(np, function, None) or getattr(special, function))(*arguments))
    symbol, padding = _resolve(kernel, function, len(arguments))
    declared = kernel.declare(symbol, DOUBLE, [DOUBLE] * len(arguments) + [p.type for p in padding])
    return kernel.each_lane(lambda *x: kernel.builder.call(declared, [*x, *padding]), *arguments)


def _resolve(kernel: Kernel, function: str, count: int) -> tuple[str, list[Any]]:
    if function in C_LIBRARY:
        return C_LIBRARY[function], []
    kernel.symbols[f"scipy_{function}"] = special_function(function, count) or 0
    return f"scipy_{function}", [INDEX(0)]
