"""With the steps left out, one particle gives a linear SDE's own likelihood."""

from itertools import pairwise

import mpmath
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_sdemem as sd
from tests.filters.test_unbiased import PROPOSALS, estimate
from tests.models import panel_of
from tests.oracles import assert_mean, assert_unbiased, gaussian_loglik, gaussian_smoother

NAN, LOADING, SIGMA = np.nan, [0.0, 0.3, 1.0], 0.4
#: Time, observation, bolus, and the rate of feed that holds from then on.
ROWS = np.array(
    [[0, NAN, 2, 0], [0.01, 0.1, 0, 0], [0.7, 0.8, 0, 0.1], [3, NAN, 1, 0], [9, 1, 0, 0]]
)
CHAIN = np.array([[-1.0, 0, 0], [1, -1, 0], [0, 1, -1]])
FIRST = np.diag([0.5, 0, 0])
SYSTEMS = {
    "repeated rates, noise at one end": (CHAIN, FIRST),
    "nearly repeated rates": (CHAIN + np.diag([0, 1e-9, -1e-9]), FIRST),
    "stiff": ([[-1e7, 0, 0], [1e7, -40, 1], [0, 40, -1.01]], np.diag([3.0, 0.5, 0.2])),
    "singular": ([[0, 0, 0], [0.1, 0, 0], [0, 0.1, 0]], FIRST),
    "conserved": (
        [[-1, 1, 0], [1, -3, 1], [0, 2, -1]],
        [[0.4, 0, 0], [-0.4, 0.3, 0], [0, -0.3, 0]],
    ),
    "oscillating and growing": ([[0.05, -9, 0], [9, 0.05, 0], [0.1, 0, -2]], 0.3 * np.eye(3)),
    "units far apart": (
        [[-1e-3, 0, 1e11], [0, -1, 0], [-1e-12, 0.1, -0.2]],
        np.diag([1, 0.3, 0.1]),
    ),
    "no noise": (CHAIN, 0 * FIRST),
}


def transition(slope, diffusion, gap):
    """The matrix, the response to a unit feed and the covariance, in 60 digits."""
    lyapunov = np.kron(slope, np.eye(3)).astype(object)
    with mpmath.workdps(60):
        lyapunov = np.vectorize(mpmath.mpf)(lyapunov) + np.kron(np.eye(3), slope)

        def solve(matrix, source):
            joined = np.block([[matrix, source[:, None]], [np.zeros(len(source) + 1)]])
            return np.array(mpmath.expm(mpmath.matrix(joined.tolist()) * gap).tolist(), float)[:-1]

        mean, spread = (
            solve(slope, np.eye(3)[1]),
            solve(lyapunov, (diffusion @ diffusion.T).ravel()),
        )
    return mean[:, :3], mean[:, 3], spread[:, -1].reshape(3, 3)


def joint_moments(slope, diffusion, rows):
    mean, covariance = np.array([rows[0, 2], 0.0, 0.0]), np.zeros((3, 3))
    for (before, *_, feed), (time, _, bolus, _) in pairwise(rows):
        matrix, fed, noise = transition(slope, diffusion, time - before)
        mean = np.r_[mean, matrix @ mean[-3:] + feed * fed + [bolus, 0, 0]]
        cross = matrix @ covariance[-3:]
        covariance = np.block([[covariance, cross.T], [cross, cross[:, -3:] @ matrix.T + noise]])
    return mean, covariance


def linear_model(slope, diffusion):
    """The entries are parameters, so that all systems share their kernels."""
    frame = pd.DataFrame(ROWS, columns=["time", "y", "dose", "feed"]).assign(subject=1)

    def sde(x, feed, **p):
        drift = [sum(p[f"a{3 * i + j}"] * x[j] for j in range(3)) for i in range(3)]
        rows = [[p[f"b{3 * i + j}"] for j in range(3)] for i in range(3)]
        return [drift[0], drift[1] + feed, drift[2]], rows

    params = {f"a{i}": v for i, v in enumerate(np.ravel(slope))}
    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y",
            sde=sde,
            observe=lambda x: pm.Normal.dist(0.3 * x[1] + x[2], SIGMA),
            data=panel_of(frame, dose="dose", covariates="feed"),
            x0=[0.0] * 3,
            params=params | {f"b{i}": v for i, v in enumerate(np.ravel(diffusion))},
        )
    return model


@pytest.mark.parametrize("system", SYSTEMS)
def test_one_guided_particle_is_exact(system):
    slope, diffusion = (np.array(each, float) for each in SYSTEMS[system])
    exact = gaussian_loglik(*joint_moments(slope, diffusion, ROWS), ROWS[:, 1], LOADING, SIGMA)
    loglik = estimate(linear_model(slope, diffusion), "guided", particles=1, repeats=3)
    np.testing.assert_allclose(loglik, exact, rtol=1e-8)


@pytest.mark.parametrize("proposal", PROPOSALS[:3])
def test_the_other_proposals_are_unbiased(proposal):
    exact = gaussian_loglik(*joint_moments(CHAIN, FIRST, ROWS), ROWS[:, 1], LOADING, SIGMA)
    assert_unbiased(estimate(linear_model(CHAIN, FIRST), proposal), exact)


def test_paths_between_and_after_the_records_have_the_smoothers_moments():
    rows = np.insert(ROWS, [3, 5], [[2, NAN, 0, 0.1], [11, NAN, 0, 0]], axis=0)
    mean, covariance = gaussian_smoother(
        *joint_moments(CHAIN, FIRST, rows), rows[:, 1], LOADING, SIGMA
    )
    draws = xr.Dataset(coords={"chain": [0], "draw": range(2000)})
    options = {"model": linear_model(CHAIN, FIRST), "progressbar": False, "random_seed": 1}
    errors = sd.sample_paths(draws, rows[:, 0], **options).values.reshape(2000, -1) - mean
    assert_mean(errors, 0)
    assert_mean(errors**2, np.diag(covariance))


def test_a_washout_keeps_its_digits_under_an_infusion_and_a_log_normal_error():
    frame = pd.DataFrame({"subject": 1, "time": [0, 1, 300], "dose": [6, 0, 0], "rate": [3, 0, 0]})
    level = 3 / 0.7 * np.array([NAN, 1 - np.exp(-0.7), (1 - np.exp(-1.4)) * np.exp(-0.7 * 298)])
    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda x: ([-0.7 * x[0], 0.7 * x[0]], [0.0, 0.0]),
            observe=lambda x: pm.LogNormal.dist(pm.math.log(x[0]), 1e-3),
            data=panel_of(frame.assign(y=level), dose="dose", rate="rate"),
            x0=[0.0, 0.0],
        )
    exact = -np.log(np.sqrt(2 * np.pi) * 1e-3 * level[1:]).sum()
    assert estimate(model, "guided", 1, 1).item() == pytest.approx(exact, abs=1e-6)
