"""A chain's own random numbers, drawn in order from its key."""

import math

from pymc_sdemem.moves.state import Chain
from pymc_sdemem.native.random import derive_key, uniform_at
from pymc_sdemem.native.routines import routine


@routine
def new_key(chain: Chain) -> int:
    """Draw a key."""
    chain.counter += 1
    return derive_key(chain.key, chain.counter)


@routine
def uniform(chain: Chain) -> float:
    """Draw a number strictly between 0 and 1."""
    chain.counter += 1
    return uniform_at(chain.key, chain.counter)


@routine
def normal(chain: Chain) -> float:
    """Draw a standard normal, by Marsaglia's polar method."""
    while True:
        a, b = 2.0 * uniform(chain) - 1.0, 2.0 * uniform(chain) - 1.0
        square = a * a + b * b
        if square < 1.0:
            return a * math.sqrt(-2.0 * math.log(square) / square)


@routine
def chi_square(chain: Chain, freedom: int) -> float:
    """Draw a chi-square variate."""
    total, product = normal(chain) ** 2 if freedom % 2 else 0.0, 1.0
    for _ in range(freedom // 2):
        product *= uniform(chain)
        if product < 1e-200:
            total, product = total - 2.0 * math.log(product), 1.0
    return total - 2.0 * math.log(product)
