"""Proportional noise, square roots and integrals, against their known laws."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_sdemem as sd
from tests.grids.studies import SILENT, no_draws, simulated, study
from tests.oracles import MOST_ERRORS, assert_mean, assert_unbiased

TIMES, LOGS = np.array([0.5, 1.0, 4.0]), np.array([0.4, -0.3, 1.1])
#: What `estimate_loglik` allows its steps, as an error in the log-likelihood.
ALLOWED = 0.08


def dynamics_of(model):
    return model["y"].owner.op.cohort.problem.dynamics


def log_of_geometric(rate, g, start_variance=0.0):
    covariance = g * g * np.minimum.outer(TIMES, TIMES) + start_variance + 0.04 * np.eye(3)
    return stats.multivariate_normal((rate - g * g / 2) * TIMES, covariance)


@pytest.mark.parametrize(
    ("noise", "x0"),
    [
        (lambda x, g: g * x, 2.0),
        (lambda x, g: g * x, -3e-9),
        (lambda x, g: g * pt.maximum(x, 0), 2.0),
        (lambda x, g: abs(x) * g, -2.0),
        (lambda x, g: sd.Covariance(g**2 * x**2), 2.0),
        (lambda x, g: sd.Covariance([[g * x * g * x]]), 2.0),
    ],
)
def test_geometric_brownian_motion_is_exact_however_it_is_written(noise, x0):
    model = study(
        TIMES,
        LOGS,
        sde=lambda x, g: (x - 0.7 * x, noise(x, g)),
        observe=lambda x: pm.Normal.dist(pt.log(x / x0), 0.2),
        x0=x0,
        params={"g": np.array([0.8])},
    )
    assert model.compile_logp()({}) == pytest.approx(log_of_geometric(0.3, 0.8).logpdf(LOGS))
    logs = np.log(simulated(model, 500) / x0)
    assert_mean(logs, log_of_geometric(0.3, 0.8).mean)


def test_a_log_normal_start_is_exact_too():
    model = study(
        TIMES,
        LOGS,
        sde=lambda x: (0.3 * x, 0.8 * x),
        observe=lambda x: pm.Normal.dist(pt.log(x), 0.2),
        x0=pm.LogNormal.dist(0, 0.5),
    )
    law = log_of_geometric(0.3, 0.8, 0.25)
    assert model.compile_logp()({}) == pytest.approx(law.logpdf(LOGS))
    paths = sd.sample_paths(no_draws(600), [*TIMES, 5.0], model=model, **SILENT).values[0, :, 0]
    smoothed = LOGS - 0.04 * np.linalg.solve(law.cov, LOGS - law.mean)
    assert_mean(np.log(paths), [*smoothed, smoothed[-1] - 0.02])


def test_the_gradient_reaches_the_start_through_its_logarithm():
    model = study(
        TIMES,
        LOGS,
        sde=lambda x: (0.3 * x, 0.8 * x),
        observe=lambda x: pm.Normal.dist(pt.log(x), 0.2),
        x0=1.0,
    )
    with pm.Model() as free:
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda x: (0.3 * x, 0.8 * x),
            observe=lambda x: pm.Normal.dist(pt.log(x), 0.2),
            data=model["y"].owner.op.cohort.panel,
            x0=pm.Flat("x0"),
            t0=0,
        )
    law = log_of_geometric(0.3, 0.8)
    exact = np.linalg.solve(law.cov, LOGS - law.mean - np.log(2)).sum() / 2
    assert free.compile_dlogp()({"x0": 2.0}) == pytest.approx([exact])


def test_a_state_that_starts_at_zero_stays_there():
    model = study(TIMES, LOGS, sde=lambda x: (30 * x, 0.8 * x), x0=0.0, sigma=1.0)
    assert not simulated(model, 5).any()
    assert model.compile_logp()({}) == pytest.approx(stats.norm.logpdf(LOGS).sum())


@pytest.mark.parametrize("proposal", ["guided", "mdb"])
def test_a_skewed_step_has_the_right_weight(proposal):
    """The shift keeps the logarithm from being taken, and makes the step's own law the true one."""
    model = study(
        TIMES,
        LOGS,
        sde=lambda x: (0.3 * (x - 5), 0.3 * (x - 5)),
        observe=lambda x: pm.Normal.dist(pt.log(x - 5), 0.2),
        x0=6.0,
    )
    assert [each.kind for each in dynamics_of(model).shapes] == ["skewed"]
    options = {"proposal": proposal, "particles": 16, "repeats": 4000, "random_seed": 1}
    found = sd.estimate_loglik({}, model=model, **options).values
    assert_unbiased(found, log_of_geometric(0.3, 0.3).logpdf(LOGS), ALLOWED / MOST_ERRORS)


ROOTS = {
    "plain": pt.sqrt,
    "clipped": lambda x: pt.sqrt(pt.maximum(x, 0)),
    "guarded": lambda x: pt.maximum(x, 1e-9) ** 0.5,
    "absolute": lambda x: pt.sqrt(abs(x)),
    "variance": sd.Covariance,
}


def square_root(time):
    """The law of dx = (0.2 - x) dt + sqrt(x) dW from 0.3, which reaches zero."""
    scale = (1 - np.exp(-time)) / 4
    return stats.ncx2(0.8, 0.3 * np.exp(-time) / scale, scale=scale)


@pytest.mark.parametrize("root", ROOTS)
def test_a_square_root_diffusion_is_the_textbook_one(root):
    model = study([1.0], [[0.1]] * 8, sde=lambda x: (0.2 - x, ROOTS[root](x)), x0=0.3, sigma=0.05)
    assert [each.kind for each in dynamics_of(model).shapes] == ["root"]
    x = simulated(model, 500).ravel()
    assert x.min() >= 0
    for share in 0.3, 0.6, 0.95:
        assert_mean(x < square_root(1.0).ppf(share), share)


def test_the_likelihood_of_a_square_root_diffusion_near_zero():
    values, edges = np.array([[-0.05], [0.1], [0.8]]), np.linspace(0, 8, 8001)
    model = study([1.0], values, sde=lambda x: (0.2 - x, pt.sqrt(x)), x0=0.3, sigma=0.05)
    exact = stats.norm.pdf(values, edges[1:] - 5e-4, 0.05) @ np.diff(square_root(1.0).cdf(edges))
    options = {"proposal": "guided", "particles": 32, "repeats": 2000, "random_seed": 1}
    found = sd.estimate_loglik({}, model=model, **options).values
    assert_unbiased(found, np.log(exact), ALLOWED / MOST_ERRORS)


def test_genetic_drift_fixes_an_allele_as_often_as_its_first_share():
    model = study(
        [0.5, 12.0],
        np.zeros((8, 2)),
        sde=lambda x, size: (0.0, pt.sqrt(x * (size - x))),
        x0=1.5,
        sigma=1.0,
        params={"size": np.full(8, 5.0)},
    )
    shares = simulated(model, 400).reshape(-1, 2) / 5
    assert shares.min() == 0
    assert shares.max() == 1
    assert_mean(shares, 0.3)
    assert_mean(shares[:, 0] * (1 - shares[:, 0]), 0.21 * np.exp(-0.5))
    assert_mean(shares[:, 1] > 0.99, 0.3)


def test_the_likelihood_of_fixation_long_after_it_was_decided():
    arguments = {"sde": lambda x: (2 * x * (1 - x), pt.sqrt(x * (1 - x))), "x0": 0.1, "sigma": 0.1}
    options = {"proposal": "euler", "particles": 64, "repeats": 200, "random_seed": 1}
    found = sd.estimate_loglik({}, model=study([50.0], [1.0], **arguments), **options).values
    exact = np.log(np.expm1(-0.4) / np.expm1(-4)) + stats.norm.logpdf(0, 0, 0.1)
    assert_unbiased(found, exact, ALLOWED / MOST_ERRORS)


def test_the_covariance_of_reactions_needs_no_clip():
    def sde(x):
        return [-x[0], x[0] - x[1]], sd.Covariance([[x[0], -x[0]], [-x[0], x[0] + x[1]]])

    model = study(
        [2.0], [[0.0]] * 8, sde=sde, observe=lambda x: pm.Normal.dist(x[1]), x0=[4.0, 0.0]
    )
    assert_mean(simulated(model, 100).reshape(-1, 2), np.array([4, 8]) * np.exp(-2))


def test_a_drift_that_leads_out_of_the_range_is_followed():
    model = study([3.0], [0.0], sde=lambda x: (-1.0, pt.sqrt(pt.maximum(x, 0))), x0=0.5, sigma=1.0)
    assert_mean(simulated(model, 500), -2.5)


def test_a_reaction_keeps_what_it_conserves():
    def sde(x):
        flow = pt.sqrt(x[0])
        return [-x[0], x[0]], [[-flow], [flow]]

    model = study([1.0], [0.0], sde=sde, observe=lambda x: pm.Normal.dist(x[0]), x0=[500.0, 0.0])
    np.testing.assert_allclose(simulated(model, 20).sum(-1), 500, rtol=1e-6)


def test_a_cumulative_hazard_only_rises():
    """The chance to survive is that of Cox, Ingersoll and Ross's bond."""
    model = study(
        [2.0],
        [0.0],
        sde=lambda x: ([0.2 - x[0], x[0]], [pt.sqrt(x[0]), 0.0]),
        observe=lambda x: pm.Poisson.dist(x[1] + 1e-12),
        x0=[0.3, 0.0],
    )
    assert simulated(model, 300).min() >= 0
    root = np.sqrt(3)
    below = (root + 1) * np.expm1(2 * root) + 2 * root
    exact = 0.4 * np.log(2 * root * np.exp(1 + root) / below) - 0.6 * np.expm1(2 * root) / below
    options = {"particles": 32, "repeats": 1000, "random_seed": 1}
    found = sd.estimate_loglik({}, model=model, **options).values
    assert found.max() <= 0.5
    assert_unbiased(found, exact, ALLOWED / MOST_ERRORS)


def test_the_integral_of_a_rate_of_either_sign_keeps_its_noise():
    model = study(
        [1.0],
        [[0.0]] * 8,
        sde=lambda x: ([-x[0], x[0]], [pt.sqrt(1 + 1e-6 * x[0] ** 2), 0.0]),
        observe=lambda x: pm.Normal.dist(x[1]),
        x0=[0.0, 0.0],
    )
    variance = 1 + 2 * np.expm1(-1) - np.expm1(-2) / 2
    assert_mean(simulated(model, 200)[..., 1].ravel() ** 2, variance)


def test_states_that_only_a_step_function_links():
    """The time for which Brownian motion is positive has the arcsine law."""
    model = study(
        [1.0],
        [[0.0]] * 8,
        sde=lambda x: ([0.0, pt.switch(x[0] > 0, 1.0, 0.0)], [1.0, 0.0]),
        observe=lambda x: pm.Normal.dist(x[1], 1.0),
        x0=[0.0, 0.0],
    )
    positive = simulated(model, 150)[..., 1].ravel()
    for share in 0.2, 0.5, 0.8:
        assert_mean(positive < stats.arcsine.ppf(share), share)
