"""Giving each of a panel's subjects its own value of a parameter."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_sdemem.data import Panel
from pymc_sdemem.data.columns import show, show_all
from pymc_sdemem.data.labels import plain_labels
from pymc_sdemem.data.subjects import as_series
from pymc_sdemem.model.axes import Axis, Labelling, as_plain, shape_of, take_labelled


def as_tensor(role: str, value: Any, panel: Panel) -> Any:
    """Convert a user's value. A Series, a dict or a DataArray is put in the subjects' order."""
    others, value = _of_other_subjects(value, panel), panel.roster.in_order(value, role)
    try:
        if isinstance(value, pt.Variable):
            return pt.cast(as_plain(value), "float64")
        if isinstance(value, list | tuple) and any(isinstance(v, pt.Variable) for v in value):
            entries = [as_plain(v) if isinstance(v, pt.Variable) else v for v in value]
            return pt.cast(pt.stack(entries), "float64")
        numbers = np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{role} must be a number or a PyTensor expression; got {value!r}."
        ) from error
    if np.isnan(numbers).any():
        raise ValueError(f"{role} holds a missing value.")
    if not others:
        return pt.as_tensor(numbers)
    labels = pd.Index([*panel.subjects, *others], name="subject", tupleize_cols=False)
    return pt.as_tensor(pd.Series([*numbers, *others.values()], labels))


def _of_other_subjects(value: Any, panel: Panel) -> dict[Any, float]:
    """Return a labelled vector's numbers for subjects outside the panel, which `predict` uses."""
    series = as_series(value)
    if series is None or series.index.nlevels > 1:
        return {}
    if list(panel.roster.readings(series.index, series.name)) != ["subjects"]:
        return {}
    found: dict[Any, set[float]] = {}
    others = series[panel.roster.find(series.index) < 0].dropna()
    for label, number in zip(plain_labels(others.index), others, strict=True):
        if isinstance(number, Real):
            found.setdefault(label, set()).add(float(number))
    return {label: numbers.pop() for label, numbers in found.items() if len(numbers) == 1}


def per_subject(role: str, tensor: Any, labelling: Labelling) -> Any:
    """Return a vector over the panel's subjects: by the tensor's labels, or else by position."""
    count, shape = len(labelling.subjects), shape_of(tensor)
    try:
        axes = labelling.axes(tensor)
    except ValueError as error:
        raise ValueError(f"{role} cannot be matched to subjects. {error}") from error
    if len(shape) == 1 and axes[0] is not None:
        positions = _positions(role, axes[0], labelling)
        if len(axes[0].labels) != shape[0]:
            raise ValueError(
                f"{role} has {shape[0]} values, but {axes[0].source} has "
                f"{len(axes[0].labels)} labels."
            )
        if not np.array_equal(positions, np.arange(shape[0])):
            return pt.specify_shape(take_labelled(tensor, positions), (count,))
    if shape not in ((), (1,), (count,)):
        raise ValueError(
            f"{role} has the shape {shape}; it must be a scalar, or have one value for each of "
            f"the panel's {count} subjects."
            + (" For a vector state, give x0 as a list." if role == "x0" else "")
        )
    tensor = pt.specify_shape(tensor, shape) if shape else tensor
    return tensor if shape == (count,) else pt.broadcast_to(tensor, (count,))


def _positions(role: str, axis: Axis, labelling: Labelling) -> np.ndarray:
    """Find each subject along an axis."""
    subjects, labels = labelling.subjects, axis.labels
    advice = (
        "Give it a dimension whose coords are the subjects, or index it into the panel's order "
        f"({show_all(subjects, 8)}), as in value[index]."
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
