"""The standard coordinates of the Hamiltonian moves.

Given the shared coordinates the units are independent, so the posterior's precision is an
arrowhead: a block for each unit, and a dense border. A linear map of that shape,

    shared step  =  factor @ z,        unit's step  =  response @ z + own_factor @ y,

undoes every correlation and ridge of a normal posterior, at a cost that is linear in the units.
"""

import numpy as np

from pymc_sdemem.moves.groups import Group
from pymc_sdemem.native.routines import helper
from pymc_sdemem.native.structs import Floats, Floats2, Floats3, Ints, Struct


class Metric(Struct):
    """The map for some shared coordinates and a group of effects; at first the identity."""

    shared: Ints
    effects: Group
    factor: Floats2
    own_factor: Floats3  # (unit, effect, y)
    response: Floats3  # (unit, effect, z)
    #: What the true posterior adds, on average, to the surrogate's slope in each shared coordinate.
    tilt: Floats

    saved = ("factor", "own_factor", "response", "tilt")

    def __init__(self, shared: np.ndarray, effects: Group) -> None:
        (units, width), size = effects.index.shape, len(shared)
        super().__init__(
            shared=shared,
            effects=effects,
            factor=np.eye(size),
            own_factor=np.tile(np.eye(width), (units, 1, 1)),
            response=np.zeros((units, width, size)),
            tilt=np.zeros(size),
        )


@helper
def shared_force(metric: Metric, slopes: Floats, force: Floats) -> None:
    """Write the gradient with respect to ``z``, with the tilt."""
    factor, response, effects = metric.factor, metric.response, metric.effects
    for j in range(len(factor)):
        force[j] = 0.0
    for i in range(len(factor)):
        slope = slopes[metric.shared[i]] + metric.tilt[i]
        for j in range(len(factor)):
            force[j] += factor[i, j] * slope
    for unit in range(len(response)):
        for i in range(effects.count[unit]):
            slope = slopes[effects.index[unit, i]]
            for j in range(len(factor)):
                force[j] += response[unit, i, j] * slope


@helper
def shift_shared(metric: Metric, z: Floats, scale: float, position: Floats) -> None:
    """Move a position by ``scale * z``."""
    factor, response, effects = metric.factor, metric.response, metric.effects
    for i in range(len(factor)):
        total = 0.0
        for j in range(len(factor)):
            total += factor[i, j] * z[j]
        position[metric.shared[i]] += scale * total
    for unit in range(len(response)):
        for i in range(effects.count[unit]):
            total = 0.0
            for j in range(len(factor)):
                total += response[unit, i, j] * z[j]
            position[effects.index[unit, i]] += scale * total
