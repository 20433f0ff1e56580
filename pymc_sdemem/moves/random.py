"""A chain's own random numbers, drawn in order from its key."""

import math

from pymc_sdemem.native.random import derive_key, uniform_at
from pymc_sdemem.native.routines import routine
from pymc_sdemem.native.structs import Struct


class Stream(Struct):
    """A stream of random numbers: its key, and how many have been drawn."""

    key: int
    counter: int


@routine
def new_key(rng: Stream) -> int:
    """Draw a key."""
    rng.counter += 1
    return derive_key(rng.key, rng.counter)


@routine
def uniform(rng: Stream) -> float:
    """Draw a number strictly between 0 and 1."""
    rng.counter += 1
    return uniform_at(rng.key, rng.counter)


@routine
def normal(rng: Stream) -> float:
    """Draw a standard normal, by Marsaglia's polar method."""
    while True:
        a, b = 2.0 * uniform(rng) - 1.0, 2.0 * uniform(rng) - 1.0
        square = a * a + b * b
        if square < 1.0:
            return a * math.sqrt(-2.0 * math.log(square) / square)


@routine
def chi_square(rng: Stream, freedom: int) -> float:
    """Draw a chi-square variate."""
    total, product = normal(rng) ** 2 if freedom % 2 else 0.0, 1.0
    for _ in range(freedom // 2):
        product *= uniform(rng)
        if product < 1e-200:
            total, product = total - 2.0 * math.log(product), 1.0
    return total - 2.0 * math.log(product)
