"""Drawing a path from a particle system (the paper's Algorithm 4), and using it.

A path is kept as the noise that drives its steps. Backward sampling lets a path change its
parent wherever the particles were resampled. It needs the density of a step. So a path keeps
a parent whose step has none that can be told from rounding error, and never changes to such a one.
Which particles those are depends on their own states alone, so this is still a Gibbs step.
"""

import math

import numpy as np

from pymc_sdemem.filters.layout import Filter, Tile
from pymc_sdemem.filters.resampling import exponentiate, pick
from pymc_sdemem.filters.tiles import count_active, count_tiles, load_tile
from pymc_sdemem.native.random import derive_key, uniform_at
from pymc_sdemem.native.routines import call, helper, routine
from pymc_sdemem.native.structs import Floats, Floats2, Ints, Struct
from pymc_sdemem.sde.lanes import Lanes

#: A step has a density if rounding errors grow by less than this as its noise is solved for.
MOST_MAGNIFICATION = 1e10


@helper
def _step_end(lanes: Lanes, lane: int, component: int, noise: np.ndarray, noises: int) -> float:
    end, states = lanes.coefficients[component, lane], lanes.state.shape[0]
    for j in range(noises):
        end += lanes.coefficients[states + component * noises + j, lane] * noise[j]
    return end


@routine
def _step_log_density(tile: Tile, lane: int) -> float:
    """Weigh the step from a lane to `Tile.spare`; leave its noise in the last matrix column."""
    coefficients, matrix, d = tile.particles.coefficients, tile.matrix, tile.matrix.shape[0]
    # Each state is measured in units of its own noise, so the test of rank is free of units.
    density, largest_mean = 0.0, 1.0
    for i in range(d):
        unit = 0.0
        for j in range(d):
            unit = max(unit, abs(coefficients[d + i * d + j, lane]))
        for j in range(d):
            matrix[i, j] = coefficients[d + i * d + j, lane] / unit
        matrix[i, d] = (tile.spare[i] - coefficients[i, lane]) / unit
        density -= math.log(unit)
        largest_mean = max(largest_mean, abs(coefficients[i, lane]) / unit)
    determinant = 1.0
    for i in range(d):
        best = i
        for row in range(i + 1, d):
            best = row if abs(matrix[row, i]) > abs(matrix[best, i]) else best
        pivot = matrix[best, i]
        determinant *= pivot
        for j in range(d + 1):
            entry = matrix[best, j] / pivot
            matrix[best, j] = matrix[i, j]
            matrix[i, j] = entry
        for row in range(d):
            factor = matrix[row, i] if row != i else 0.0
            for j in range(d + 1):
                matrix[row, j] -= factor * matrix[i, j]
    if not largest_mean < MOST_MAGNIFICATION * abs(determinant):
        return -math.inf
    density -= math.log(abs(determinant))
    for i in range(d):
        density -= 0.5 * matrix[i, d] ** 2
    return density if abs(density) < math.inf else -math.inf


@routine
def _choose_parent(filter: Filter, tile: Tile, system: int, record: int, own: int) -> int:
    """Redraw the parent of the path's piece up to `record`, and the noise that joins them."""
    lanes, count, d = tile.particles, filter.particles, tile.matrix.shape[0]
    first = system * count
    noise = filter.path_noise[lanes.first_row[first] + record]
    for i in range(d):
        tile.spare[i] = _step_end(lanes, first + own, i, noise, d)
    for i in range(count):
        density = _step_log_density(tile, first + i)
        tile.weight[i] = tile.past_log_weight[record - 1, first + i] + density
    if tile.weight[own] == -math.inf:
        return own
    _, total = exponentiate(tile.weight, count)
    uniform = uniform_at(derive_key(filter.path_key, tile.subject[system]), 4 * record + 3)
    chosen = pick(tile.weight, count, uniform * total)
    if chosen != own:
        _step_log_density(tile, first + chosen)
        for i in range(d):
            noise[i] = tile.matrix[i, d]
    return chosen


@routine
def draw_paths(filter: Filter, tile: Tile) -> None:
    """Draw one path for each system of a tile that has just been filtered."""
    lanes, count, slot = tile.particles, filter.particles, tile.reference
    for system in range(tile.count):
        for i in range(count):
            tile.weight[i] = tile.past_log_weight[
                lanes.length[system * count] - 1, system * count + i
            ]
        _, total = exponentiate(tile.weight, count)
        uniform = uniform_at(derive_key(filter.path_key, tile.subject[system]), 3)
        slot[system] = pick(tile.weight, count, uniform * total)
    lanes.substep = 0
    for record in range(lanes.length[0] - 1, -1, -1):
        active, has_coefficients = count_active(tile, record, tile.count), False
        for system in range(active):
            lane = system * count + slot[system]
            row = lanes.first_row[lane] + record
            for i in range(lanes.state.shape[0]):
                filter.path_state[row, i] = tile.past_state[record, i, lane]
            for j in range(filter.path_noise.shape[1]):
                filter.path_noise[row, j] = lanes.driving[record, j, lane]
            if not record or tile.past_parent[record - 1, lane] < 0:
                continue
            slot[system] = tile.past_parent[record - 1, lane]
            if filter.backward_sampling:
                if not has_coefficients:
                    for i in range(lanes.state.shape[0]):
                        for each in range(active * count):
                            lanes.state[i, each] = tile.past_state[record - 1, i, each]
                    call(filter.coefficients, (lanes, record, active * count))
                    has_coefficients = True
                slot[system] = _choose_parent(filter, tile, system, record, slot[system])


@routine
def weigh_paths(filter: Filter) -> None:
    """Set `Filter.loglik` to the log density of the observations given `Filter.path_state`."""
    tile = filter.tiles[0]
    lanes = tile.systems
    for number in range(count_tiles(filter)):
        load_tile(filter, tile, number)
        active = tile.count
        for record in range(lanes.length[0]):
            active = count_active(tile, record, active)
            for system in range(active):
                for i in range(lanes.state.shape[0]):
                    lanes.state[i, system] = filter.path_state[lanes.first_row[system] + record, i]
            call(filter.density, (lanes, record, active))
            for system in range(active):
                tile.total[system] += lanes.increment[system]
        for system in range(tile.count):
            filter.loglik[0, tile.subject[system]] = tile.total[system]


class Requests(Struct):
    """Times, strictly between records, at which the path's state is wanted; in time order."""

    start: Ints  # by record: the first request in the interval up to it
    position: Floats  # in Euler steps from the start of the interval
    normals: Floats2  # (request, noise)
    state: Floats2
    walk: Floats  # scratch


@helper
def _interpolate(filter: Filter, requests: Requests, lanes: Lanes, lane: int, row: int) -> None:
    """Answer the requests inside the current Euler step, whose noise is a Brownian bridge."""
    k, walk, reached = filter.noises, requests.walk, 0.0
    noise = filter.path_noise[row, lanes.substep * k :]
    for j in range(k):
        walk[j] = 0.0
    for request in range(requests.start[row], requests.start[row + 1]):
        fraction = requests.position[request] - lanes.substep
        if 0.0 <= fraction < 1.0:
            share = (fraction - reached) / (1.0 - reached)
            for j in range(k):
                spread = math.sqrt(share * (1.0 - fraction))
                walk[j] += share * (noise[j] - walk[j]) + spread * requests.normals[request, j]
            for i in range(lanes.state.shape[0]):
                behind = (1.0 - fraction) * (lanes.coefficients[i, lane] - lanes.state[i, lane])
                requests.state[request, i] = _step_end(lanes, lane, i, walk, k) - behind
            reached = fraction


@routine
def interpolate_paths(filter: Filter, requests: Requests) -> None:
    """Replay the drawn paths step by step, and answer the requests."""
    tile, k = filter.tiles[0], filter.noises
    lanes = tile.systems
    for number in range(count_tiles(filter)):
        load_tile(filter, tile, number)
        active = tile.count
        for record in range(1, lanes.length[0]):
            active = count_active(tile, record, active)
            for lane in range(active):
                for i in range(lanes.state.shape[0]):
                    lanes.state[i, lane] = filter.path_state[lanes.first_row[lane] + record - 1, i]
            for substep in range(lanes.substeps):
                lanes.substep = substep
                call(filter.coefficients, (lanes, record, active))
                for lane in range(active):
                    row = lanes.first_row[lane] + record
                    _interpolate(filter, requests, lanes, lane, row)
                    noise = filter.path_noise[row, substep * k :]
                    for i in range(lanes.state.shape[0]):
                        lanes.state[i, lane] = _step_end(lanes, lane, i, noise, k)
