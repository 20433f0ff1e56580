"""The branches of a log density that a kernel skips where no lane takes them.

A kernel computes both sides of a switch. But a censored column has a distribution function on one
side, which is called lane by lane, costs several times the density, and serves few of the values.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

Instructions = Sequence[tuple[Any, ...]]


class Branch(NamedTuple):
    """One side of a switch."""

    if_true: bool
    #: The instructions that involve the state and serve nothing else. The last is its value.
    own: list[int]


def costly_branches(
    instructions: Instructions,
    operands: list[tuple[int, ...]],
    outputs: Sequence[int],
    is_call: Callable[[Any], bool],
) -> dict[int, list[Branch]]:
    """Find, by switch, the sides with a call, where the data choose between two functions."""
    fields: list[set[str]] = []
    for (name, *_), given in zip(instructions, operands, strict=True):
        fields.append({name} & {"state", "observed"} | set().union(*(fields[i] for i in given)))
    calls = {i for i, x in enumerate(instructions) if "state" in fields[i] and is_call(x[0])}
    ends = set(range(len(instructions))).difference(*operands) | set(outputs)
    found: dict[int, list[Branch]] = {}
    for switch, given in enumerate(operands if calls else ()):
        if instructions[switch][0] != "switch" or fields[given[0]] != {"observed"}:
            continue
        for side in (1, 2) if all("state" in fields[i] for i in given[1:]) else ():
            needed = set(ends)
            for i in reversed(range(len(instructions))):
                if i in needed:
                    needed.update(x for k, x in enumerate(operands[i]) if (i, k) != (switch, side))
            own = [i for i in range(given[side] + 1) if i not in needed and "state" in fields[i]]
            if calls.intersection(own):
                found.setdefault(switch, []).append(Branch(side == 1, own))
    return found
