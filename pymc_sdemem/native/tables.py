"""Looking up an entry of a table, or the place of a value in it, separately in each lane."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_sdemem.native.simd import Value, select

#: Up to this many entries, choosing among them is faster than loading one.
FEW = 4


def look_up(index: Any, *entries: Any) -> Any:
    """Return ``entries[index]`` for a whole double, or NaN if that is out of range."""
    count = len(entries)
    if not isinstance(index, Value):
        return entries[int(index)] if -count <= index < count else math.nan
    position = select(index < 0.0, index + float(count), index)
    is_within = (position >= 0.0) & (position < float(count))
    return select(is_within, _entry(select(is_within, position, 0.0), entries), math.nan)


def search(is_right: bool, value: Any, *entries: Any) -> Any:
    """Do as ``np.searchsorted`` does, by bisection."""

    def is_passed(position: Any) -> Any:
        entry = _entry(position, entries)
        return select(value < entry if is_right else value <= entry, 0.0, 1.0)

    base, length = 0.0, len(entries)
    while length > 1:
        half = length // 2
        base, length = base + float(half) * is_passed(base + (half - 1.0)), length - half
    return base + is_passed(base)


def _entry(position: Any, entries: Sequence[Any]) -> Any:
    if not isinstance(position, Value):
        return entries[int(position)]
    if len(entries) > FEW:
        kernel, rows = position.kernel, (position + 2.0**52).reinterpret() & (2**52 - 1)
        if not any(isinstance(each, Value) for each in entries):
            return kernel.constants([float(each) for each in entries]).gather(0, rows)
        places = [getattr(each, "place", None) for each in entries]
        if all(place and place[0] is places[0][0] for place in places):  # type: ignore[index]
            (array, first), steps = places[0], np.diff([place[1][0] for place in places])  # type: ignore[index,misc]
            if not np.ptp(steps):
                stride = math.prod(array.shape[1:]) * int(steps[0])
                return array.gather(first, rows * stride + kernel.lane_numbers())
    chosen = entries[0]
    for row, entry in enumerate(entries[1:], 1):
        chosen = select(position.equals(float(row)), entry, chosen)
    return chosen
