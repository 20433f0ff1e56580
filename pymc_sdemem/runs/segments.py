"""What passes between the process that owns a run and those that advance its chains."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Position:
    """All that is needed to continue a chain.

    Attributes
    ----------
    chain : int
        The chain's number.
    iteration : int
        Iterations done, warm-up included.
    point : dict
        The current values, on the transformed scale.
    state : list or None
        The state of each step method; ``None`` before the first iteration.
    """

    chain: int
    iteration: int
    point: dict[str, np.ndarray]
    state: list[dict[str, Any]] | None


@dataclass(frozen=True)
class Draws:
    """Consecutive iterations of one chain.

    Attributes
    ----------
    chain, start, stop : int
        The chain, and the range of its iterations.
    values : dict
        An array per value variable, with iterations along the first axis.
    stats : list of dict
        For each step method, an array per statistic. A statistic of dtype ``object`` is instead
        a dict from iteration to value, which leaves out ``None``.
    """

    chain: int
    start: int
    stop: int
    values: dict[str, np.ndarray]
    stats: list[dict[str, Any]]


@dataclass(frozen=True)
class Segment:
    """Some draws, and the position of their chain after the last of them."""

    draws: Draws
    end: Position


def join_draws(parts: Sequence[Draws]) -> Draws:
    """Join consecutive draws of one chain."""
    methods = zip(*(part.stats for part in parts), strict=True)
    return Draws(
        chain=parts[0].chain,
        start=parts[0].start,
        stop=parts[-1].stop,
        values=_join_columns([part.values for part in parts]),
        stats=[_join_columns(tables) for tables in methods],
    )


def _join_columns(tables: Sequence[dict[str, Any]]) -> dict[str, Any]:
    joined: dict[str, Any] = {}
    for name, first in tables[0].items():
        if isinstance(first, dict):
            joined[name] = {row: value for table in tables for row, value in table[name].items()}
        else:
            joined[name] = np.concatenate([table[name] for table in tables])
    return joined
