"""Which coordinates of the free variables each element of a graph depends on."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pymc_sdemem.tracing.interpreter import Deferred, Interpreter, each_element, is_known

#: Beyond this many coordinates of one variable, an element counts as depending on all of it.
WIDE = 64


class Reach:
    """Single coordinates, and whole variables, that an element depends on."""

    __slots__ = ("coordinates", "variable_of", "variables")

    def __init__(self, coordinates: frozenset, variables: frozenset, variable_of: Any) -> None:
        self.coordinates, self.variables, self.variable_of = coordinates, variables, variable_of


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

    splits_batches, drops_zero_products = True, False

    def scalar(self, op: Any, dtypes: Sequence[str], result: str, *arguments: Any) -> Reach:
        """Unite the arguments."""
        return union(arguments)

    def reduce(self, op: Any, dtype: str, elements: Sequence[Any]) -> Reach:
        """Unite the elements."""
        return union(elements)

    def look_up(self, index: Any, entries: Sequence[Any], dtype: str) -> Reach:
        """Unite the index and the entries."""
        return union([index, *entries])

    def search(self, side: str, entries: Sequence[Any], value: Any) -> Reach:
        """Unite the value and the entries."""
        return union([value, *entries])

    def detach(self, value: Any) -> Any:
        """A value with no derivative still depends on its inputs."""
        return value

    def holds(self, dtype: str) -> bool:
        """Dependence is the same for every dtype."""
        return True

    def is_exact(self, elements: np.ndarray) -> bool:
        """Nothing is ever rounded."""
        return True

    def outside(self, given: dict[Any, Any], outputs: dict[Any, Any]) -> list[np.ndarray]:
        """Let every output depend on every input."""
        unknown = [each for each in given.values() if not is_known(each)]
        everything = union(element for each in unknown for element in each.flat)
        return [np.full(shape, everything, object) for shape in outputs.values()]


class Reaches:
    """The dependence of graphs on some variables. Coordinates number the raveled variables."""

    def __init__(self, variables: Sequence[Any], shapes: Sequence[Any]) -> None:
        sizes = [int(np.prod(shape)) for shape in shapes]
        variable_of = np.repeat(np.arange(len(sizes)), sizes)
        seeds = [Reach(frozenset([i]), frozenset(), variable_of) for i in range(sum(sizes))]
        pieces = np.split(np.array(seeds, object), np.cumsum(sizes)[:-1])
        given = {v: x.reshape(s) for v, x, s in zip(variables, pieces, shapes, strict=True)}
        self._interpret = Interpreter(Dependence(), given)

    def has_shape(self, output: Any) -> bool:
        """Tell whether a variable's shape is the same at every point."""
        return not isinstance(self._interpret([output])[0], Deferred)

    def __call__(self, outputs: Sequence[Any]) -> list[np.ndarray]:
        """Return an array of `Reach` for each output, which must have a shape."""
        return [each_element(lambda x: union([x]), each) for each in self._interpret(outputs)]
