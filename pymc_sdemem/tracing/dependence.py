"""Which coordinates of the free variables each element of a graph depends on."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pymc_sdemem.tracing.interpreter import interpret

#: Beyond this many coordinates of one variable, an element counts as depending on all of it.
WIDE = 64


class Reach:
    """Single coordinates, and whole variables, that an element depends on."""

    __slots__ = ("coordinates", "variable_of", "variables")

    def __init__(self, coordinates: frozenset, variables: frozenset, variable_of: Any) -> None:
        self.coordinates, self.variables, self.variable_of = coordinates, variables, variable_of

    def __add__(self, other: Any) -> "Reach":
        return union((self, other))

    __radd__ = __mul__ = __rmul__ = __add__


NOTHING = Reach(frozenset(), frozenset(), None)


def union(elements: Iterable[Any]) -> Reach:
    """Combine elements; numbers depend on nothing."""
    parts = [each for each in elements if isinstance(each, Reach) and each is not NOTHING]
    if len(parts) < 2:
        return parts[0] if parts else NOTHING
    coordinates = frozenset().union(*(part.coordinates for part in parts))
    variables, variable_of = frozenset().union(*(p.variables for p in parts)), parts[0].variable_of
    if len(coordinates) > WIDE:
        counts = np.bincount(variable_of[list(coordinates)])
        variables |= frozenset(np.flatnonzero(counts > WIDE).tolist())
        coordinates = frozenset(i for i in coordinates if variable_of[i] not in variables)
    return Reach(coordinates, variables, variable_of)


class Dependence:
    """The interpreter's algebra in which every operation is a union."""

    def scalar(self, op: Any, *arguments: Any) -> Reach:
        """Unite the arguments."""
        return union(arguments)

    def reduce(self, op: Any, elements: Sequence[Any]) -> Reach:
        """Unite the elements."""
        return union(elements)

    def check(self, op: Any, value: Any, conditions: Sequence[Any]) -> Reach:
        """A failed check spoils the value, so the value depends on the conditions."""
        return union((value, *conditions))

    def opaque(self, node: Any, inputs: list[np.ndarray], shapes: list[Any]) -> list[np.ndarray]:
        """Let every output depend on every input."""
        everything = union(element for each in inputs for element in np.ravel(each))
        return [np.full(shape, everything, object) for shape in shapes]


def reaches(outputs: Sequence[Any], variables: Sequence[Any], shapes: Sequence[Any]) -> list[Any]:
    """Return an array of `Reach` for each output. Coordinates number the raveled variables."""
    sizes = [int(np.prod(shape)) for shape in shapes]
    variable_of = np.repeat(np.arange(len(sizes)), sizes)
    seeds = [Reach(frozenset([i]), frozenset(), variable_of) for i in range(sum(sizes))]
    pieces = np.split(np.array(seeds, object), np.cumsum(sizes)[:-1])
    given = {v: piece.reshape(s) for v, piece, s in zip(variables, pieces, shapes, strict=True)}
    tidy = np.frompyfunc(lambda element: union([element]), 1, 1)
    return [np.asarray(tidy(each), object) for each in interpret(Dependence(), outputs, given)]
