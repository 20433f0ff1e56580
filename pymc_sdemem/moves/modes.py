"""The modes of the shared parameters and of each subject, and which of them a state is in.

A state belongs to the nearest. A move that uses one mode's map and ends in another mode could not
be undone by the same map, so it is rejected. Other moves jump between the modes.
"""

import math

import numpy as np

from pymc_sdemem.moves.groups import Group, place, standardise
from pymc_sdemem.moves.skew import skewed
from pymc_sdemem.moves.state import State
from pymc_sdemem.moves.transport import (
    MAIN,
    Force,
    Transport,
    Whitening,
    place_shared,
    pull_back,
    whiten_effects,
    whiten_shared,
)
from pymc_sdemem.native.routines import helper, routine
from pymc_sdemem.native.structs import Floats, Floats2, Ints, Struct

#: The most sites of a subject, counting its prior.
MOST_SITES = 4


class Modes(Struct):
    """A transport map for each mode of some shared parameters, with those effects."""

    shared: Ints
    effects: Group
    maps: list[Transport]
    #: What `fit_sites` last found: each site's normal, and its share by subject.
    sites: list[Whitening]
    shares: Floats2
    scratch: Floats

    def __init__(self, shared: np.ndarray, effects: Group) -> None:
        sites = [Whitening(effects, site) for site in range(MOST_SITES)]
        super().__init__(shared=shared, effects=effects, sites=sites)
        self.shares = np.zeros((MOST_SITES, len(effects.count)))
        self.scratch = np.zeros(max(len(shared), effects.width))
        #: What each map was made from; see `approximate.maps`.
        self.fits: list[dict[str, np.ndarray]] = []


@helper
def squared_length(vector: np.ndarray, count: int) -> float:
    """Add up the squares of the first entries."""
    total = 0.0
    for i in range(count):
        total += vector[i] * vector[i]
    return total


@routine
def nearest_map(modes: Modes, state: State) -> int:
    """Return the number of the mode that the shared parameters are in."""
    nearest, least = 0, math.inf
    for number in range(len(modes.maps) if len(modes.maps) > 1 else 0):
        whiten_shared(modes.maps[number], state.position, modes.scratch)
        distance = squared_length(modes.scratch, len(modes.shared))
        if distance < least:
            nearest, least = number, distance
    return nearest


@routine
def fit_sites(modes: Modes, state: State) -> None:
    """Set `Modes.sites` and `Modes.shares` for the state's shared parameters."""
    transport, shares = modes.maps[nearest_map(modes, state)], modes.shares
    for site in range(len(shares)):
        is_present = site < len(transport.shares)
        if is_present:
            whiten_effects(transport, state, modes.sites[site])
        for m in range(shares.shape[1]):
            shares[site, m] = transport.shares[site, m] if is_present else 0.0


@routine
def choose_sites(modes: Modes, number: int, state: State, whitening: Whitening) -> int:
    """Give each subject the site of the mode that it is in, and count those that change."""
    effects, changes, count = modes.effects, 0, len(modes.maps[number].shares)
    if count > MAIN + 1:
        fit_sites(modes, state)
    for m in range(len(effects.count)):
        nearest, least = MAIN, math.inf
        for site in range(MAIN, count if count > MAIN + 1 else MAIN):
            if modes.shares[site, m] > 0.0:
                standardise(effects, modes.sites[site].fit, m, state.position, modes.scratch)
                distance = squared_length(modes.scratch, effects.count[m])
                if distance < least:
                    nearest, least = site, distance
        changes += whitening.site[m] != nearest
        whitening.site[m] = nearest
    return changes


class Whitened(Struct):
    """A position in the whitened coordinates of one mode."""

    modes: Modes
    number: int  # of the map
    whitening: Whitening
    shared: Floats
    effects: Floats2

    def __init__(self, modes: Modes) -> None:
        super().__init__(modes=modes, whitening=Whitening(modes.effects))
        self.shared, self.effects = np.zeros(len(modes.shared)), np.zeros(modes.effects.index.shape)


@routine
def locate(point: Whitened, state: State) -> int:
    """Find the modes that a state is in, and count those that are not the point's last."""
    before, point.number = point.number, nearest_map(point.modes, state)
    changes = choose_sites(point.modes, point.number, state, point.whitening)
    return changes + (before != point.number)


@routine
def whiten(point: Whitened, state: State) -> None:
    """Put the point at a state."""
    transport, fit = point.modes.maps[point.number], point.whitening.fit
    whiten_shared(transport, state.position, point.shared)
    whiten_effects(transport, state, point.whitening)
    for m in range(len(point.effects)):
        standardise(transport.effects, fit, m, state.position, point.effects[m])


@routine
def unwhiten(point: Whitened, state: State) -> None:
    """Put a state's position at the point."""
    transport, fit = point.modes.maps[point.number], point.whitening.fit
    place_shared(transport, point.shared, state.position)
    whiten_effects(transport, state, point.whitening)
    for m in range(len(point.effects)):
        place(transport.effects, fit, m, point.effects[m], state.position)


@routine
def log_volume(point: Whitened, has_effects: bool) -> float:
    """Return the log determinant of the map that `whiten` or `unwhiten` last used."""
    transport, factor, volume = point.modes.maps[point.number], point.whitening.fit.factor, 0.0
    for i in range(len(point.shared)):
        slope = skewed(transport.shapes[i], point.shared[i])[1]
        volume += math.log(slope * transport.factor[i, min(i, transport.factor.shape[1] - 1)])
    for m in range(len(factor) * has_effects):
        determinant = 1.0
        for i in range(transport.effects.count[m]):
            determinant *= factor[m, i, i]
        volume += math.log(determinant)
    return volume


@routine
def whiten_force(point: Whitened, state: State, force: Force) -> None:
    """Carry a gradient back to the point, which `whiten` or `unwhiten` has joined to the state."""
    transport = point.modes.maps[point.number]
    pull_back(transport, state, point.whitening, force)
    for i in range(len(point.shared)):
        slope, bend = skewed(transport.shapes[i], point.shared[i])[1:]
        force.shared[i] = slope * force.shared[i] + bend
