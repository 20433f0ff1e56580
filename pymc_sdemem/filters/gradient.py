"""The gradient of the extended Kalman likelihood with respect to each system's parameters.

The forward pass keeps the belief before each record. From the last record to the first, the Kalman
kernel is then run again from that belief, with its reverse pass.
"""

import numpy as np

from pymc_sdemem.filters import guide, start
from pymc_sdemem.filters.layout import Filter, Tile
from pymc_sdemem.filters.tiles import count_active
from pymc_sdemem.native.adjoint import add_reverse_pass
from pymc_sdemem.native.routines import call, copy_into, helper, routine
from pymc_sdemem.native.simd import Kernel
from pymc_sdemem.sde.dynamics import Dynamics

SHADOWS = {name: f"{name}_slopes" for name in ("params", "belief", "increment", "scratch")}


def kalman_gradient_kernel(dynamics: Dynamics, width: int, is_precise: bool) -> Kernel:
    """Carry the slopes back over one record and interval.

    The forward pass has found the likelihood. Nothing here uses it, so its logs are not computed.
    """
    kernel = guide.kalman_kernel(dynamics, width, False, is_precise, is_checked=False)
    return add_reverse_pass(kernel, SHADOWS, unwanted=("belief", "increment"))


def start_gradient_kernel(dynamics: Dynamics, width: int) -> Kernel:
    """Carry the slopes back from the belief about a random initial state."""
    return add_reverse_pass(start.belief_kernel(dynamics, width), SHADOWS)


@helper
def _clear(array: np.ndarray) -> None:
    for i in range(array.shape[0]):
        for lane in range(array.shape[1]):
            array[i, lane] = 0.0


@routine
def run_reverse(filter: Filter, tile: Tile) -> None:
    """Fill `Filter.slopes` for a tile whose forward pass has been run."""
    lanes, weights = tile.systems, filter.record_weights
    slopes, seeds = lanes.params_slopes, lanes.increment_slopes
    _clear(slopes)
    _clear(lanes.belief_slopes)
    for record in range(lanes.length[0] - 1, -1, -1):
        active = count_active(tile, record, tile.count)
        copy_into(lanes.belief, tile.past_belief[record])
        for system in range(active):
            seeds[system] = weights[lanes.first_row[system] + record] if len(weights) else 1.0
        call(filter.kalman_gradient, (lanes, record, active))
    states = len(lanes.state)
    if filter.start_gradient:
        call(filter.start_gradient, (lanes, 0, tile.count))
    else:
        for i in filter.logged:
            for system in range(tile.count):
                value = lanes.params[len(slopes) - states + i, system]
                lanes.belief_slopes[i, system] *= 1.0 / value if value != 0.0 else 0.0
        for i in range(states):
            for system in range(tile.count):
                slopes[len(slopes) - states + i, system] += lanes.belief_slopes[i, system]
    for i in range(len(slopes)):
        for system in range(tile.count):
            filter.slopes[tile.replicate[system], i, tile.subject[system]] = slopes[i, system]
