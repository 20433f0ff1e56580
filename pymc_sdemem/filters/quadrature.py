"""The mass, mean and covariance of a standard normal times a likelihood, in a few dimensions.

This is adaptive Gauss-Hermite quadrature (Naylor and Smith, 1982). The nodes are laid over a normal
distribution, and then over the one with the moments that they found, until the two agree. It takes
no derivative, so the likelihood need not be log-concave. The next nodes are centred among the last,
so a nearly linear tail cannot make them overshoot.

The result is smooth in the likelihood, although the number of rounds varies: where a round is
nearly good enough, its result is blended with that of the next.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from pymc_sdemem.native import matrices as mx
from pymc_sdemem.native.matrices import Matrix, Vector
from pymc_sdemem.native.packing import take, where
from pymc_sdemem.native.simd import Kernel, Value, select
from pymc_sdemem.native.vector_math import exp, is_finite, log

#: The nodes along each axis, by the number of dimensions.
AXIS_NODES = {1: 7, 2: 7, 3: 5}
#: In more dimensions there are so many batches of so many quasi-random nodes.
BATCHES, BATCH_NODES = 32, 6
#: A round is final if its misfit is below the first of these, and is dropped if above the second.
GOOD_FIT, POOR_FIT = 0.25, 0.5
MOST_ROUNDS = 30
#: A peak may lie between two nodes, so the next nodes keep this share of the variance of the last.
LEAST_VARIANCE = 0.08
#: Where no node has any likelihood, the next ones have so many times the variance.
WIDENING = 6.0
#: The log of no mass. It is finite, so that differences of it are.
NOTHING = -1e300


class Moments(NamedTuple):
    """The log of a distribution's mass, its mean and its covariance."""

    log_mass: Any
    mean: Vector
    covariance: Matrix

    def listed(self) -> Vector:
        """List the entries."""
        return [self.log_mass, *self.mean, *_lower(self.covariance)]

    @classmethod
    def read(cls, entries: Iterator[Any], size: int) -> "Moments":
        """Read what `listed` gave."""
        return cls(next(entries), take(entries, size), mx.symmetric(size, lambda *_: next(entries)))

    @classmethod
    def standard(cls, log_mass: Any, size: int) -> "Moments":
        """Return those of a multiple of the standard normal."""
        return cls(log_mass, [0.0] * size, mx.diagonal(size, 1.0))


def _lower(matrix: Matrix) -> Vector:
    return [entry for i, row in enumerate(matrix) for entry in list(row)[: i + 1]]


def usable(log_mass: Any) -> Any:
    """Count what is infinite or undefined as `NOTHING`."""
    return select(is_finite(log_mass), log_mass, NOTHING)


def pooled(parts: list[Moments]) -> Moments:
    """Return the moments of a sum of distributions."""
    if len(parts) == 1:
        return parts[0]
    top = reduce(lambda a, b: select(a > b, a, b), (each.log_mass for each in parts))
    masses = [exp(each.log_mass - top) for each in parts]
    inverse = 1.0 / sum(masses)
    shares = [inverse * mass for mass in masses]
    mean = mx.apply(mx.transpose([each.mean for each in parts]), shares)
    offsets = [mx.add(each.mean, mean, -1.0) for each in parts]

    def entry(i: int, j: int) -> Any:
        own = [x.covariance[i][j] + e[i] * e[j] for x, e in zip(parts, offsets, strict=True)]
        return mx.dot(shares, own)

    return Moments(top - log(inverse), mean, mx.symmetric(len(mean), entry))


@cache
def _rule(size: int) -> np.ndarray:
    """Return, by batch and node, the log of a weight over the normal density, and then the node."""
    if size in AXIS_NODES:
        points, weights = special.roots_hermitenorm(AXIS_NODES[size])
        nodes = np.array(list(itertools.product(points, repeat=size)))
        weights = np.prod(list(itertools.product(weights, repeat=size)), 1)
    else:
        shares = stats.qmc.Halton(size, scramble=False).random(BATCHES * BATCH_NODES // 2 + 1)[1:]
        nodes = np.concatenate([special.ndtri(shares), -special.ndtri(shares)])
        nodes = np.linalg.solve(np.linalg.cholesky(nodes.T @ nodes / len(nodes)), nodes.T).T
        weights = np.ones(len(nodes))
    logs = np.log(weights / weights.sum()) + 0.5 * (nodes**2).sum(1)
    return np.c_[logs, nodes].reshape(-1, AXIS_NODES.get(size, BATCH_NODES), 1 + size)


def _integrate(kernel: Kernel, log_function: Callable[[Vector], Any], size: int) -> Moments:
    """Apply the rule once, to a function that is roughly ``exp(-z @ z / 2)``."""
    rule, point = _rule(size), mx.diagonal(size, 0.0)

    def batch(rows: Matrix) -> Moments:
        return pooled([Moments(usable(own + log_function(z)), z, point) for own, *z in rows])

    if len(rule) == 1:
        return batch(rule[0].tolist())
    table, (_, nodes, width) = kernel.constants(rule.ravel().tolist()), rule.shape

    def include(number: Value, so_far: Vector) -> Vector:
        entries = (table.one(number * (nodes * width) + i) for i in range(nodes * width))
        own = batch([take(entries, width) for _ in range(nodes)])
        return pooled([Moments.read(iter(so_far), size), own]).listed()

    start = Moments.standard(NOTHING, size).listed()
    return Moments.read(iter(kernel.repeat(len(rule), include, start)), size)


def _acceptance(found: Moments) -> Any:
    """Rate from 0 to 1 how near some moments are to those of the standard normal."""
    excess = mx.add_matrices(found.covariance, mx.diagonal(len(found.mean), 1.0), -1.0)
    misfit = 0.5 * mx.dot(found.mean, found.mean) + 2.0 * sum(mx.dot(row, row) for row in excess)
    x = (POOR_FIT - misfit) * (1.0 / (POOR_FIT - GOOD_FIT))
    return select(x < 1.0, select(x > 0.0, x * x * x * (10.0 + x * (6.0 * x - 15.0)), 0.0), 1.0)


def _next_covariance(found: Moments) -> Matrix:
    """Widen the moments for the next round. Mass at an outermost node may lie far beyond it."""
    size = len(found.mean)
    edge = float(abs(_rule(size)[..., 1:]).max())
    reach = mx.dot(found.mean, found.mean) * (4.0 / edge**4)
    least = select(found.log_mass > NOTHING, LEAST_VARIANCE, WIDENING)
    widened = mx.add_matrices(found.covariance, mx.outer(found.mean), reach)
    return mx.add_matrices(widened, mx.diagonal(size, least))


def tilted_moments(
    kernel: Kernel, log_likelihood: Callable[[Vector], Any], size: int, is_wanted: Value
) -> Moments:
    """Integrate a likelihood over a standard normal vector, in the lanes where that is wanted.

    The other lanes get the standard normal's moments. So do those in which no likelihood is found,
    whose mass is `NOTHING`.
    """

    def refine(number: Value, carried: Vector) -> Vector:
        entries = iter(carried)
        left, result = next(entries), take(entries, len(nothing))
        _, centre, covariance = placed = Moments.read(entries, size)
        factor, _ = mx.cholesky(covariance)

        def log_function(z: Vector) -> Any:
            point = mx.add(centre, mx.apply(factor, z))
            return log_likelihood(point) - 0.5 * mx.dot(point, point)

        found = _integrate(kernel, log_function, size)
        is_found = found.log_mass > NOTHING
        mean = where(is_found, mx.add(centre, mx.apply(factor, found.mean)), centre)
        log_mass = found.log_mass + log(math.prod(mx.diagonal_of(factor)))
        own = Moments(log_mass, mean, mx.unrolled_gram(factor, found.covariance)).listed()
        is_last = number.to_float() > MOST_ROUNDS - 1.5
        share = left * select(is_found, select(is_last, 1.0, _acceptance(found)), 0.0)
        moved = Moments(0.0, mean, mx.unrolled_gram(factor, _next_covariance(found)))
        return [
            left - share,
            *where(share > 0.0, mx.add(result, own, share), result),
            *where(left > share, moved.listed(), placed.listed()),
        ]

    nothing, start = Moments.standard(NOTHING, size).listed(), Moments.standard(0.0, size).listed()
    carried = [select(is_wanted, 1.0, 0.0), *where(is_wanted, [0.0] * len(start), start), *start]
    left, *result = kernel.repeat(MOST_ROUNDS, refine, carried, lambda at: at[0] > 0.0)
    return Moments.read(iter(where(left > 0.0, nothing, result[: len(start)])), size)
