"""Small matrices as lists of kernel values. Everything unrolls, and zeros drop out."""

from collections.abc import Iterator, Sequence
from typing import Any

from pymc_sdemem.native.simd import select
from pymc_sdemem.native.vector_math import sqrt

Vector = list[Any]
Matrix = list[list[Any]]

#: What is left of a variance, as a share of it, is rounding error below this.
LEAST_PIVOT = 1e-14


def dot(a: Sequence[Any], b: Sequence[Any]) -> Any:
    """Inner product."""
    return sum((x * y for x, y in zip(a, b, strict=True)), 0.0)


def add(a: Vector, b: Vector, scale: Any = 1.0) -> Vector:
    """``a + scale * b``."""
    return [x + scale * y for x, y in zip(a, b, strict=True)]


def where(mask: Any, if_true: Vector, if_false: Vector) -> Vector:
    """Choose between two vectors in each lane."""
    return [select(mask, a, b) for a, b in zip(if_true, if_false, strict=True)]


def add_matrices(a: Matrix, b: Matrix, scale: Any = 1.0) -> Matrix:
    """``a + scale * b``."""
    return [add(x, y, scale) for x, y in zip(a, b, strict=True)]


def scaled(matrix: Matrix, scale: Any) -> Matrix:
    """``scale * matrix``."""
    return [[scale * entry for entry in row] for row in matrix]


def diagonal(size: int, value: float) -> Matrix:
    """A multiple of the identity."""
    return [[value if i == j else 0.0 for j in range(size)] for i in range(size)]


def transpose(matrix: Matrix) -> Matrix:
    """Swap rows and columns."""
    return [list(column) for column in zip(*matrix, strict=True)]


def apply(matrix: Matrix, vector: Vector) -> Vector:
    """``matrix @ vector``."""
    return [dot(row, vector) for row in matrix]


def product(a: Matrix, b: Matrix) -> Matrix:
    """``a @ b``."""
    columns = transpose(b)
    return [apply(columns, row) for row in a]


def outer(vector: Vector) -> Matrix:
    """``vector @ vector.T``."""
    return gram([[entry] for entry in vector])


def gram(rows: Matrix, middle: Matrix | None = None) -> Matrix:
    """``rows @ middle @ rows.T``, for a symmetric `middle` that defaults to the identity."""
    right = rows if middle is None else [apply(middle, row) for row in rows]
    lower = [dot(rows[i], right[j]) for i in range(len(rows)) for j in range(i + 1)]
    return unpack(iter(lower), len(rows))


def pack(matrix: Matrix) -> Vector:
    """List the lower triangle of a symmetric matrix."""
    return [entry for i, row in enumerate(matrix) for entry in row[: i + 1]]


def take(entries: Iterator[Any], count: int) -> Vector:
    """Read the next `count` entries."""
    return [next(entries) for _ in range(count)]


def unpack(entries: Iterator[Any], size: int) -> Matrix:
    """Read a symmetric matrix that `pack` wrote."""
    lower = [take(entries, i + 1) for i in range(size)]
    return [[lower[max(i, j)][min(i, j)] for j in range(size)] for i in range(size)]


def solve(matrix: Matrix, right: Matrix) -> Matrix:
    """Solve ``matrix @ x = right`` by Gauss-Jordan elimination, without pivoting."""
    size = len(matrix)
    rows = [[*a, *b] for a, b in zip(matrix, right, strict=True)]
    for i in range(size):
        inverse = 1.0 / rows[i][i]
        pivot = [inverse * entry for entry in rows[i]]
        rows = [pivot if j == i else add(row, pivot, -row[i]) for j, row in enumerate(rows)]
    return [row[size:] for row in rows]


def root(covariance: Matrix, columns: list[int]) -> Matrix:
    """Return some columns of the Cholesky factor of a covariance that is zero outside them.

    It may be singular, and a column is then zero.
    """
    factor: Matrix = [[] for _ in covariance]
    for j in columns:
        left = [row[j] - dot(own, factor[j]) for row, own in zip(covariance, factor, strict=True)]
        inverse = select(left[j] <= LEAST_PIVOT * covariance[j][j], 0.0, 1.0 / sqrt(left[j]))
        for i, own in enumerate(factor):
            own.append(left[i] * inverse if i >= j else 0.0)
    return factor
