"""The tilt cancels the slope of a surrogate's error, and is not misled by a chain that lingers."""

import numpy as np
import pytest
from scipy.signal import lfilter

from pymc_sdemem.moves.groups import Group
from pymc_sdemem.moves.metric import Metric
from pymc_sdemem.warmup.metrics import learn_tilt

SIZE, POSITIONS, REPEATS = 4, 60, 200


def tilts(correlation, bias, noise):
    """Learn from chains in a standard normal, whose force also depends on fast-moving effects."""
    rng, found = np.random.default_rng(0), []
    for _ in range(REPEATS):
        shocks = rng.normal(size=(POSITIONS, SIZE))
        shocks[1:] *= np.sqrt(1 - correlation**2)
        positions = lfilter([1.0], [1.0, -correlation], shocks, axis=0)
        metric = Metric(np.arange(SIZE), Group([np.arange(0)]))
        learn_tilt(metric, positions, bias - positions + noise * rng.normal(size=positions.shape))
        found.append(metric.tilt.copy())
    return np.array(found)


def test_a_chain_that_mixes_learns_the_slope_of_the_error():
    bias = np.array([3.0, -2.0, 0.0, 1.0])
    errors = tilts(0.0, bias, 0.0) + bias
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(POSITIONS**-0.5, rel=0.2)


def test_a_chain_that_lingers_seldom_learns_a_slope_that_is_not_there():
    """Its mean force is about one in each coordinate, and the effects hide how slow it is."""
    assert np.median(np.linalg.norm(tilts(0.97, 0.0, 1.0), axis=1)) == 0
