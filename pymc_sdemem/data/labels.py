"""Users' labels as indexes that PyMC takes as coords and netCDF can store."""

from collections.abc import Iterable
from typing import Any

import pandas as pd


def plain_labels(labels: Iterable[Any]) -> list[Any]:
    """List labels as Python's own numbers, text and dates, so that equal ones compare equal."""
    labels = list(labels)
    if any(label is None for label in labels):  # pandas would make NaN of it
        return labels
    return list(pd.Index(labels, tupleize_cols=False).tolist())


def plain_index(labels: pd.Index, name: str) -> pd.Index:
    """Copy labels into a flat index, free of categorical and nullable dtypes."""
    return pd.Index(labels.tolist(), name=name, tupleize_cols=False)


def storable_index(labels: pd.Index) -> pd.Index:
    """Keep numbers, text and dates without a time zone; write any other labels as text."""
    naive = getattr(labels, "tz", None) is None
    if (labels.dtype.kind in "iufmM" and naive) or labels.inferred_type == "string":
        return labels
    text = pd.Index([str(label) for label in labels], name=labels.name)
    if text.is_unique:
        return text
    return pd.Index([repr(label) for label in labels], name=labels.name)


def observation_index(frame_index: pd.Index, rows: pd.Index, channels: int) -> pd.Index:
    """Label observations by their `rows` where that identifies them, and otherwise by position."""
    flat = not isinstance(frame_index, pd.MultiIndex)
    if channels == 1 and len(rows) and flat and frame_index.is_unique and not rows.hasnans:
        return storable_index(plain_index(rows, "obs"))
    return pd.RangeIndex(len(rows), name="obs")
