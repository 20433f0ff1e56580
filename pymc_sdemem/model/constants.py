"""Keeping the labels of a Series, DataFrame or DataArray that becomes part of an expression.

PyMC turns these into bare constants. Importing this module wraps that conversion, so that the
constant carries the indexes in its tag. Its value is unchanged. The same goes for ``pm.Data``,
which converts its value first, and so is asked for it on the call stack.
"""

import inspect
from typing import Any

import numpy as np
import pandas as pd
import pymc  # noqa: F401  (registers the conversions that are wrapped here)
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable, shared_constructor
from pytensor.tensor import _as_tensor_variable

LABELLED = pd.Series, pd.DataFrame, xr.DataArray


def indexes_of(value: Any) -> list[pd.Index | None]:
    """Return the labels along each axis of a pandas or xarray object."""
    if isinstance(value, xr.DataArray):
        return [value.indexes.get(dim) for dim in value.dims]
    return list(value.axes)


def indexes_in(variable: Any) -> list[pd.Index | None] | None:
    """Return the indexes that a constant came with, or data that have not been replaced since."""
    indexes = getattr(variable.tag, "indexes", None)
    if indexes is not None and isinstance(variable, SharedVariable):
        is_same = np.array_equal(variable.get_value(borrow=True), variable.tag.labelled_values)
        return indexes if is_same else None
    return indexes


def labelled_constant(numbers: np.ndarray, labels: pd.Index) -> Any:
    """Make a constant with labels along its first axis."""
    variable = _as_tensor_variable(numbers, None, None)
    variable.tag.indexes, variable.tag.column = [labels, *[None] * (numbers.ndim - 1)], None
    return variable


def _tag(variable: Any, value: Any) -> None:
    if variable.owner is None and variable.ndim == value.ndim:
        variable.tag.indexes = indexes_of(value)
        variable.tag.column = None if isinstance(value, pd.DataFrame) else value.name


def _keep_labels(kind: type) -> None:
    convert = _as_tensor_variable.dispatch(kind)

    @_as_tensor_variable.register(kind)
    def convert_with_labels(value: Any, *arguments: Any, **options: Any) -> Any:
        variable = convert(value, *arguments, **options)
        _tag(variable, value)
        return variable


def _value_given_to_data() -> Any:
    """Return the argument of the ``pm.Data`` that is making a shared variable, if one is."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        module = frame.f_globals.get("__name__", "")
        if (module, frame.f_code.co_name) == ("pymc.data", "Data"):
            return frame.f_locals.get("value")
        if module.partition(".")[0] not in ("pytensor", "functools") and module != __name__:
            break
    return None


def _keep_labels_of_data() -> None:
    construct = shared_constructor.dispatch(np.ndarray)

    @shared_constructor.register(np.ndarray)
    def construct_with_labels(array: Any, *arguments: Any, **options: Any) -> Any:
        variable = construct(array, *arguments, **options)
        if isinstance(value := _value_given_to_data(), LABELLED):
            _tag(variable, value)
            variable.tag.labelled_values = np.array(array)
        return variable


for _kind in LABELLED:
    _keep_labels(_kind)
_keep_labels_of_data()
