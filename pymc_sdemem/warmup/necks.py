"""How often to try the moves that get a chain out of a funnel's neck.

Warm-up may never meet a neck, so mean jumps do not ask for those moves. But a neck is near wherever
the data say little of some effects, and that shows in the bulk: a non-centred move of their mean
and scale gets far, and a centred one does not.
"""

import numpy as np

from pymc_sdemem.moves.blocks import CARRYING, HYPER, NON_CENTRED, Block

#: A non-centred move with this squared jump is tried once a sweep, and none more often than this.
JUMP, MOST_RATE = 0.08, 2.0
#: Together the moves may add this share to the work of a sweep.
SHARE = 0.5


def _jumps(block: Block) -> np.ndarray:
    return (block.jumps + 0.01) / (block.tries + 1)


def neck_rates(blocks: list[Block], work: np.ndarray, sweep_work: float) -> np.ndarray:
    """Return each block's least rate, given the work of one try of each."""
    centred = {
        at: jump
        for block in blocks
        if block.kind == HYPER
        for at, jump in zip(block.coordinates, _jumps(block), strict=True)
    }
    urgency = {
        block: (_jumps(block).mean() / min(centred.get(at, 1.0) for at in block.coordinates)) ** 2
        for block in blocks
        if block.kind == NON_CENTRED
    }
    rates = np.zeros(len(blocks))
    for block, own in urgency.items():
        twins = [
            each.kind in (NON_CENTRED, CARRYING)
            and np.array_equal(each.coordinates, block.coordinates)
            for each in blocks
        ]
        affordable = SHARE * sweep_work * own / sum(urgency.values()) / work[twins].sum()
        rates[twins] = min((_jumps(block).mean() / JUMP) ** 2, MOST_RATE, affordable)
    return rates
