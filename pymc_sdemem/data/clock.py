"""Numbers, dates and durations as positions on one numeric time axis."""

from collections.abc import Hashable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_sdemem.data.columns import Columns, get_column, show, to_floats

_SPELLINGS = {
    "weeks": ("w", "wk", "week"),
    "days": ("d", "day"),
    "hours": ("h", "hr", "hour"),
    "minutes": ("min", "minute"),
    "seconds": ("s", "sec", "second"),
    "milliseconds": ("ms", "millisecond"),
    "microseconds": ("us", "microsecond"),
}
_ISO_DATE = r"\d{4}-\d\d-\d\d(?:[T ].+)?"


def _unit_length(unit: str | None) -> pd.Timedelta:
    for name, spellings in _SPELLINGS.items():
        if unit is not None and unit.lower() in (name, *spellings):
            return pd.Timedelta(**{name: 1})
    given = "" if unit is None else f", not {unit!r}"
    raise ValueError(
        f"Dates and durations need the panel's time_unit= to be one of "
        f"{', '.join(map(repr, _SPELLINGS))}{given}. The model's rates are per that unit."
    )


def _has_zones(zoned: pd.Series) -> bool:
    if zoned.any() != zoned.all():
        raise ValueError("Some dates have a time zone and some have none. Give all or none.")
    return bool(zoned.any())


def _as_temporal(values: pd.Series) -> pd.Series | None:
    """Return the values with a date or duration dtype, or None if they are neither."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    kind = types.infer_dtype(values, skipna=True)
    if values.dtype.kind == "m" or kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(values.astype(object) if kind == "timedelta" else values)
    if kind == "string":
        text = values.dropna().str.strip()
        if text.empty or not text.iloc[:1].str.fullmatch(_ISO_DATE).all():
            return None
        zoned = text.str.contains(r"[T ].*[Z+-]")
        return pd.to_datetime(
            values.str.strip(), format="ISO8601", errors="coerce", utc=_has_zones(zoned)
        )
    if values.dtype.kind == "M":
        return pd.Series(pd.DatetimeIndex(values))
    if kind in ("date", "datetime", "datetime64"):
        zoned = values.dropna().map(lambda value: getattr(value, "tzinfo", None) is not None)
        return pd.to_datetime(values, utc=_has_zones(zoned))
    return None


@dataclass(frozen=True)
class Clock:
    """A time axis: its unit and, if the data have dates, the date that is time zero."""

    unit: str | None
    origin: pd.Timestamp | None = None

    def elapsed(self, values: pd.Series) -> np.ndarray:
        """Place values of a date or duration dtype on the axis."""
        if values.dtype.kind == "M":
            if self.origin is None:
                raise ValueError("The panel's times are not dates, so give times as numbers.")
            if (values.dt.tz is None) != (self.origin.tz is None):
                raise ValueError(
                    f"The panel's dates have {'no' if self.origin.tz is None else 'a'} time "
                    "zone. Give these dates in the same way."
                )
            values = values - self.origin
        return to_floats(values / _unit_length(self.unit))

    def relate(self, design: "Clock") -> tuple[float, Fraction]:
        """Return the offset and the factor that bring a design's times onto this axis."""
        offset, units = 0.0, (design.unit, self.unit)
        if design.origin is not None:
            if self.origin is None:
                raise ValueError("The design's times are dates, but the study's are not.")
            offset = float(self.elapsed(pd.Series([design.origin]))[0])
        if None in units or len({str(unit).lower().removesuffix("s") for unit in units}) == 1:
            return offset, Fraction(1)
        try:
            return offset, Fraction(*(_unit_length(unit).value for unit in units))
        except ValueError:
            raise ValueError(
                f"The design's time_unit, {design.unit!r}, cannot be converted to the study's, "
                f"{self.unit!r}. Give its times in the study's unit."
            ) from None

    def convert(self, values: Any) -> np.ndarray:
        """Place numbers, dates or durations on the axis, keeping their shape."""
        shape = np.shape(values)
        flat = pd.Series(values if len(shape) == 1 else np.ravel(values))
        temporal = _as_temporal(flat)
        times = to_floats(flat) if temporal is None else self.elapsed(temporal)
        bad = ~np.isfinite(times)
        if bad.any():
            raise ValueError(
                f"{show(flat.iloc[bad.argmax()])} is not a time here. "
                "Give all finite numbers, all dates or all durations."
            )
        return times.reshape(shape)


def read_times(columns: Columns, name: Hashable, unit: str | None) -> tuple[np.ndarray, Clock]:
    """Read the time column as numbers, with the clock that they are on."""
    if unit is not None and not isinstance(unit, str):
        raise TypeError(f"time_unit= takes a name such as 'days', not {show(unit)}.")
    column = get_column(columns.frame, name, "time")
    columns.refuse(column.isna().to_numpy(), name, "Every row needs a time.")
    try:
        temporal = _as_temporal(column)
        if temporal is not None:
            _unit_length(unit)
    except ValueError as error:
        raise ValueError(f"Column {show(name)} holds dates or durations. {error}") from None
    if temporal is None:
        advice = (
            "For dates or durations, convert it with pd.to_datetime or pd.to_timedelta and "
            "give time_unit=."
        )
        return columns.numbers(name, "time", advice), Clock(unit)
    columns.refuse(temporal.isna().to_numpy(), name, "Dates must be valid, such as 2024-01-31.")
    clock = Clock(unit, temporal.min() if temporal.dtype.kind == "M" else None)
    return clock.elapsed(temporal), clock
