"""Where a proposal's Gaussian picture is wrong, a finite run must still find the likelihood."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_sdemem as sd
from pymc_sdemem.filters.factory import make_filter
from pymc_sdemem.filters.filtering import run_filter
from pymc_sdemem.filters.problem import Settings
from tests.filters.test_unbiased import CASES as LINEAR
from tests.filters.test_unbiased import estimate
from tests.models import fit, panel_of, posterior_of
from tests.oracles import MOST_ERRORS, assert_mean, assert_unbiased, moment_scores

TIMES, GAMMA = np.array([0.0, 8, 9, 10, 11, 12]), 0.3
GRID = np.linspace(-6, 6, 801)
QUIET_PATH = np.array([0.0, 0.2, 0.1, 0.3, 0.4, 0.2])


def smooth(y, density, gamma=GAMMA):
    """The log-likelihood of Brownian motion from 0, and its mean at each later time, on a grid."""
    kernels = {
        gap: stats.norm.pdf(GRID[:, None], GRID, gamma * gap**0.5) * (GRID[1] - GRID[0])
        for gap in set(np.diff(TIMES))
    }
    steps = [(kernels[gap], density(v, GRID)) for gap, v in zip(np.diff(TIMES), y[1:], strict=True)]
    forward, backward, means = [1.0 * np.isclose(GRID, 0)], np.ones(len(GRID)), []
    for kernel, seen in steps:
        forward.append(seen * (kernel @ forward[-1]))
    for mass, (kernel, seen) in zip(forward[:0:-1], steps[::-1], strict=True):
        means.insert(0, np.average(GRID, weights=mass * backward))
        backward = kernel @ (seen * backward)
    return np.log(forward[-1].sum() * density(y[0], 0.0)), np.array(means)


def with_value(position, value):
    return np.where(np.arange(len(TIMES)) == position, value, QUIET_PATH)


#: Outliers that are doubtful, plain, absurd, and after a long gap.
OUTLIERS = [with_value(3, 1.6), with_value(3, 9), with_value(3, 1e4), with_value(1, 2.5)]
CASES = {
    "student": (
        lambda x: pm.StudentT.dist(4, mu=x, sigma=0.2),
        lambda y, x: stats.t.pdf(y, 4, x, 0.2),
        OUTLIERS,
    ),
    "cauchy": (
        lambda x: pm.Cauchy.dist(x, 0.1),
        lambda y, x: stats.cauchy.pdf(y, x, 0.1),
        OUTLIERS,
    ),
    "gamma, heavy towards zero": (
        lambda x: pm.Gamma.dist(3, 3 / pt.exp(x)),
        lambda y, x: stats.gamma.pdf(y, 3, scale=np.exp(x) / 3),
        [np.exp(with_value(3, -18))],
    ),
    "proportional error": (
        lambda x: pm.Normal.dist(pt.exp(x), 0.25 * pt.exp(x)),
        lambda y, x: stats.norm.pdf(y, np.exp(x), 0.25 * np.exp(x)),
        [np.exp(with_value(3, -18))],
    ),
    "unknown sign": (
        lambda x: pm.Normal.dist(abs(x + 0.1), 0.2),
        lambda y, x: stats.norm.pdf(y, abs(x + 0.1), 0.2),
        [QUIET_PATH, QUIET_PATH + (TIMES > 0)],
    ),
}


def brownian(observe, series, gamma=lambda: GAMMA):
    subjects = np.repeat(range(len(series)), len(TIMES))
    frame = pd.DataFrame({"subject": subjects, "time": np.tile(TIMES, len(series))})
    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda gamma: (0.0, gamma),
            observe=observe,
            data=panel_of(frame.assign(y=np.ravel(series))),
            x0=0.0,
            params={"gamma": gamma()},
            substeps=2,
        )
    return model


@pytest.mark.parametrize("case", CASES)
def test_no_proposal_misses_a_mode(case):
    observe, density, series = CASES[case]
    model, exact = brownian(observe, series), [smooth(y, density)[0] for y in series]
    for proposal in "guided", "mdb", "residual":
        assert_unbiased(estimate(model, proposal, 16, 5000), exact, reference_error=1e-3)


def test_one_guided_particle_ignores_an_outlier_and_follows_a_jump():
    observe, density, series = CASES["student"]
    series = [*series[1:3], QUIET_PATH + 1.8 * (TIMES > 9)]
    loglik = estimate(brownian(observe, series), "guided", 1)
    assert_unbiased(loglik, [smooth(y, density)[0] for y in series], reference_error=1e-3)


@pytest.mark.parametrize("case", LINEAR)
def test_a_linear_gaussian_model_pays_nothing_with_many_particles_either(case):
    model, exact = LINEAR[case]()
    loglik = estimate(model, "guided", particles=16, repeats=5)
    np.testing.assert_allclose(loglik, np.broadcast_to(exact, loglik.shape), atol=1e-10)


@pytest.mark.parametrize(("proposal", "particles"), [("guided", 1), ("guided", 3), ("mdb", 3)])
def test_the_noise_stored_around_a_path_gives_the_same_estimate_again(proposal, particles):
    problem = brownian(*CASES["student"][::2])["y"].owner.op.cohort.problem
    filter = make_filter(problem, Settings(proposal, particles, paths=True, stores_noise=True))
    filter.params[0, 0], filter.draw_path, rng = GAMMA, True, np.random.default_rng(0)
    run_filter(filter)
    for _ in range(200):
        filter.noise.key[:], filter.path_key = rng.integers(2**62, size=4), rng.integers(2**62)
        filter.conditional, filter.noise.source[:], filter.noise.target[:] = True, -1, 0
        run_filter(filter)
        around_path = filter.loglik.copy()
        filter.conditional, filter.noise.source[:], filter.noise.target[:] = False, 0, -1
        run_filter(filter)
        np.testing.assert_allclose(filter.loglik, around_path)


def test_the_noise_drawn_given_a_proposed_path_has_its_own_distribution():
    """Proposing a path from noise, and then noise from the path, must lead back to the start."""
    problem = brownian(CASES["student"][0], OUTLIERS[:1] * 4000)["y"].owner.op.cohort.problem
    filter = make_filter(problem, Settings("guided", 1, paths=True, stores_noise=True))
    filter.params[0, 0], filter.draw_path, filter.noise.target[:] = GAMMA, True, 0
    rng = np.random.default_rng(0)
    for filter.conditional in False, True:
        filter.noise.key[:] = rng.integers(2**62, size=4000)
        run_filter(filter)
    choices = filter.stored_choices[0].reshape(4000, -1)[:, 1:]
    normals = filter.stored_normals[0].reshape(4000, len(TIMES), -1)[:, 1:]
    assert_mean(choices, 0.5)
    assert_mean(normals, 0)
    assert_mean(normals**2, 1)


def test_paths_weigh_both_readings_of_a_doubtful_value():
    observe, density, series = CASES["student"]
    with brownian(observe, series, lambda: pm.LogNormal("gamma")):
        draws = xr.Dataset({"gamma": (("chain", "draw"), np.full((1, 1500), GAMMA))})
        paths = sd.sample_paths(draws, TIMES[1:], particles=8, progressbar=False, random_seed=1)
    assert_mean(paths.values[0], [smooth(y, density)[1] for y in series])


@cache
def posterior_of_log_gamma():
    _, density, series = CASES["student"]
    logs = np.log(GAMMA) + 0.5 * np.linspace(-5, 4, 28)
    loglik = [sum(smooth(y, density, np.exp(g))[0] for y in series[:2]) for g in logs]
    weight = np.exp(loglik - np.max(loglik)) * stats.norm.pdf(logs, np.log(GAMMA), 0.5)
    mean = np.average(logs, weights=weight)
    return mean, np.average((logs - mean) ** 2, weights=weight)


@pytest.mark.parametrize(
    ("step", "options"),
    [
        (sd.CWPM, {"proposal": "guided", "correlation": 0.8}),
        (sd.MPM, {"proposal": "guided"}),
        (sd.ParticleGibbs, {"proposal": "mdb"}),
    ],
)
def test_samplers_that_store_the_mixtures_choices_stay_exact(step, options):
    observe, _, series = CASES["student"]
    model = brownian(observe, series[:2], lambda: pm.LogNormal("gamma", np.log(GAMMA), 0.5))
    idata = fit(model, step(model=model, particles=3, sweeps=10, **options), 4000, tune=200)
    scores = moment_scores(np.log(posterior_of(idata)["gamma"].values), *posterior_of_log_gamma())
    assert np.abs(scores).max() < MOST_ERRORS
