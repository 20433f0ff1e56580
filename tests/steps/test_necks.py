"""The moves that leave a funnel's neck are tried often where one is near, within a budget."""

import numpy as np
import pytest

from pymc_sdemem.moves.blocks import CARRYING, HYPER, NON_CENTRED, PLAIN, Block
from pymc_sdemem.warmup.necks import MOST_RATE, SHARE, neck_rates

TRIES = 1000


def tried(kind, coordinates, jump):
    block = Block(np.array(coordinates), kind)
    block.tries, block.jumps[:] = TRIES, TRIES * jump
    return block


def family(coordinates, non_centred, centred):
    jumps = {NON_CENTRED: non_centred, CARRYING: 0.1, HYPER: centred, PLAIN: 0.1}
    return [tried(kind, coordinates, jump) for kind, jump in jumps.items()]


def test_only_the_family_that_the_data_say_little_of_is_tried_often():
    blocks = family([0, 1], non_centred=0.5, centred=0.01) + family([2, 3], 0.001, 0.5)
    weak, strong = neck_rates(blocks, np.ones(8), sweep_work=100).reshape(2, 4)
    assert weak.tolist() == [MOST_RATE, MOST_RATE, 0, 0]
    assert strong.max() < 0.01


@pytest.mark.parametrize("seed", range(5))
def test_the_moves_keep_to_their_share_of_a_sweep(seed):
    rng = np.random.default_rng(seed)
    blocks = [each for i in range(4) for each in family([i], *rng.uniform(0.2, 1, 2))]
    work = rng.uniform(1, 10, len(blocks))
    assert neck_rates(blocks, work, sweep_work=3) @ work == pytest.approx(3 * SHARE)
