"""Backward sampling keeps the smoothing distribution, whatever the rank and units of the noise."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sdemem as sd
from pymc_sdemem.filters.factory import make_filter
from pymc_sdemem.filters.filtering import run_filter
from pymc_sdemem.filters.problem import Settings
from tests.models import panel_of
from tests.oracles import MOST_ERRORS, euler_moments, gaussian_smoother

TIMES, Y, COPIES = np.arange(5.0), np.array([0.0, 1.5, 0.5, 2.5, 3.5]), 4000
DIFFUSIONS = {
    "one noise for all": np.outer([1, 1 / 3, 1 / 7], [0.6, 0.8, 0.1]),
    "a conserved total": [[0.7, -0.3, 0.1], [-0.1, 0.9, 0.2], [-0.6, -0.6, -0.3]],
    "noise below the state's rounding": np.diag([1, 1e-17, 1]),
    "almost singular": np.outer([1, 1 / 3, 1 / 7], [0.6, 0.8, 0.1]) + 1e-4 * np.eye(3),
    "regular, in wild units": np.array([[1], [1e12], [1e-12]]) * (np.eye(3) + 0.3),
}


def smoothed_paths(diffusion, x0):
    """Run the conditional filter with backward sampling on many copies of one subject."""
    subjects = np.repeat(range(COPIES), len(TIMES))
    frame = pd.DataFrame({"subject": subjects, "time": [*TIMES] * COPIES, "y": [*Y] * COPIES})
    with pm.Model():
        y = sd.SDEMEMLikelihood(
            "y",
            sde=lambda **b: ([0.0] * 3, [[b[f"b{3 * i + j}"] for j in range(3)] for i in range(3)]),
            observe=lambda x: pm.Normal.dist(x[0], 0.5),
            data=panel_of(frame),
            x0=[0.0] * 3,
            params={f"b{i}": 0.0 for i in range(9)},
            substeps=1,
        )
    filter = make_filter(y.owner.op.cohort.problem, Settings("euler", 8, paths=True))
    filter.params[0], filter.draw_path = np.r_[np.ravel(diffusion), x0][:, None], True
    rng = np.random.default_rng(0)
    for sweep in range(100):
        filter.noise.key[:], filter.path_key = rng.integers(2**62, size=COPIES), rng.integers(2**62)
        filter.conditional = sweep > 0
        run_filter(filter)
    return filter.path_state.reshape(COPIES, len(TIMES), 3)[:, 1:].reshape(COPIES, -1)


@pytest.mark.parametrize("case", DIFFUSIONS)
def test_paths_have_the_kalman_smoothers_moments(case):
    diffusion, x0 = np.array(DIFFUSIONS[case]), [0.0, 0.3, 0.0]
    prior = euler_moments(TIMES, x0, np.zeros((3, 3)), lambda t: 0, diffusion, 1)
    mean, covariance = gaussian_smoother(*prior, Y, [1, 0, 0], 0.5)
    mean, spread = mean[3:], np.sqrt(np.diag(covariance)[3:])
    z = (smoothed_paths(diffusion, x0) - mean) / spread
    z = z[:, spread > 1e3 * np.spacing(mean)]  # a spread below rounding cannot be represented
    assert np.abs(z.mean(0)).max() < MOST_ERRORS / np.sqrt(COPIES)
    assert np.abs((z**2).mean(0) - 1).max() < MOST_ERRORS * np.sqrt(2 / COPIES)
