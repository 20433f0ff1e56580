"""Giving each of a panel's subjects its own value of a parameter."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_sdemem.data import Panel
from pymc_sdemem.data.columns import show, show_all
from pymc_sdemem.data.labels import plain_labels
from pymc_sdemem.data.subjects import as_series
from pymc_sdemem.model.axes import Axes, Axis, Labelling
from pymc_sdemem.model.constants import labelled_constant
from pymc_sdemem.model.tensors import as_plain, shape_of, take_labelled

FOR_ALL = "For one vector or matrix that all subjects have, wrap it in sd.Shared."


def without_labels(role: str, value: Any) -> Any:
    """Convert numbers, an expression, or nested lists of these to a tensor of doubles."""

    def stacked(each: Any) -> Any:
        if isinstance(each, list | tuple):
            parts = list(map(stacked, each))
            has_graphs = any(isinstance(part, pt.Variable) for part in parts)
            return pt.stack(parts) if has_graphs else np.array(parts, float)
        return as_plain(each) if isinstance(each, pt.Variable) else np.asarray(each, float)

    try:
        converted = stacked(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{role} must be a number, an array or a PyTensor expression; got {value!r}."
        ) from error
    if isinstance(converted, np.ndarray) and np.isnan(converted).any():
        raise ValueError(f"{role} holds a missing value.")
    return pt.cast(pt.as_tensor(converted), "float64")


def as_frame(value: Any) -> Any:
    """Make a dict of Series the rows of a table, aligned. Return anything else as it is."""
    rows = list(value.values()) if isinstance(value, Mapping) else []
    if not rows or not all(isinstance(each, pd.Series) for each in rows):
        return value
    index = pd.Index(list(value), tupleize_cols=False, name="subject")
    return pd.concat(rows, axis=1, sort=False).T.set_axis(index)


def _has_subjects_as_columns(frame: pd.DataFrame, panel: Panel) -> bool:
    is_named = frame.columns.name in ("subject", panel.roster.name)
    return (
        (is_named or not panel.roster.has_numbers)
        and "subjects" in panel.roster.readings(frame.columns)
        and (is_named or "subjects" not in panel.roster.readings(frame.index))
    )


def _by_rows(value: Any, panel: Panel) -> Any:
    """Make a Series of nested tuples from a table or an array whose rows have labels."""

    def nested(array: Any) -> Any:
        return tuple(map(nested, array)) if np.ndim(array) else array

    if isinstance(value, xr.DataArray) and value.ndim > 1:
        named = [dim for dim in value.dims if dim in ("subject", panel.roster.name)]
        value = value.transpose(*named[:1], ...)
        index = value.indexes.get(value.dims[0])
        return value.values if index is None else pd.Series(nested(value.values), index)
    value = as_frame(value)
    if isinstance(value, pd.DataFrame):
        value = value.T if _has_subjects_as_columns(value, panel) else value
        return pd.Series(nested(value.to_numpy()), value.index)
    if isinstance(value, Mapping):
        return {k: nested(v) if isinstance(v, np.ndarray) else v for k, v in value.items()}
    return value


def as_tensor(role: str, value: Any, panel: Panel) -> Any:
    """Convert a user's value. One from pandas or xarray, or a dict, gets the subjects' order."""
    value = _by_rows(value, panel)
    tensor = without_labels(role, panel.roster.in_order(value, role))
    others = _of_other_subjects(value, panel) if isinstance(tensor, Constant) else {}
    others = {k: v for k, v in others.items() if np.shape(v) == tensor.type.shape[1:]}
    if not others:
        return tensor
    labels = pd.Index([*panel.subjects, *others], name="subject", tupleize_cols=False)
    return labelled_constant(np.array([*tensor.data, *others.values()], float), labels)


def _of_other_subjects(value: Any, panel: Panel) -> dict[Any, Any]:
    """Return a labelled value's numbers for subjects outside the panel, which `predict` uses."""
    series = as_series(value)
    if series is None or series.index.nlevels > 1:
        return {}
    if list(panel.roster.readings(series.index, series.name)) != ["subjects"]:
        return {}
    found: dict[Any, list[Any]] = {}
    others = series[panel.roster.find(series.index) < 0].dropna()
    for label, entry in zip(plain_labels(others.index), others, strict=True):
        if isinstance(entry, Real | tuple | list) and entry not in found.setdefault(label, []):
            found[label].append(entry)
    return {label: entries[0] for label, entries in found.items() if len(entries) == 1}


def subject_axis(axes: Axes, labelling: Labelling) -> int:
    """Find the axis that runs over subjects. It is the first, unless labels say otherwise."""
    subjects, names = set(labelling.subjects), ("subject", labelling.roster.name)
    covering = [i for i, each in enumerate(axes) if each and subjects <= set(each.labels)]
    named = [i for i, each in enumerate(axes) if each and each.dim in names]
    is_telling = axes[0] is not None or not labelling.roster.has_numbers
    return next(iter(named or covering * is_telling), 0)


def per_subject(role: str, tensor: Any, labelling: Labelling) -> Any:
    """Put the panel's subjects on the first axis: by the tensor's labels, or else by position."""
    count, shape = len(labelling.subjects), shape_of(tensor)
    try:
        axes = labelling.axes(tensor)
    except ValueError as error:
        raise ValueError(f"{role} cannot be matched to subjects. {error}") from error
    if not shape:
        return pt.broadcast_to(tensor, (count,))
    if first := subject_axis(axes, labelling):
        tensor = pt.moveaxis(tensor, first, 0)
        shape = shape_of(tensor)
    if (axis := axes[first]) is not None:
        positions = _positions(role, axis, labelling)
        if len(axis.labels) != shape[0]:
            raise ValueError(
                f"{role} has {shape[0]} values, but {axis.source} has {len(axis.labels)} labels."
            )
        if not np.array_equal(positions, np.arange(shape[0])):
            return pt.specify_shape(take_labelled(tensor, positions), (count, *shape[1:]))
    if shape[0] not in (1, count) or 0 in shape:
        raise ValueError(
            f"{role} has the shape {shape}; it must be a scalar, or have one value for each of "
            f"the panel's {count} subjects on its first axis. "
            + ("For a vector state, give x0 as a list." if role == "x0" else FOR_ALL)
        )
    tensor = pt.specify_shape(tensor, shape)
    return tensor if shape[0] == count else pt.broadcast_to(tensor, (count, *shape[1:]))


def _positions(role: str, axis: Axis, labelling: Labelling) -> np.ndarray:
    """Find each subject along an axis."""
    subjects, labels = labelling.subjects, axis.labels
    advice = (
        "Give it a dimension whose coords are the subjects, or index it into the panel's order "
        f"({show_all(subjects, 8)}), as in value[index]. {FOR_ALL}"
    )
    if axis.doubt:
        raise ValueError(f"{role} {axis.doubt}. {advice}")
    if len(labels) == len(subjects) and all(
        label is None or label == subject for label, subject in zip(labels, subjects, strict=True)
    ):
        return np.arange(len(subjects))
    start = f"{role} runs along {axis.source} ({show_all(labels, 8)})"
    owners = labelling.roster.find(labels)
    if missing := labelling.roster.missing(owners):
        raise ValueError(f"{start}, which lacks subject {show(missing[0])}. {advice}")
    if (counts := np.bincount(owners[owners >= 0])).max() > 1:
        raise ValueError(f"{start}, which repeats {show(subjects[counts.argmax()])}. {advice}")
    if len(labels) > len(subjects) and not labelling.is_wider(axis):
        raise ValueError(f"{start}, which is not the subjects' dimension. {advice}")
    return np.flatnonzero(owners >= 0)[np.argsort(owners[owners >= 0])]


def check_alignment(model: pm.Model, name: str, matrix: Any, panel: Panel) -> None:
    """Refuse a matrix of parameters whose columns the model's labels give to other subjects."""
    labelling = Labelling(model, panel)
    try:
        axis = labelling.axes(matrix)[1]
        if axis is None:
            return
        if np.array_equal(_positions("A parameter", axis, labelling), np.arange(len(axis.labels))):
            return
        cause = f"A parameter runs along {axis.source} ({show_all(axis.labels, 8)})."
    except ValueError as error:
        cause = str(error)
    raise ValueError(
        f"The model's labels have changed since {name!r} was built, and do not match its subjects "
        f"({show_all(labelling.subjects, 8)}). Build the model again with the new coords. {cause}"
    )


def check_subject_coords(model: pm.Model, panel: Panel, tensors: list[Any]) -> None:
    """Refuse ``subject`` coords that are neither the panel's nor those of a larger study."""
    coords, subjects = model.coords.get("subject"), panel.subjects.tolist()
    if coords is None or pd.Index(coords).equals(pd.Index(panel.coords["subject"])):
        return
    dims = model.root.named_vars_to_dims
    is_used = any("subject" in dims.get(each.name, ()) for each in ancestors(tensors))
    has_own_dim = any(list(labels or ()) == subjects for labels in model.coords.values())
    if not set(subjects) < set(coords) and (is_used or not has_own_dim):
        raise ValueError(
            f"The model's 'subject' coords ({show_all(coords, 8)}) disagree with the panel's "
            f"subjects ({show_all(subjects, 8)}), which are in order of first appearance. Use "
            "pm.Model(coords=panel.coords)."
        )
