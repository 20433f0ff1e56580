"""Keeping the labels of a Series, DataFrame or DataArray that becomes part of an expression.

PyMC turns these into bare constants. Importing this module wraps that conversion, so that the
constant carries the indexes in its tag. Its value is unchanged.
"""

from typing import Any

import pandas as pd
import pymc  # noqa: F401  (registers the conversions that are wrapped here)
import xarray as xr
from pytensor.tensor import _as_tensor_variable


def indexes_of(value: Any) -> list[pd.Index | None]:
    """Return the labels along each axis of a pandas or xarray object."""
    if isinstance(value, xr.DataArray):
        return [value.indexes.get(dim) for dim in value.dims]
    return list(value.axes)


def _keep_labels(kind: type) -> None:
    convert = _as_tensor_variable.dispatch(kind)

    @_as_tensor_variable.register(kind)
    def convert_with_labels(value: Any, *arguments: Any, **options: Any) -> Any:
        variable = convert(value, *arguments, **options)
        if variable.owner is None and variable.ndim == value.ndim:
            variable.tag.indexes = indexes_of(value)
            variable.tag.column = None if isinstance(value, pd.DataFrame) else value.name
        return variable


for _kind in (pd.Series, pd.DataFrame, xr.DataArray):
    _keep_labels(_kind)
