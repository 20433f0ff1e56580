"""Compare compiled code with PyTensor's values, and choose a version that agrees."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from pymc_sdemem.native.failures import NO_DENSITY
from pymc_sdemem.tracing.rewrites import rewritten
from pymc_sdemem.tracing.subgraphs import Subgraph

Function = Callable[[np.ndarray], np.ndarray]
Version = TypeVar("Version")

TOLERANCE = 1e-9
#: A point where two values differ is evaluated this many times more with imitated rounding.
SHAKES = 6


def _are_close(a: np.ndarray, b: np.ndarray, margin: np.ndarray | float = 0.0) -> np.ndarray:
    with np.errstate(all="ignore"):
        is_near = np.isfinite(b) & (abs(a - b) <= TOLERANCE * abs(b) + margin + 1e-300)
    return is_near | (a == b) | (np.isnan(a) & np.isnan(b))


class Check:
    """A graph's values at some points, less any points that one of its Ops rejects.

    A compiled value agrees if it is as near to PyTensor's as rounding explains, which is far at an
    ill-conditioned point. PyTensor's value is that of the graph as written or, since PyTensor
    itself would avoid an overflow, as rewritten.
    """

    def __init__(self, graph: Subgraph, points: Iterable[np.ndarray]) -> None:
        self.graph, self._rng = graph, np.random.default_rng(0)
        _ = graph.python  # A failure to build it must not pass for a rejected point.
        pairs = [(point, self._value(graph, point)) for point in points]
        self.cases = [(point, value) for point, value in pairs if value is not None]

    def _value(self, graph: Subgraph, point: np.ndarray, shake: bool = False) -> np.ndarray | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                return graph.evaluate(point, self._rng if shake else None)
        except Exception:  # Outside a domain. If sampling goes there, the user gets the error.
            return None

    @cached_property
    def _rewritten(self) -> Subgraph:
        graph = self.graph
        outputs = [each.copy() for each in rewritten(graph.outputs)]
        inputs = dict(zip(graph.inputs, graph.input_shapes, strict=True))
        return Subgraph(inputs, dict(zip(outputs, graph.shapes, strict=True)))

    def _is_explained(self, graph: Subgraph, point: np.ndarray, found: np.ndarray) -> np.ndarray:
        """Mark the values that are within rounding of the graph's, where it repeats itself."""
        first, second, *shaken = (self._value(graph, point, i > 1) for i in range(2 + SHAKES))
        if first is None or second is None:
            return np.zeros(len(found), bool)
        values = np.array([first, *(each for each in shaken if each is not None)])
        is_finite = np.isfinite(values)
        with np.errstate(all="ignore"):
            margin = 10 * np.ptp(np.where(is_finite, values, 0), axis=0)
        on_an_edge = is_finite.any(0) & ~is_finite.all(0)
        return _are_close(first, second) & (on_an_edge | _are_close(found, values, margin).any(0))

    def disagreement(
        self, function: Function, zeros: np.ndarray | bool = False
    ) -> tuple[int, str] | None:
        """Return the first output that is wrong, and how. Those in `zeros` may replace NaN by 0."""
        for point, expected in self.cases:
            try:
                found = function(point.copy())
            except Exception as error:
                if isinstance(error, tuple(NO_DENSITY)) and not np.isfinite(expected).all():
                    continue
                return 0, f"raises {error!r} where PyTensor does not"
            agrees = _are_close(found, expected) | (zeros & np.isnan(expected))
            if not agrees.all():
                agrees |= self._is_explained(self.graph, point, found)
            if not agrees.all():
                agrees |= self._is_explained(self._rewritten, point, found)
            for i in np.flatnonzero(~agrees):
                return int(i), f"gives {found[i]:.9g} where PyTensor gives {expected[i]:.9g}"
        return None

    def choose(
        self,
        versions: Sequence[Callable[[], tuple[Version, Function] | None]],
        names: Sequence[str],
        zeros: np.ndarray | bool = False,
    ) -> Version:
        """Build versions in turn, until one agrees. The last runs in Python, and gets a warning.

        `names` says, for each raveled output, which part of the user's model it is.
        """
        complaint = f"{names[0]} cannot be compiled"
        for build in versions:
            if (built := build()) is None:
                continue
            if (wrong := self.disagreement(built[1], zeros)) is None:
                if build is versions[-1]:
                    warnings.warn(f"{complaint}, so it runs in Python, slowly.", stacklevel=2)
                return built[0]
            complaint = f"When compiled, {names[wrong[0]]} {wrong[1]}"
        raise ValueError(
            f"{complaint}, so the model cannot be sampled exactly. An Op must give the same "
            "result whenever it is called with the same inputs."
        )
