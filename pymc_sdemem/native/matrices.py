"""Matrix algebra on kernel values.

A matrix is a list of rows. Its algebra unrolls, and zeros drop out. Where that would be too long,
the result is `Stored` instead, and so is whatever is computed from it.
"""

import operator
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_sdemem.native import stored
from pymc_sdemem.native.simd import Kernel, Value, select
from pymc_sdemem.native.stored import Stored, structure_of
from pymc_sdemem.native.vector_math import sqrt

Vector = list[Any]
Matrix = Sequence[Any]

#: The largest dense matrices whose algebra unrolls.
MOST_UNROLLED = 5
#: The most multiplications of an elimination that unrolls.
LONGEST_ELIMINATION = 400
#: What is left of a variance, as a share of it, is rounding error below this.
LEAST_PIVOT = 1e-14
#: A large covariance can be so near to singular that rounding makes it indefinite, which would
#: ruin its factor. So its variances are raised by this share.
JITTER = 1e-12


def is_large(*sizes: int) -> bool:
    """Tell whether a dense matrix with these lengths needs loops."""
    return max(sizes) > MOST_UNROLLED


def _stored(matrices: Sequence[Matrix], is_long: Any = False) -> list[Stored]:
    """Store all of some matrices if one is stored or their algebra `is_long`, and else none."""
    kernels = [each.kernel for each in matrices if isinstance(each, Stored)]
    if is_long and not kernels:
        kernels = [x.kernel for m in matrices for row in m for x in row if isinstance(x, Value)]
    return [Stored.of(kernels[0], each) for each in matrices] if kernels else []


def held(matrix: Matrix) -> Matrix:
    """Store a large matrix now, rather than at each of its uses."""
    return parts[0] if (parts := _stored([matrix], is_large(len(matrix)))) else matrix


def dot(a: Sequence[Any], b: Sequence[Any]) -> Any:
    """Inner product."""
    return sum((x * y for x, y in zip(a, b, strict=True)), 0.0)


def add(a: Vector, b: Vector, scale: Any = 1.0) -> Vector:
    """``a + scale * b``."""
    return [x + scale * y for x, y in zip(a, b, strict=True)]


def entrywise(
    function: Callable[..., Any], *matrices: Matrix, structure: Any = np.logical_or
) -> Matrix:
    """Apply a function that keeps zeros. `structure` says how it combines those of the matrices."""
    if not (parts := _stored(matrices)):
        return [list(map(function, *rows)) for rows in zip(*matrices, strict=True)]
    marks = structure.reduce([each.structure for each in parts])
    return Stored.filled(
        parts[0].kernel, marks, lambda i, j: function(*(each.at(i, j) for each in parts))
    )


def add_matrices(a: Matrix, b: Matrix, scale: Any = 1.0) -> Matrix:
    """``a + scale * b``."""
    return entrywise(lambda x, y: x + scale * y, a, b)


def scaled(matrix: Matrix, scale: Any) -> Matrix:
    """``scale * matrix``."""
    return entrywise(lambda entry: scale * entry, matrix)


def row_sums(matrix: Matrix) -> Vector:
    """``matrix.sum(1)``."""
    return apply(matrix, [1.0] * len(matrix[0]))


def diagonal_of_product(a: Matrix, b: Matrix) -> Vector:
    """``np.diag(a @ b)``."""
    return row_sums(entrywise(operator.mul, a, transpose(b), structure=np.logical_and))


def diagonal(size: int, value: Any) -> list[Vector]:
    """A diagonal matrix, from a list or from one value."""
    values = value if isinstance(value, list) else [value] * size
    return [[values[i] if i == j else 0.0 for j in range(size)] for i in range(size)]


def diagonal_of(matrix: Matrix) -> Vector:
    """List the diagonal."""
    return [row[i] for i, row in enumerate(matrix)]


def with_diagonal(matrix: Matrix, values: Vector) -> Matrix:
    """Replace the diagonal."""
    if not isinstance(matrix, Stored):
        return [[*row[:i], values[i], *row[i + 1 :]] for i, row in enumerate(matrix)]
    result = matrix.copy(matrix.structure | np.eye(len(values), dtype=bool))
    for i, value in enumerate(values):
        result.put(i, i, value)
    return result


def transpose(matrix: Matrix) -> Matrix:
    """Swap rows and columns."""
    if isinstance(matrix, Stored):
        return matrix.transposed()
    return [list(column) for column in zip(*matrix, strict=True)]


def apply(matrix: Matrix, vector: Vector) -> Vector:
    """``matrix @ vector``."""
    if isinstance(matrix, Stored):
        return list(product([vector], matrix.transposed())[0])
    return [dot(row, vector) for row in matrix]


def product(a: Matrix, b: Matrix) -> Matrix:
    """``a @ b``."""
    if not (len(a) and len(b) and len(b[0])):
        return [[0.0] * len(b[0]) if len(b) else [] for _ in a]
    work = structure_of(a).sum(0) @ structure_of(b).sum(1)
    if not work:
        return [[0.0] * len(b[0]) for _ in a]
    if parts := _stored([a, b], work > MOST_UNROLLED**3):
        return stored.product(*parts)
    columns = transpose(b)
    return [apply(columns, row) for row in a]


def outer(vector: Vector) -> Matrix:
    """``vector @ vector.T``."""
    return gram([[entry] for entry in vector])


def gram(rows: Matrix, middle: Matrix | None = None) -> Matrix:
    """``rows @ middle @ rows.T``, for a symmetric `middle` that defaults to the identity."""
    if len(rows) and len(rows[0]) and is_large(len(rows), len(rows[0])):
        rows = _stored([rows, middle])[0] if isinstance(middle, Stored) else rows
        return product(rows, transpose(rows if middle is None else product(rows, middle)))
    return unrolled_gram(rows, middle)


def unrolled_gram(rows: Matrix, middle: Matrix | None = None) -> Matrix:
    """Do as `gram` does, but give a list of rows at any size."""
    rows = [list(row) for row in rows]
    right = rows if middle is None else [apply(middle, row) for row in rows]
    return symmetric(len(rows), lambda i, j: dot(rows[i], right[j]))


def symmetric(size: int, entry: Callable[[int, int], Any]) -> Matrix:
    """Make a list of rows from a function that gives its lower triangle."""
    lower = [[entry(i, j) for j in range(i + 1)] for i in range(size)]
    return [[lower[max(i, j)][min(i, j)] for j in range(size)] for i in range(size)]


def mirrored(matrix: Matrix) -> Matrix:
    """Copy the lower triangle to the upper one."""
    if isinstance(matrix, Stored):
        return Stored.mirrored(matrix.kernel, matrix.structure, matrix.at)
    return symmetric(len(matrix), lambda i, j: matrix[i][j])


def solve(matrix: Matrix, *rights: Matrix) -> Sequence[Matrix]:
    """Solve ``matrix @ x = right`` for each, by Gauss-Jordan elimination without pivoting."""
    size = len(matrix)
    if parts := _stored([matrix, *rights], is_large(size)):
        return stored.solve(parts[0], parts[1:])
    rows = [[x for part in each for x in part] for each in zip(matrix, *rights, strict=True)]
    for i in range(size):
        inverse = 1.0 / rows[i][i]
        pivot = [inverse * entry for entry in rows[i]]
        rows = [pivot if j == i else add(row, pivot, -row[i]) for j, row in enumerate(rows)]
    ends = np.cumsum([size, *(len(each[0]) for each in rights)]).tolist()
    return [[row[first:last] for row in rows] for first, last in pairwise(ends)]


def solver(matrix: Matrix) -> Callable[[Vector], Vector]:
    """Factor a matrix without pivoting, and return a function that solves it for a vector.

    The factors unroll at any size if they are sparse enough.
    """
    size, filled, work = len(matrix), structure_of(matrix).copy(), 0
    for i in range(size):
        fill = np.outer(filled[i + 1 :, i], filled[i, i + 1 :])
        filled[i + 1 :, i + 1 :] |= fill
        work += fill.sum()
    if work > LONGEST_ELIMINATION:
        (inverse,) = solve(matrix, diagonal(size, 1.0))
        return lambda vector: apply(inverse, vector)
    rows, pivots = [list(row) for row in matrix], []
    for i, own in enumerate(rows):
        pivots.append(1.0 / own[i])
        for row in rows[i + 1 :]:
            row[i] = row[i] * pivots[i]
            row[i + 1 :] = add(row[i + 1 :], own[i + 1 :], -row[i])

    def substitute(vector: Vector) -> Vector:
        x = list(vector)
        for i in range(size):
            x[i] = x[i] - dot(rows[i][:i], x[:i])
        for i in reversed(range(size)):
            x[i] = (x[i] - dot(rows[i][i + 1 :], x[i + 1 :])) * pivots[i]
        return x

    return substitute


def _inverse_pivot(left: Any, variance: Any) -> Any:
    is_nothing = left <= LEAST_PIVOT * variance
    return 0.0 if is_nothing is True else select(is_nothing, 0.0, 1.0 / sqrt(left))


def root(covariance: Matrix, columns: list[int]) -> Matrix:
    """Return some columns of the Cholesky factor of a covariance that is zero outside them.

    It may be singular, and a column is then zero.
    """
    is_dense = len(columns) < np.count_nonzero(structure_of(covariance))
    if parts := _stored([covariance], is_large(len(columns)) and is_dense):
        whole = stored.root(parts[0], _inverse_pivot, JITTER)
        chosen = np.eye(len(whole))[:, columns].tolist()
        return whole if len(columns) == len(whole) else product(whole, chosen)
    factor: list[Vector] = [[] for _ in covariance]
    for j in columns:
        left = [row[j] - dot(own, factor[j]) for row, own in zip(covariance, factor, strict=True)]
        inverse = _inverse_pivot(left[j], covariance[j][j])
        for i, own in enumerate(factor):
            own.append(left[i] * inverse if i >= j else 0.0)
    return factor


def cholesky(matrix: Matrix) -> tuple[Matrix, Vector]:
    """Return the factor of a positive definite matrix, and the inverse of its diagonal."""
    size = len(matrix)
    if parts := _stored([matrix], is_large(size)):
        whole = stored.root(parts[0], lambda left, _: 1.0 / sqrt(left))
        return whole, [1.0 / entry for entry in diagonal_of(whole)]
    factor, inverse = diagonal(size, 0.0), []  # type: ignore[var-annotated]
    for i, row in enumerate(factor):
        for j in range(i):
            row[j] = (matrix[i][j] - dot(row[:j], factor[j][:j])) * inverse[j]
        row[i] = sqrt(matrix[i][i] - dot(row[:i], row[:i]))
        inverse.append(1.0 / row[i])
    return factor, inverse


def add_over_columns(
    kernel: Kernel, matrix: Matrix, function: Callable[[Vector], Vector], count: int
) -> Vector:
    """Add up the `count` values that a function gives for each column."""
    total: Vector = [0.0] * count
    if len(matrix[0]) and is_large(len(matrix), len(matrix[0])):
        whole, rows = Stored.of(kernel, matrix), structure_of(matrix).any(1)

        def add_column(j: Value, sums: Vector) -> Vector:
            return add(sums, function([whole.at(i, j) if x else 0.0 for i, x in enumerate(rows)]))

        return kernel.repeat(len(matrix[0]), add_column, total)
    for column in transpose(matrix):
        total = add(total, function(list(column)))
    return total
