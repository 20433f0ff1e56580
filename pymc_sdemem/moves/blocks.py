"""Blocks of shared coordinates, each with its own proposal and its rate of tries."""

from typing import Any

import numpy as np

from pymc_sdemem.moves.groups import Group, spread_of
from pymc_sdemem.moves.mixture import Mixture
from pymc_sdemem.moves.proposals import LONGEST_JUMP, StepSizes
from pymc_sdemem.moves.random import Stream, uniform
from pymc_sdemem.moves.state import State
from pymc_sdemem.native.routines import helper, routine
from pymc_sdemem.native.structs import Floats, Struct

#: How a block moves: as `subjects` describes, as `shared` does, or as `hamiltonian` does.
WALK, LEAP = range(2)
PLAIN, CARRYING, NON_CENTRED, CENTRED, JOINT, MARGINAL = range(2, 8)
WHOLE, SHIFTING, OWN, HYPER = range(8, 12)
#: The row of a block's group. For a Python integer, Numba would compile each helper once more.
ONLY_ROW: Any = np.int64(0)


class Block(Struct):
    """Shared coordinates that are proposed together, with or without the `units`' effects."""

    kind: int
    group: Group  # of one row
    steps: StepSizes
    mixture: Mixture
    rate: float  # tries per sweep, which warm-up learns from the next three
    tries: float
    jumps: Floats  # the sum of each coordinate's expected squared jumps
    effect_jumps: Floats  # the same for each unit, in its standard coordinates
    saved = ("group", "steps", "mixture", "rate", "tries", "jumps", "effect_jumps")

    def __init__(self, coordinates: np.ndarray, kind: int, units: int = 0) -> None:
        super().__init__(
            kind=kind,
            group=Group([coordinates]),
            steps=StepSizes(1),
            mixture=Mixture(coordinates),
            rate=1.0,
            jumps=np.zeros(len(coordinates)),
            effect_jumps=np.zeros(units),
        )

    @property
    def coordinates(self) -> np.ndarray:
        """The block's places in the position."""
        return self.group.index[0]


@helper
def draw_tries(rate: float, rng: Stream) -> int:
    """Draw how often this sweep tries a block: its rate, rounded up or down at random."""
    return int(rate + uniform(rng))


@routine
def note_jumps(block: Block, state: State, proposed: State, probability: float) -> None:
    """Record how far each coordinate is expected to jump."""
    block.tries += 1.0
    if probability > 0.0:
        for i in range(len(block.jumps)):
            at, spread = block.group.index[ONLY_ROW, i], spread_of(block.group, ONLY_ROW, i)
            jump = (proposed.position[at] - state.position[at]) / spread
            block.jumps[i] += probability * min(jump * jump, LONGEST_JUMP)
