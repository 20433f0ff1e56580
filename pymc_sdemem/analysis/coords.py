"""Matching the labels of points and draws to a model's coords."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_sdemem.data.columns import show, show_all
from pymc_sdemem.data.labels import plain_labels
from pymc_sdemem.data.subjects import Roster, as_series, is_default
from pymc_sdemem.model.alignment import as_frame
from pymc_sdemem.model.constants import indexes_of
from pymc_sdemem.model.variable import likelihoods_of


def check_draws(draws: xr.Dataset, model: pm.Model) -> None:
    """Refuse draws whose labels are not the model's.

    Another order is refused too, since variables without dims could not be put right.
    """
    for dim in (dim for dim in draws.indexes if model.coords.get(dim) is not None):
        there, here = plain_labels(draws.indexes[dim]), plain_labels(model.coords[dim])
        if there != here and list(map(str, there)) != list(map(str, here)):
            raise ValueError(
                f"The draws' {dim!r} labels differ from the model's: {show_all(there, 8)} against "
                f"{show_all(here, 8)}. Use the model that was fitted, and select subjects "
                "afterwards."
            )


def in_model_order(model: pm.Model, rv: Any, value: Any) -> Any:
    """Arrange a labelled value of a variable by the variable's dims and coords."""
    if not isinstance(value, Mapping | pd.Series | pd.DataFrame | xr.DataArray):
        return value
    value, role = as_frame(value), repr(rv.name)
    if isinstance(value, Mapping):
        value = as_series(value) if rv.ndim < 2 else _stacked(role, value)
    if value.ndim != rv.ndim:
        return value
    dims = model.named_vars_to_dims.get(rv.name) or [None] * rv.ndim
    if isinstance(value, xr.DataArray) and set(value.dims) == set(dims):
        value = value.transpose(*dims)
    rosters = [each.owner.op.cohort.panel.roster for each in likelihoods_of(model)]
    numbers = np.asarray(value)
    for axis, (dim, index) in enumerate(zip(dims, indexes_of(value), strict=True)):
        labels = model.coords.get(dim)
        if index is None:
            continue
        if labels is None:
            _refuse_another_order(role, index, rosters)
            continue
        own = [
            each for each in rosters if sorted(each.find(labels)) == [*range(len(each.subjects))]
        ]
        if own and value.ndim == 1:
            return np.asarray(own[0].in_order(value, role))[own[0].find(labels)]
        numbers = numbers.take(_positions(role, index, dim, plain_labels(labels)), axis)
    return numbers


def _stacked(role: str, value: Mapping[Any, Any]) -> xr.DataArray:
    if len(shapes := set(map(np.shape, value.values()))) != 1:
        raise ValueError(f"The entries of {role} must have one shape; got {sorted(shapes)}.")
    index = pd.Index(list(value), tupleize_cols=False)
    return xr.DataArray(np.array(list(value.values()))).assign_coords(dim_0=index)


def _positions(role: str, index: pd.Index, dim: str, labels: list[Any]) -> list[int]:
    where = {label: i for i, label in enumerate(plain_labels(index))}
    missing = [label for label in labels if label not in where]
    if is_default(index) and (missing or len(index) != len(labels)):
        return list(range(len(index)))
    if missing:
        raise ValueError(f"{role} has no value for {show(missing[0])} along {dim!r}.")
    if len(where) < len(index):
        raise ValueError(f"{role} has a repeated label along {dim!r}.")
    positions = [where[label] for label in labels]
    if is_default(index) and positions != sorted(positions):
        raise ValueError(
            f"The index of {role} could hold positions or labels along {dim!r}. Name it by "
            f".rename_axis({dim!r}) if it holds labels, or give an array."
        )
    return positions


def _refuse_another_order(role: str, index: pd.Index, rosters: list[Roster]) -> None:
    """A variable without coords is read by position, so labels must not say otherwise."""
    found = [each.find(index) for each in rosters if not each.missing(each.find(index))]
    if found and not is_default(index) and not any((np.diff(each) == 1).all() for each in found):
        raise ValueError(
            f"{role} is given by subject ({show_all(index, 8)}), but the variable has no coords to "
            "match these to. Give it dims, or give an array in the variable's own order."
        )
