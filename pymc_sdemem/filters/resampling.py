"""Adaptive resampling of one system's particles.

Particles are sorted by state first, so that a small change in the parameters at fixed noise swaps
a particle for a neighbour and barely changes the estimate.
"""

import math

import numpy as np

from pymc_sdemem.filters.layout import Filter, Tile
from pymc_sdemem.native.random import derive_key, uniform_at
from pymc_sdemem.native.routines import helper, routine


@helper
def exponentiate(weight: np.ndarray, count: int) -> tuple[float, float]:
    """Turn log weights into weights in place; return the log that was divided out and the sum."""
    top = -math.inf
    for i in range(count):
        top = max(top, weight[i])
    total = 0.0
    for i in range(count):
        weight[i] = math.exp(weight[i] - top) if top > -math.inf else 0.0
        total += weight[i]
    return top, total


@helper
def pick(weight: np.ndarray, count: int, level: float) -> int:
    """Return the index, of positive weight if any has, at which the running sum passes `level`."""
    chosen = 0
    for i in range(count):
        if weight[i] > 0.0:
            chosen = i
            level -= weight[i]
            if level < 0.0:
                break
    return chosen


@helper
def _sort_living(order: np.ndarray, weight: np.ndarray, values: np.ndarray, count: int) -> int:
    """Shell-sort the particles of positive weight by value; return how many there are."""
    living = 0
    for i in range(count):
        order[living] = i
        living += weight[i] > 0.0
    gap = living
    while gap > 1:
        gap = 1 if gap < 12 else gap * 3 // 8 | 1
        for i in range(gap, living):
            moving, j = order[i], i
            while j >= gap and values[order[j - gap]] > values[moving]:
                order[j] = order[j - gap]
                j -= gap
            order[j] = moving
    return living


@helper
def _hold_reference(filter: Filter, tile: Tile, system: int, record: int, living: int) -> None:
    """Give the held particle a new slot, and that slot a uniform which selects its parent."""
    key, cumulative = derive_key(filter.path_key, tile.subject[system]), tile.spare
    slot = int(uniform_at(key, 4 * record + 1) * filter.particles)
    for rank in range(living):
        if tile.order[rank] == tile.reference[system]:
            below = cumulative[rank - 1] if rank else 0.0
            level = below + uniform_at(key, 4 * record + 2) * (cumulative[rank] - below)
            tile.uniforms[system * filter.particles + slot] = level / cumulative[living - 1]
    tile.parent[slot] = tile.reference[system]
    tile.reference[system] = slot


@routine
def resample(filter: Filter, tile: Tile, system: int, record: int) -> None:
    """Choose parents by `Tile.weight` and `Tile.uniforms`, and copy their states.

    Resampling is systematic, or multinomial where paths are to be drawn.
    """
    count, first = filter.particles, system * filter.particles
    state, order, parent, cumulative = tile.particles.state, tile.order, tile.parent, tile.spare
    living = _sort_living(order, tile.weight, state[filter.sort_state, first:], count)
    total = 0.0
    for rank in range(living):
        total += tile.weight[order[rank]]
        cumulative[rank] = total
    low = 0
    for i in range(count):
        if filter.multinomial:
            level, low, high = tile.uniforms[first + i] * total, 0, living - 1
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if cumulative[middle] < level else (low, middle)
        else:
            level = (i + tile.uniforms[first]) / count * total
            while low < living - 1 and cumulative[low] < level:
                low += 1
        parent[i] = order[low]
    if filter.conditional:
        _hold_reference(filter, tile, system, record, living)
    for component in range(state.shape[0]):
        for i in range(count):
            cumulative[i] = state[component, first + parent[i]]
        for i in range(count):
            state[component, first + i] = cumulative[i]
    for i in range(count):
        tile.log_weight[first + i] = -tile.particles.lookahead[first + parent[i]]
