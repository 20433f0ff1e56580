"""A NONMEM data set's columns, found in any letter case and read by that format's conventions."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_sdemem.data.clock import read_times
from pymc_sdemem.data.columns import Columns, get_column, show, show_all, to_floats

_CLOCK = re.compile(r"\s*(-?)(\d+):(\d\d?)(?::(\d\d?(?:\.\d*)?))?\s*")


def _hours(value: Any) -> Any:
    """Turn hh:mm or hh:mm:ss into hours, and leave anything else alone."""
    match = _CLOCK.fullmatch(value) if isinstance(value, str) else None
    if match is None:
        return value
    hours = int(match[2]) + int(match[3]) / 60 + float(match[4] or 0) / 3600
    return -hours if match[1] else hours


class Items:
    """Access by NONMEM's labels to a frame, which is left unchanged."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame.mask(frame.isin([".", ""]).to_numpy(dtype=bool))
        self.frame.attrs = frame.attrs
        self.columns = Columns(self.frame, self.require("ID"))

    def find(self, item: str) -> Any:
        """Return the frame's name for an item, or None if it has none."""
        names = [n for n in self.frame.columns if str(n).strip().upper() == str(item).upper()]
        if len(names) > 1:
            raise ValueError(f"The columns {show_all(names)} could each be {item}. Keep one.")
        return names[0] if names else None

    def require(self, item: str) -> Any:
        """Return the frame's name for an item that must be there."""
        name = self.find(item)
        if name is None:
            raise ValueError(
                f"A NONMEM data set needs the column {item}, in any letter case. "
                f"The columns are {show_all(self.frame.columns)}; rename one if it is a synonym."
            )
        return name

    def covariate(self, name: str) -> pd.Series:
        """Return the column with exactly this name, or else with this name in another case."""
        found = name if name in self.frame.columns else self.find(name)
        return get_column(self.frame, name if found is None else found, "covariates")

    def refuse(self, bad: np.ndarray, item: str, advice: str) -> None:
        """Raise if any record is `bad`, naming the first one's value of `item`."""
        if bad.any():
            self.columns.refuse(bad, self.require(item), advice)

    def numbers(self, item: str, null: float = 0.0) -> np.ndarray:
        """Read an item, with `null` where it or its column is absent."""
        name = self.find(item)
        if name is None:
            return np.full(len(self.frame), null)
        return np.nan_to_num(self.columns.numbers(name, item), nan=null)

    def in_use(self, item: str) -> np.ndarray:
        """Tell where an item is neither null nor zero."""
        name = self.find(item)
        if name is None:
            return np.zeros(len(self.frame), dtype=bool)
        return self.frame[name].notna().to_numpy() & (to_floats(self.frame[name]) != 0)

    def convert_clock(self, item: str, unit: str | None) -> bool:
        """Rewrite an item's clock times as hours, and tell whether it had any."""
        name = self.find(item)
        if name is None or self.frame[name].dtype.kind != "O":
            return False
        values = self.frame[name].tolist()
        if not any(isinstance(value, str) and _CLOCK.fullmatch(value) for value in values):
            return False
        if unit is not None and unit.lower() not in ("h", "hr", "hour", "hours"):
            raise ValueError(f"{item} has clock times, which are in hours, not {show(unit)}.")
        self.frame[name] = [_hours(value) for value in values]
        return True

    def starts(self) -> np.ndarray:
        """Tell which records begin an individual, whose records must be consecutive."""
        step = np.diff(self.columns.codes, prepend=-1)
        self.refuse(
            step < 0,
            "ID",
            "That ID also appears before another one, and NONMEM would start a new individual "
            "here. Give it a new ID, or sort the records if it is the same individual.",
        )
        return step != 0

    def times(self, unit: str | None) -> np.ndarray:
        """Read TIME; clock times are rewritten as hours from the individual's first record."""
        name, starts = self.require("TIME"), self.starts()
        clock = self.convert_clock("TIME", unit)
        time, _ = read_times(self.columns, name, unit)
        self.refuse(
            (np.diff(time, prepend=time[0]) < 0) & ~starts,
            "TIME",
            "TIME must not decrease within an individual.",
        )
        if clock:
            self.frame[name] = time = time - time[starts][self.columns.codes]
        return time
