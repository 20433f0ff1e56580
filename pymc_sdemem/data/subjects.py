"""Which subject each entry of a labelled vector belongs to."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sdemem.data.columns import show, show_all
from pymc_sdemem.data.labels import plain_labels, storable_index


def is_default(index: pd.Index) -> bool:
    """Tell whether an index is the count from zero that pandas gives to unlabelled data."""
    is_count = isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))
    return is_count and index.name is None


def as_series(value: Any) -> pd.Series | None:
    """Return a Series, a dict or a vector with coords as a Series, and None for anything else."""
    if isinstance(value, Mapping):
        index = pd.Index(list(value), tupleize_cols=False, name="subject")
        return pd.Series(dict(enumerate(value.values())), dtype=object).set_axis(index)
    if isinstance(value, xr.DataArray) and value.ndim == 1 and value.dims[0] in value.indexes:
        series = value.to_series()
        return series.rename_axis(None) if series.index.name == "index" else series
    return value if isinstance(value, pd.Series) else None


@dataclass(frozen=True, eq=False)
class Roster:
    """A panel's subjects, and what it takes to recognise them and the rows of their frame."""

    subjects: pd.Index
    name: Hashable  # of the column of subjects
    rows: pd.Index  # the frame's index
    subject_of_row: np.ndarray
    columns: tuple[Hashable, ...]

    @property
    def has_numbers(self) -> bool:
        """Whether the subjects are numbers, which other labels may equal by chance."""
        return self.subjects.dtype.kind in "iuf"

    def find(self, labels: Iterable[Any]) -> np.ndarray:
        """Return each label's position among the subjects, or -1. Their coords count as well."""
        spellings = storable_index(self.subjects), self.subjects
        known = {label: i for each in spellings for i, label in enumerate(each.tolist())}
        return np.array([known.get(label, -1) for label in plain_labels(labels)], int)

    def missing(self, owners: np.ndarray) -> list[Any]:
        """List the subjects that are not among some positions."""
        return list(self.subjects[~np.isin(np.arange(len(self.subjects)), owners)].tolist())

    def readings(self, index: pd.Index, name: Hashable = None) -> dict[str, np.ndarray]:
        """Return each entry's subject, or -1, for each thing that an index could stand for.

        Whole numbers can be subjects, rows of the frame or mere positions. `name` is the Series'.
        """
        for level in (self.name, "subject") if index.nlevels > 1 else ():
            if level in index.names:
                return self.readings(index.get_level_values(level))
        count, by_label, by_row = len(self.subjects), self.find(index), self._by_row(index)
        found = {} if self.missing(by_label) else {"subjects": by_label}
        if index.name in (self.name, "subject"):
            return found
        is_column, is_count = name in self.columns, is_default(index)
        if by_row is not None and index.name in (None, "obs", self.rows.name):
            is_whole = (by_row >= 0).sum() == len(self.rows)
            is_long = len(index) > count and (is_column or len(index) == len(self.rows))
            if index.name == "obs" or (is_whole and is_long):
                return {"rows of the frame": by_row}
            if is_whole or (not is_count and (is_column or not found)):
                found["rows of the frame"] = by_row
        if is_count and len(index) == count:
            found["positions"] = np.arange(count)
        return {} if is_count and list(found) == ["subjects"] else found

    def _by_row(self, index: pd.Index) -> np.ndarray | None:
        """Read an index as the frame's, or as that of a smaller or a larger frame."""
        if index.equals(self.rows):
            return self.subject_of_row
        if not (self.rows.is_unique and index.is_unique and index.nlevels == self.rows.nlevels):
            return None
        row = self.rows.get_indexer(index)
        owners = np.where(row >= 0, self.subject_of_row[row], -1)
        is_nested = (row >= 0).sum() in (len(index), len(self.rows))
        return owners if is_nested and not self.missing(owners) else None

    def in_order(self, value: Any, role: str) -> Any:
        """Turn a labelled vector into a list in the subjects' order. Return the rest as it is."""
        series = as_series(value)
        if series is None:
            return value.values if isinstance(value, xr.DataArray) else value
        readings = self.readings(series.index, series.name)
        if not readings:
            return self._without_labels(series, role)
        if list(readings) == ["subjects", "positions"] and series.name is None:
            del readings["positions"]  # made for the purpose, and not a column of some table
        first, *others = (self._gather(series, owners, role) for owners in readings.values())
        if not all(pd.Series(first).equals(pd.Series(each)) for each in others):
            raise ValueError(
                f"The index of {role} could hold {' or '.join(readings)}, and these give subjects "
                "different values. Name it by .rename_axis('subject') if it holds subjects, or "
                f"give an array in the panel's order: {show_all(self.subjects, 8)}."
            )
        return first

    def _without_labels(self, series: pd.Series, role: str) -> Any:
        index, missing = series.index, self.missing(self.find(series.index))
        if is_default(index):
            return series.tolist()
        along = "is labelled" if index.name in (None, "subject") else f"runs along {index.name!r}:"
        raise ValueError(
            f"{role} has no value for subject {show(missing[0])}. It {along} "
            f"{show_all(index, 8)}. Label it by subject, or give an array in the panel's order."
        )

    def _gather(self, series: pd.Series, owners: np.ndarray, role: str) -> list[Any]:
        """Take each subject's one value. Some of its entries may be missing."""
        given = (owners >= 0) & series.notna().to_numpy()
        found: dict[int, Any] = {}
        for owner, value in zip(owners[given].tolist(), series[given].tolist(), strict=True):
            if found.setdefault(owner, value) is not value and found[owner] != value:
                raise ValueError(
                    f"{role} has several values for subject {show(self.subjects[owner])}: "
                    f"{show(found[owner])} and {show(value)}. What changes within a subject "
                    "belongs among the panel's `covariates`."
                )
        if missing := self.missing(owners[given]):
            raise ValueError(f"{role} holds a missing value for subject {show(missing[0])}.")
        return [found[i] for i in range(len(self.subjects))]
