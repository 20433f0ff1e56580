"""The limits of the state, from the argument `boundaries`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_sdemem.sde.dynamics import Boundary
from pymc_sdemem.tracing.lowering import lower
from pymc_sdemem.tracing.symbols import Symbols

SIDES = ("lower", "upper")


@dataclass(frozen=True)
class _Limits:
    lower: float | str | None = None
    upper: float | str | None = None

    def __post_init__(self) -> None:
        name = type(self).__name__
        if self.lower is None and self.upper is None:
            raise ValueError(f"{name} needs a `lower` limit, an `upper` one, or both.")
        for side in SIDES:
            value = getattr(self, side)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if not (value is None or isinstance(value, str) or (is_number and value == value)):
                raise ValueError(
                    f"The {side} limit of {name} must be a number, or the name of an entry in "
                    f"`params`; got {value!r}."
                )


class Reflecting(_Limits):
    """Limits at which a component of the state is turned back.

    Give it to `SDEMEMLikelihood` as ``boundaries={component: Reflecting(lower=0)}``.

    Parameters
    ----------
    lower, upper
        Each is a number or the name of an entry in `params`. Give one, or both.
    """


class Absorbing(_Limits):
    """Limits at which a component of the state stays, once it has touched them.

    The other components go on. Give it to `SDEMEMLikelihood` as
    ``boundaries={component: Absorbing(lower=0)}``.

    Parameters
    ----------
    lower, upper
        Each is a number or the name of an entry in `params`. Give one, or both.
    """


class TracedBoundary(NamedTuple):
    """A component's lower and upper limit as graphs, and whether each absorbs."""

    state: int
    limits: list[Any]
    absorbs: tuple[bool, bool]

    def lowered(self, symbols: Symbols) -> Boundary:
        """Compile the limits."""
        return Boundary(self.state, lower(self.limits, symbols.sources()), self.absorbs)


def _limit(value: float | str, symbols: Symbols) -> Any:
    if not isinstance(value, str):
        return pt.constant(float(value), dtype="float64")
    if value not in symbols.params or symbols.params[value].ndim:
        names = [key for key, x in symbols.params.items() if isinstance(key, str) and not x.ndim]
        raise ValueError(
            f"`boundaries` names the limit {value!r}, which is not one number for each subject in "
            f"`params`. It may name: {', '.join(names) or 'nothing'}."
        )
    return symbols.params[value]


def _trace_one(state: int, kinds: Any, symbols: Symbols) -> TracedBoundary:
    kinds = kinds if isinstance(kinds, list | tuple) else [kinds]
    if not kinds or not all(isinstance(each, _Limits) for each in kinds):
        raise TypeError(
            f"`boundaries` must give component {state} an sd.Reflecting, an sd.Absorbing, or a "
            f"list of one of each; got {kinds!r}."
        )
    limits, absorbs = [], []
    for side, default in zip(SIDES, (-math.inf, math.inf), strict=True):
        given = [each for each in kinds if getattr(each, side) is not None]
        if len(given) > 1:
            raise ValueError(f"`boundaries` gives component {state} more than one {side} limit.")
        limits.append(_limit(getattr(given[0], side) if given else default, symbols))
        absorbs.append(any(isinstance(each, Absorbing) for each in given))
    if all(isinstance(each, Constant) for each in limits) and limits[0].data >= limits[1].data:
        raise ValueError(
            f"`boundaries` gives component {state} the lower limit {limits[0].data:g}, which is "
            f"not below its upper limit, {limits[1].data:g}."
        )
    return TracedBoundary(state, limits, (absorbs[0], absorbs[1]))


def trace_boundaries(given: Any, symbols: Symbols) -> list[TracedBoundary]:
    """Check the argument `boundaries`, and list it by component."""
    if not isinstance(given, Mapping | None):
        raise TypeError(
            "`boundaries` must be a dict of components and limits, such as "
            f"{{0: sd.Reflecting(lower=0)}}; got {given!r}."
        )
    states, found = symbols.state.type.shape[0] if symbols.state.ndim else 1, {}
    for key, kinds in (given or {}).items():
        if (
            isinstance(key, bool)
            or not isinstance(key, Integral)
            or not -states <= int(key) < states
        ):
            raise ValueError(
                f"`boundaries` names the component {key!r}. Components count from 0, and the "
                f"state has {states}."
            )
        if (state := int(key) % states) in found:
            raise ValueError(f"`boundaries` names component {state} twice. Join the two in a list.")
        found[state] = _trace_one(state, kinds, symbols)
    return [found[state] for state in sorted(found)]
