"""Proposals from a mixture of t distributions, for posteriors that are bent or skewed.

A step picks the component that the point is likely to have come from, and moves in that
component's standard coordinates. A Crank-Nicolson step is then reversible with respect to the
whole mixture, and one of size 1 may as well land in any component.
"""

import math

import numpy as np

from pymc_sdemem.filters.resampling import pick
from pymc_sdemem.moves.groups import Group, place, standardise
from pymc_sdemem.moves.proposals import FREEDOM, RANDOM_WALK, perturb
from pymc_sdemem.moves.random import Stream, uniform
from pymc_sdemem.moves.state import State
from pymc_sdemem.native.routines import routine
from pymc_sdemem.native.structs import Floats, Struct

MOST_COMPONENTS = 7


class Mixture(Struct):
    """A mixture of t distributions over some shared coordinates."""

    components: Group  # a row for each
    share: Floats  # all zero where warm-up has learnt none
    odds: Floats  # each component's probability, at the point that was last weighed
    y: Floats  # scratch
    saved = ("components", "share")

    def __init__(self, coordinates: np.ndarray) -> None:
        components = Group([coordinates] * MOST_COMPONENTS)
        super().__init__(components=components, y=np.zeros(len(coordinates)))
        self.share, self.odds = np.zeros((2, MOST_COMPONENTS))


@routine
def weigh_components(mixture: Mixture, state: State) -> float:
    """Set `Mixture.odds` for a state, and return the mixture's log density up to a constant."""
    components, odds, y = mixture.components, mixture.odds, mixture.y
    top, total = -math.inf, 0.0
    for k in range(len(odds)):
        odds[k] = -math.inf
        if mixture.share[k] > 0.0:
            volume, square = standardise(components, components.anchor, k, state.position, y), 0.0
            for i in range(len(y)):
                square += y[i] * y[i]
            odds[k] = math.log(mixture.share[k] / volume)
            odds[k] -= 0.5 * (FREEDOM + len(y)) * math.log(FREEDOM + square)
            top = max(top, odds[k])
    for k in range(len(odds)):
        odds[k] = math.exp(odds[k] - top)
        total += odds[k]
    for k in range(len(odds)):
        odds[k] /= total
    return top + math.log(total)


@routine
def propose_from_mixture(
    mixture: Mixture, size: float, form: int, state: State, rng: Stream
) -> float:
    """Move the state's position, and return the log ratio of the proposal's densities."""
    components, y = mixture.components, mixture.y
    before = weigh_components(mixture, state)
    k = pick(mixture.odds, len(mixture.odds), uniform(rng))
    chance = mixture.odds[k]
    standardise(components, components.anchor, k, state.position, y)
    perturb(y, size, form, rng)
    if size == 1.0 and form != RANDOM_WALK:
        k = pick(mixture.share, len(mixture.share), uniform(rng))
    place(components, components.anchor, k, y, state.position)
    after = weigh_components(mixture, state)
    return math.log(mixture.odds[k] / chance) if form == RANDOM_WALK else before - after
