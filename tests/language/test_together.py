"""One model with every feature, against its joint normal law."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import linalg

import pymc_sdemem as sd
from tests.language import linear
from tests.language.linear import TIMES, exact_loglik, study, without_gain
from tests.models import QUIET, STEPS, fit, posterior_of
from tests.oracles import MOST_ERRORS, assert_mean, assert_unbiased, chain_error, moment_scores
from tests.walks import constant_draws

pytestmark = pytest.mark.xdist_group("together")
GAINS = np.array([0.8, 1.3])
EULER = pytest.param(3, marks=pytest.mark.slow)


def estimates(t0, substeps="auto", **options):
    point = {"t0": t0, "gain": GAINS}
    return sd.estimate_loglik(point, model=study(substeps), random_seed=1, **options).values


@pytest.mark.parametrize("substeps", ["auto", EULER])
@pytest.mark.parametrize("t0", [-0.4, 0.0, 1e-9, 0.3, 0.6, 0.8])
def test_one_guided_particle_is_exact(t0, substeps):
    found = estimates(t0, substeps, proposal="guided", particles=1, repeats=3)
    exact = exact_loglik(t0, GAINS, None if substeps == "auto" else substeps)
    np.testing.assert_allclose(found, [exact] * 3, atol=1e-7)


@pytest.mark.parametrize("proposal", ["euler", "mdb", "residual"])
def test_the_other_proposals_are_unbiased(proposal):
    found = estimates(0.3, proposal=proposal, particles=16, repeats=4000)
    assert_unbiased(found, exact_loglik(0.3, GAINS))


@cache
def exact_posterior():
    grid = -0.5 + 1.4 * (np.arange(280) + 0.5) / 280
    logliks, means, variances = np.array([[without_gain(i, t) for i in (0, 1)] for t in grid]).T
    weights, moments = np.exp(logliks.sum(0) - logliks.sum(0).max()), {}
    for name, mean, variance in ("t0", grid, 0), ("gain", means[0], variances[0]):
        overall = np.average(mean, weights=weights)
        moments[name] = overall, np.average((mean - overall) ** 2 + variance, weights=weights)
    return moments


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(
    "options",
    [{"proposal": "euler", "particles": 6, "sweeps": 10}, pytest.param({}, marks=pytest.mark.slow)],
)
def test_every_sampler_has_the_exact_posterior(step, options):
    posterior = posterior_of(fit(study(), step(model=study(), **options), 2000, tune=200))
    for name, (mean, variance) in exact_posterior().items():
        values = posterior[name].values.reshape(1, 2000, -1)[..., 0]
        assert chain_error(values) < 0.1 * np.sqrt(variance)
        assert np.abs(moment_scores(values, mean, variance)).max() < MOST_ERRORS


def assert_law(draws, mean, covariance):
    assert_mean(draws, mean)
    assert_mean((draws - mean)[:, :, None] * (draws - mean)[:, None], covariance)


def test_simulation_matches_the_likelihood():
    draws = constant_draws(1500, t0=0.3, gain=GAINS)
    predicted = sd.predict(draws, model=study(), progressbar=False, random_seed=1)
    with pm.do(study(), {"t0": 0.3, "gain": GAINS}) as fixed:
        drawn = pm.draw(fixed["y"], 1500, random_seed=1)
    laws = [linear.values_law(i, 0.3, gain) for i, gain in enumerate(GAINS)]
    mean, covariance = np.r_[laws[0][0], laws[1][0]], linalg.block_diag(laws[0][1], laws[1][1])
    assert_law(
        predicted["observed"].values[0][:, ~np.isnan(linear.VALUES).reshape(10, 2)],
        mean,
        covariance,
    )
    assert_mean(drawn.sum(1), mean.sum())
    assert_mean((drawn.sum(1) - mean.sum()) ** 2, covariance.sum())


def test_a_design_without_values_resets_at_every_row_and_may_fix_the_start():
    design = sd.Panel(linear.frame_of().iloc[5:], "id", "t", covariates="k")
    options = {"t0": -0.2, "model": study(), "progressbar": False, "random_seed": 1}
    states = sd.predict(constant_draws(1500, t0=0.3, gain=GAINS), design, **options)["x"]
    assert_law(states.values.reshape(1500, -1), *linear.states_law(1, -0.2, GAINS[1]))


@pytest.mark.parametrize("substeps", ["auto", pytest.param(40, marks=pytest.mark.slow)])
def test_paths_match_the_smoother(substeps):
    times = np.sort(np.r_[TIMES, -1.0, 0.2, 0.45, 1.35, 3.0])
    draws, model = constant_draws(1000, t0=0.3, gain=GAINS), study(substeps)
    paths = sd.sample_paths(draws, times, model=model, progressbar=False, random_seed=1)
    mean, covariance = linear.states_law(0, 0.3, GAINS[0], times)
    seen = ~np.isnan(linear.VALUES[0].ravel())
    design = np.kron(np.eye(len(times))[np.isin(times, TIMES)], linear.LOADING)[seen]
    gain = np.linalg.solve(linear.values_law(0, 0.3, GAINS[0])[1], design @ covariance).T
    mean = mean + gain @ (linear.seen_values(0) - design @ mean)
    assert_law(
        paths.values[0, :, 0].reshape(1000, -1), mean, covariance - gain @ design @ covariance
    )


def test_leave_one_out_integrates_the_start_and_the_effect():
    options = {"extend_inferencedata": False, "progressbar": False, "random_seed": 1}
    found = sd.compute_log_likelihood(
        constant_draws(200, t0=0.3, gain=GAINS), model=study(), **options
    )
    assert_unbiased(found["y"].values[0], [without_gain(i, 0.3)[0] for i in (0, 1)])


def test_a_checkpoint_resumes_and_knows_the_features(tmp_path):
    def run(draws, model, **options):
        return sd.sample(draws, tune=40, model=model, random_seed=1, **QUIET | options)

    run(5, study(), checkpoint=tmp_path)
    resumed, whole = run(10, study(), checkpoint=tmp_path), run(10, study())
    np.testing.assert_array_equal(posterior_of(resumed)["t0"], posterior_of(whole)["t0"])
    for other in study(accumulators=()), study(spread=2.0):
        with pytest.raises(sd.CheckpointError):
            run(12, other, checkpoint=tmp_path)
