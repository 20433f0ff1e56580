"""Matrices in a kernel's scratch memory, whose algebra is loops and so compiles at any size.

Each result has memory of its own, and knows which of its entries are zero by construction. It can
be indexed as a list of rows is, which loads an entry.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pymc_sdemem.native.simd import Kernel, Value, select

#: A product keeps this many sums in registers.
SUMS_AT_ONCE = 10


def is_zero(entry: Any) -> bool:
    """Tell whether an entry is zero by construction."""
    return not isinstance(entry, Value) and entry == 0


def structure_of(matrix: Any) -> np.ndarray:
    """Mark the entries that are not zero by construction."""
    if isinstance(matrix, Stored):
        return matrix.structure
    return np.array([[not is_zero(entry) for entry in row] for row in matrix], bool)


def loop(kernel: Kernel, count: Value | int, body: Callable[[Value], None]) -> None:
    """Emit a loop that works on memory alone."""

    def run(index: Value, carried: list[Any]) -> list[Any]:
        body(index)
        return carried

    kernel.repeat(count, run, [])


class _Row(Sequence):
    def __init__(self, matrix: "Stored", row: int) -> None:
        self.matrix, self.row = matrix, row

    def __len__(self) -> int:
        return self.matrix.structure.shape[1]

    def __getitem__(self, column: Any) -> Any:
        column = range(len(self))[column]
        if isinstance(column, range):
            return [self[j] for j in column]
        return self.matrix.at(self.row, column) if self.matrix.structure[self.row, column] else 0.0


class Stored(Sequence):
    """A matrix for each lane of a block. The zeros of `structure` are stored too."""

    def __init__(self, kernel: Kernel, structure: np.ndarray, view: Any = None) -> None:
        self.kernel, self.structure = kernel, structure
        view = view or (kernel.reserve(structure.size), (len(structure.T), 1))
        self._first: int = view[0]
        self._strides: tuple[int, int] = view[1]

    @classmethod
    def filled(
        cls, kernel: Kernel, structure: np.ndarray, entry: Callable[[Value, Value], Any]
    ) -> "Stored":
        """Make a matrix from a function of the row and the column."""
        result = cls(kernel, structure)
        result.each(lambda i, j: result.put(i, j, entry(i, j)))
        return result

    @classmethod
    def mirrored(
        cls, kernel: Kernel, structure: np.ndarray, entry: Callable[[Value, Value], Any]
    ) -> "Stored":
        """Make a symmetric matrix from a function that gives its lower triangle."""
        result = cls(kernel, structure | structure.T)

        def put(i: Value, j: Value) -> None:
            result.put(i, j, value := entry(i, j))
            result.put(j, i, value)

        result.each(put, is_lower=True)
        return result

    @classmethod
    def of(cls, kernel: Kernel, matrix: Any) -> "Stored":
        """Store a list of rows, unless it is stored."""
        if isinstance(matrix, Stored):
            return matrix
        result = cls(kernel, structure_of(matrix))
        if not result.structure.all():
            result.each(lambda i, j: result.put(i, j, 0.0))
        for i, j in np.argwhere(result.structure).tolist():
            result.put(i, j, matrix[i][j])
        return result

    def __len__(self) -> int:
        return len(self.structure)

    def __getitem__(self, row: Any) -> Any:
        row = range(len(self))[row]
        return [_Row(self, i) for i in row] if isinstance(row, range) else _Row(self, row)

    def __iter__(self) -> Iterator[Any]:
        return iter(self[:])

    def _place(self, i: Any, j: Any) -> Any:
        width = self.kernel.width
        return i * (self._strides[0] * width) + j * (self._strides[1] * width) + self._first

    def at(self, i: Any, j: Any) -> Value:
        """Load an entry, whose row and column may be a loop's indices."""
        return self.kernel.fields.scratch[self._place(i, j)]

    def put(self, i: Any, j: Any, value: Any) -> None:
        """Store an entry."""
        self.kernel.fields.scratch[self._place(i, j)] = value

    def each(self, body: Callable[[Value, Value], None], is_lower: bool = False) -> None:
        """Loop over the rows and columns, or over those of the lower triangle."""
        kernel, (rows, columns) = self.kernel, self.structure.shape
        loop(kernel, rows, lambda i: loop(kernel, i + 1 if is_lower else columns, _with(body, i)))

    def transposed(self) -> "Stored":
        """View the same memory with rows and columns swapped."""
        return Stored(self.kernel, self.structure.T, (self._first, self._strides[::-1]))

    def copy(self, structure: np.ndarray) -> "Stored":
        """Copy the entries, for a matrix that will have another structure."""
        return Stored.filled(self.kernel, structure, self.at)


def _with(body: Callable[[Value, Value], None], i: Value) -> Callable[[Value], None]:
    return lambda j: body(i, j)


def product(a: Stored, b: Stored) -> Stored:
    """``a @ b``, at a cost in proportion to the entries of the sparser one."""
    kernel, result = a.kernel, Stored(a.kernel, a.structure @ b.structure)
    if b.structure.mean() < a.structure.mean():
        return product(b.transposed(), a.transposed()).transposed()
    ends = kernel.constants([0, *a.structure.sum(1).cumsum().tolist()])
    inner = kernel.constants([*np.nonzero(a.structure)[1].tolist(), 0])
    columns = np.arange(b.structure.shape[1])

    def multiply_row(i: Value) -> None:
        first = ends.one(i)
        for chunk in np.array_split(columns, -(-len(columns) // SUMS_AT_ONCE)):

            def add_term(term: Value, sums: list[Any], own: Any = chunk) -> list[Any]:
                factor = a.at(i, k := inner.one(first + term))
                return [x + factor * b.at(k, j) for x, j in zip(sums, own.tolist(), strict=True)]

            sums = kernel.repeat(ends.one(i + 1) - first, add_term, [0.0] * len(chunk))
            for j, total in zip(chunk.tolist(), sums, strict=True):
                result.put(i, j, total)

    loop(kernel, len(a), multiply_row)
    return result


def solve(matrix: Stored, rights: Sequence[Stored]) -> list[Stored]:
    """Solve ``matrix @ x = right`` by Gauss-Jordan elimination, without pivoting."""
    kernel, size = matrix.kernel, len(matrix)
    parts = [each.copy(np.ones_like(each.structure)) for each in (matrix, *rights)]
    cells = [(part, j) for part in parts for j in range(part.structure.shape[1])]

    def eliminate(pivot: Value) -> None:
        inverse = 1.0 / parts[0].at(pivot, pivot)
        for part, j in cells:
            part.put(pivot, j, inverse * part.at(pivot, j))

        def from_row(i: Value) -> None:
            factor = select(i.equals(pivot), 0.0, parts[0].at(i, pivot))
            for part, j in cells:
                part.put(i, j, part.at(i, j) - factor * part.at(pivot, j))

        loop(kernel, size, from_row)

    loop(kernel, size, eliminate)
    return parts[1:]


def root(
    covariance: Stored, inverse_pivot: Callable[[Value, Value], Any], jitter: float = 0.0
) -> Stored:
    """Return the Cholesky factor, with each variance raised by the share `jitter`.

    `inverse_pivot` takes the rest of a variance, and all of it.
    """
    kernel, size, structure = covariance.kernel, len(covariance), np.tril(covariance.structure)
    for j in range(size):
        structure |= np.tril(np.outer(structure[:, j], structure[:, j]))
    factor = Stored(kernel, structure)

    def find_column(j: Value) -> None:
        def subtract(k: Value, left: list[Any]) -> list[Any]:
            own = factor.at(j, k)
            return [entry - own * factor.at(i, k) for i, entry in enumerate(left)]

        left = kernel.repeat(j, subtract, [covariance.at(i, j) for i in range(size)])
        for i, entry in enumerate(left):
            factor.put(i, j, entry)
        factor.put(j, j, factor.at(j, j) + jitter * covariance.at(j, j))
        inverse = inverse_pivot(factor.at(j, j), covariance.at(j, j))
        for i in range(size):
            factor.put(i, j, select(j <= i, factor.at(i, j) * inverse, 0.0))

    loop(kernel, size, find_column)
    return factor
