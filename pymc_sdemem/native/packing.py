"""Vectors and matrices as one flat list, which a loop can carry and an array can hold.

A small matrix adds its entries to the list. A large one is a single `Block` in it.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_sdemem.native import matrices as mx
from pymc_sdemem.native.matrices import Matrix, Vector
from pymc_sdemem.native.simd import Array, Kernel, Value, select
from pymc_sdemem.native.stored import Stored


class Layout(NamedTuple):
    """Which entries of a matrix are listed: by rows, and if symmetric only the lower ones."""

    structure: np.ndarray
    is_symmetric: bool = False

    @classmethod
    def dense(cls, rows: int, columns: int | None = None) -> "Layout":
        """Lay out a matrix with no zeros. Without `columns` it is symmetric."""
        return cls(np.ones((rows, rows if columns is None else columns), bool), columns is None)

    @property
    def places(self) -> list[list[int]]:
        """The row and the column of each entry."""
        return np.argwhere(
            np.tril(self.structure) if self.is_symmetric else self.structure
        ).tolist()

    @property
    def is_block(self) -> bool:
        """Whether the matrix stays whole."""
        return bool(self.structure.any()) and mx.is_large(*self.structure.shape)

    def position(self, i: Value, j: Value) -> Value:
        """Find an entry of a dense layout."""
        return (i * (i + 1) / 2 if self.is_symmetric else i * self.structure.shape[1]) + j

    def pack(self, matrix: Matrix) -> Vector:
        """List a matrix."""
        return [Block(matrix, self)] if self.is_block else [matrix[i][j] for i, j in self.places]

    def unpack(self, entries: Iterator[Any]) -> Matrix:
        """Read the next matrix."""
        if self.is_block:
            return entries.block(self) if isinstance(entries, Reader) else next(entries).matrix
        rows = np.zeros(self.structure.shape).tolist()
        for i, j in self.places:
            rows[i][j] = next(entries)
        return mx.mirrored(rows) if self.is_symmetric else rows


class Block(NamedTuple):
    """A large matrix in a list."""

    matrix: Matrix
    layout: Layout


def pack(matrix: Matrix) -> Vector:
    """List a symmetric matrix."""
    return Layout.dense(len(matrix)).pack(matrix)


def unpack(entries: Iterator[Any], size: int) -> Matrix:
    """Read a symmetric matrix that `pack` listed."""
    return Layout.dense(size).unpack(entries)


def take(entries: Iterator[Any], count: int) -> Vector:
    """Read the next `count` entries."""
    return [next(entries) for _ in range(count)]


def where(mask: Any, if_true: Vector, if_false: Vector) -> Vector:
    """Choose between two lists in each lane."""
    if not isinstance(mask, Value):
        return if_true if mask else if_false

    def choose(a: Any, b: Any) -> Any:
        if not isinstance(a, Block):
            return select(mask, a, b)
        return a._replace(matrix=mx.entrywise(partial(select, mask), a.matrix, b.matrix))

    return [choose(a, b) for a, b in zip(if_true, if_false, strict=True)]


def total(entries: Vector) -> Any:
    """Add up a list, which shows whether all of it is finite."""
    return sum(sum(mx.row_sums(x.matrix)) if isinstance(x, Block) else x for x in entries)


def repeat(
    kernel: Kernel,
    count: Value | int,
    body: Callable[[Value, Vector], Vector],
    carried: Vector,
    is_unfinished: Callable[[Vector], Value] | None = None,
) -> Vector:
    """Do as `Kernel.repeat` does, for a list that may hold blocks."""
    kept = {
        i: Stored.of(kernel, each.matrix).copy(each.layout.structure)
        for i, each in enumerate(carried)
        if isinstance(each, Block)
    }

    def plain(entries: Vector) -> Vector:
        return [each for i, each in enumerate(entries) if i not in kept]

    def whole(values: Vector) -> Vector:
        given = iter(values)
        return [
            x._replace(matrix=kept[i]) if i in kept else next(given) for i, x in enumerate(carried)
        ]

    def run(index: Value, values: Vector) -> Vector:
        results = body(index, whole(values))
        for i, own in kept.items():
            own.each(partial(_copy_entry, own, Stored.of(kernel, results[i].matrix)))
        return plain(results)

    test = is_unfinished and (lambda values: is_unfinished(whole(values)))
    return whole(kernel.repeat(count, run, plain(carried), test))


def _copy_entry(target: Stored, source: Stored, i: Value, j: Value) -> None:
    target.put(i, j, source.at(i, j))


class Reader(Iterator):
    """Loads successive entries, given a function that loads the one at a position."""

    def __init__(self, kernel: Kernel, load: Callable[[Any], Value]) -> None:
        self._kernel, self._load, self._position = kernel, load, 0

    def __next__(self) -> Value:
        self._position += 1
        return self._load(self._position - 1)

    def block(self, layout: Layout) -> Stored:
        """Load a large matrix."""
        first, make = self._position, Stored.mirrored if layout.is_symmetric else Stored.filled
        self._position += len(layout.places)
        return make(
            self._kernel, layout.structure, lambda i, j: self._load(layout.position(i, j) + first)
        )


def read(array: Array, *index: Any) -> Reader:
    """Load successive entries along the last axis but one."""
    return Reader(array.kernel, lambda entry: array[(*index[:-1], entry, index[-1])])


def gather(array: Array, *index: Any) -> Reader:
    """Do as `read` does, where each lane has its own position along the last axis."""
    return Reader(array.kernel, lambda entry: array.gather((*index[:-1], entry, 0), index[-1]))


def write(array: Array, values: Vector, *index: Any) -> None:
    """Store successive entries along the last axis but one."""

    def put(entry: Any, value: Any) -> None:
        array[(*index[:-1], entry, index[-1])] = value

    def put_block(first: int, matrix: Stored, layout: Layout) -> None:
        matrix.each(
            lambda i, j: put(layout.position(i, j) + first, matrix.at(i, j)), layout.is_symmetric
        )

    position = 0
    for value in values:
        if isinstance(value, Block):
            put_block(position, Stored.of(array.kernel, value.matrix), value.layout)
        else:
            put(position, value)
        position += len(value.layout.places) if isinstance(value, Block) else 1
