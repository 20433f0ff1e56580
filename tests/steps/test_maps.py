"""The transport maps: their gradient, and how well they whiten."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_sdemem as sd
from pymc_sdemem.algorithms.base import Runtime
from pymc_sdemem.algorithms.cwpm import CWPMSampler
from pymc_sdemem.approximate.sites import pooled_ridge
from pymc_sdemem.moves.modes import (
    Whitened,
    fit_sites,
    log_volume,
    unwhiten,
    whiten,
    whiten_gradient,
)
from pymc_sdemem.moves.skew import fit_shape, skewed
from pymc_sdemem.moves.transport import MAIN, WhitenedGradient
from pymc_sdemem.warmup.schedule import WarmUp
from tests.models import fit, panel_of, posterior_of
from tests.oracles import MOST_ERRORS, chain_error
from tests.steps.crooked import crooked_sampler

SUBJECTS, TIMES = 5, np.array([1.0, 2.0])


def model_of(effects, y=None, sigma=1.0):
    """Each subject's line has a known start and no noise of its own."""
    y = np.zeros((SUBJECTS, 2)) if y is None else y
    columns = {"subject": np.repeat(range(len(y)), 2), "time": np.tile(TIMES, len(y))}
    panel = panel_of(pd.DataFrame(columns | {"y": y.ravel()}))
    with pm.Model(coords=panel.coords) as model:
        a, b = effects()
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda a, b: (a, b),
            params={"a": a, "b": b},
            data=panel,
            x0=0.0,
            t0=0.0,
            sigma=sigma,
        )
    return model


def deviates(name):
    return pm.Normal(name, dims="subject")


def test_the_whitened_force_is_the_gradient_of_the_whitened_density():
    sampler, rng = crooked_sampler(CWPMSampler, {}), np.random.default_rng(2)
    objective, point, state = (
        sampler.make_objective("kalman"),
        Whitened(sampler.modes),
        sampler.state,
    )
    force = WhitenedGradient(np.zeros(7), 3, sampler.modes.effects)

    def density(white):
        point.shared[:], point.effects[:] = white[:3], white[3:].reshape(2, 2)
        unwhiten(point, state)
        return objective.density(state.position).sum() + log_volume(point, True)

    for white in rng.normal(size=(10, 7)):
        point.number, point.whitening.site[:] = rng.integers(2), rng.integers(1, 3, 2)
        differences = [(density(white + h) - density(white - h)) / 2e-6 for h in 1e-6 * np.eye(7)]
        density(white)
        force.gradient[:] = objective.gradient(state.position)
        whiten_gradient(point, state, force)
        found = np.r_[force.shared, force.effects.ravel()]
        np.testing.assert_allclose(found, differences, rtol=1e-5, atol=1e-6)
        whiten(point, state)
        np.testing.assert_allclose(np.r_[point.shared, point.effects.ravel()], white, atol=1e-9)


@pytest.mark.parametrize("is_centred", [True, False])
def test_a_linear_normal_hierarchy_is_whitened_exactly_however_it_is_written(is_centred):
    """That holds far from where the map was fitted, down into the funnel's neck."""

    def effects():
        mu, tau = pm.Normal("mu"), pm.HalfNormal("tau")
        return pm.Normal("a", mu, tau, dims="subject") if is_centred else mu + tau * deviates(
            "a"
        ), 0.0

    rng = np.random.default_rng(0)
    y = rng.normal(np.outer(rng.normal(size=SUBJECTS), TIMES))
    step = sd.CWPM(model=model_of(effects, y))
    warm_up = WarmUp(sampler := step.algorithm(step._target, step._options, Runtime()))
    warm_up.begin(step._target.start)
    while warm_up.search:
        warm_up.iterate()
    site = sampler.modes.sites[MAIN].fit
    for mu, tau in (0.0, 1.0), (2.0, 5.0), (-1.0, 0.01):
        sampler.state.position[:2] = mu, np.log(tau)
        fit_sites(sampler.modes, 0, sampler.state)
        spread = (TIMES @ TIMES + tau**-2) ** -0.5
        mean = spread**2 * (y @ TIMES + mu / tau**2)
        mean, spread = (mean, spread) if is_centred else ((mean - mu) / tau, spread / tau)
        np.testing.assert_allclose(site.factor.ravel(), spread, rtol=0.02)
        np.testing.assert_allclose(site.centre.ravel(), mean, atol=0.05 * spread)


@pytest.mark.parametrize("idle", [0, 900])
def test_many_subjects_keep_their_real_slopes_and_lose_those_that_are_noise(idle):
    """Idle subjects have no draws, as at a mode that they lack."""
    rng, subjects, draws = np.random.default_rng(0), 1000, 25
    inputs = np.vstack([np.ones(draws), rng.normal(1.0, 1.0, (2, draws))])
    truth = rng.normal(size=(subjects, 2, 3)) * [1.0, 0.0, 0.3]
    outputs = truth @ inputs + rng.normal(0, 0.5, (subjects, 2, draws))
    is_counted = (np.arange(subjects) >= idle)[:, None, None]
    found = pooled_ridge(inputs * is_counted, outputs * is_counted, 1e-3)
    plain = outputs @ np.linalg.pinv(inputs)
    pooled, alone = (((x - truth)[idle:] ** 2).sum((0, 1)) for x in (found, plain))
    assert pooled[1] < 0.05 * alone[1]
    assert (pooled < alone).all()
    assert not found[:idle].any()


def test_a_few_subjects_keep_slopes_that_the_others_lack():
    rng = np.random.default_rng(0)
    inputs = np.tile(np.vstack([np.ones(25), rng.normal(size=25)]), (200, 1, 1))
    is_few = (np.arange(200) < 20)[:, None, None]
    outputs = is_few * inputs[:, 1:] + np.where(is_few, 0.5, 0.01) * rng.normal(size=(200, 1, 25))
    slopes = pooled_ridge(inputs, outputs, 1e-3)[:20, 0, 1]
    assert abs(slopes.mean() - 1) < MOST_ERRORS * slopes.std() / np.sqrt(20)


def test_slopes_without_noise_are_shrunk_by_the_penalty_alone():
    rng = np.random.default_rng(0)
    inputs, truth = np.vstack([np.ones(10), rng.normal(size=(2, 10))]), rng.normal(size=(50, 2, 3))
    exact = truth @ inputs @ inputs.T @ np.linalg.inv(inputs @ inputs.T + 5 * np.eye(3))
    np.testing.assert_allclose(pooled_ridge(np.tile(inputs, (50, 1, 1)), truth @ inputs, 5), exact)


def test_a_shape_evens_out_the_log_of_a_half_normal():
    draws = np.log(stats.halfnorm.ppf((np.arange(2000) + 0.5) / 2000))
    shape = fit_shape((draws - draws.mean()) / draws.std(), 0.0)
    grid = np.linspace(-4, 4, 801)
    white = np.interp(
        draws,
        draws.mean() + draws.std() * np.array([skewed.py_func(shape, t)[0] for t in grid]),
        grid,
    )
    assert stats.skew(draws) < -1.4
    assert abs(stats.skew(white)) < 0.2


def test_a_non_centred_model_with_precise_data_matches_quadrature():
    """The data fix each slope 300 times as well as the population does, which traps other moves."""

    def effects():
        return pm.Normal("mu") + pm.LogNormal("tau", 0, 0.5) * deviates("z"), 0.0

    rng, sigma = np.random.default_rng(1), 0.007
    y = rng.normal(np.outer(rng.normal(size=12), TIMES), sigma)
    slopes, error = y @ TIMES / (TIMES @ TIMES), sigma**2 / (TIMES @ TIMES)
    mu, log_tau = np.meshgrid(np.linspace(-3, 3, 301), np.linspace(-2, 2, 301))
    variance = np.exp(2 * log_tau) + error
    squares = ((slopes[:, None, None] - mu) ** 2).sum(0) / variance + mu**2 + 4 * log_tau**2
    weights = np.exp(-squares / 2) * variance ** (-len(y) / 2)

    model = model_of(effects, y, sigma)
    draws = posterior_of(fit(model, sd.CWPM(model=model, sweeps=3), draws=2000, tune=300))
    for ours, exact in (draws["mu"].values, mu), (np.log(draws["tau"].values), log_tau):
        assert chain_error(ours) < 0.05 * ours.std()
        for power in 1, 2:
            expected = np.average(exact**power, weights=weights)
            assert abs((ours**power).mean() - expected) < MOST_ERRORS * chain_error(ours**power)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_the_units_of_the_data_do_not_matter(unit):
    def log_spread(unit):
        def effects():
            mu, tau = pm.Normal("mu", 0, unit), pm.HalfNormal("tau", unit)
            return pm.Normal("a", mu, tau, dims="subject"), pm.HalfNormal("noise", unit)

        model = model_of(effects, unit * y, 0.3 * unit)
        return np.log(posterior_of(fit(model, chains=2))["tau"].values / unit)

    rng = np.random.default_rng(0)
    y = rng.normal(np.outer(rng.normal(size=SUBJECTS), TIMES), 0.5)
    scaled, plain = log_spread(unit), log_spread(1.0)
    error = np.hypot(chain_error(scaled), chain_error(plain))
    assert error < 0.1 * plain.std()
    assert abs(scaled.mean() - plain.mean()) < MOST_ERRORS * error
