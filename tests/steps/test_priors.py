"""Each kind of prior, against NUTS on the closed-form likelihood of Brownian motion with drift."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sdemem as sd
from tests.models import fit, panel_of, posterior_of
from tests.oracles import MOST_ERRORS, chain_error

TIMES, WEIGHT = np.array([0.0, 0.7, 1.5, 2.5]), np.array([-1.0, -0.3, 0.4, 1.2])
Y = np.random.default_rng(0).normal(0, 0.6, (4, 4)).cumsum(1) + np.outer(1 + 0.4 * WEIGHT, TIMES)


def transformed_and_regressed():
    slope, shape = pm.Normal("slope", 0, 0.5), pm.Uniform("shape", 3, 8)
    drift = pm.LogNormal("drift", slope * pm.Data("weight", WEIGHT), 0.4, dims="subject")
    return pm.Gamma("start", shape, 8, dims="subject") - 0.6, drift


def non_centred_and_correlated():
    scales = pm.LogNormal.dist(-1, 0.3, shape=2)
    factor = pm.LKJCholeskyCov("factor", n=2, eta=3, sd_dist=scales)[0]
    effects = pm.Normal("mean", shape=2) + pm.Normal("raw", shape=(4, 2)) @ factor.T
    return effects[:, 0], effects[:, 1]


def centred_and_correlated():
    scales = pm.LogNormal.dist(-0.5, 0.2, shape=2)
    factor = pm.LKJCholeskyCov("factor", n=2, eta=6, sd_dist=scales)[0]
    effects = pm.MvNormal("effects", pm.Normal("mean", shape=2), chol=factor, shape=(4, 2))
    return effects[:, 0], effects[:, 1]


def not_independent():
    start = pm.Normal("start", 0, 0.7, dims="subject")
    pm.Potential("together", -2 * (start[0] - start[1]) ** 2)
    return start, pm.Normal("mean") + pm.ZeroSumNormal("drift", 0.5, dims="subject")


def build(prior, closed_form=False, split=False):
    frame = pd.DataFrame(
        {"subject": np.repeat(range(4), 4), "time": np.tile(TIMES, 4), "y": Y.ravel()}
    )
    with pm.Model(coords=panel_of(frame).coords) as model:
        x0, drift = prior()
        gamma, sigma = pm.LogNormal("gamma", -0.5, 0.3), pm.LogNormal("sigma", -0.7, 0.3)
        if closed_form:
            values, vectors = np.linalg.eigh(np.minimum.outer(TIMES, TIMES))
            mean = (x0[:, None] + drift[:, None] * TIMES) @ vectors
            pm.Normal("y", mean, pm.math.sqrt(gamma**2 * values + sigma**2), observed=Y @ vectors)
            return model
        for i, part in enumerate([slice(0, 1), slice(1, 4)] if split else [slice(0, 4)]):
            sd.SDEMEMLikelihood(
                f"y{i}",
                sde=lambda drift, gamma: (drift, gamma),
                data=panel_of(frame[frame.subject.isin(range(4)[part])]),
                x0=x0[part],
                params={"drift": drift[part], "gamma": gamma},
                sigma=sigma,
                substeps=1 + i,
            )
    return model


@cache
def reference(prior):
    model = build(prior, closed_form=True)
    return posterior_of(fit(model, pm.NUTS(model=model, target_accept=0.9), draws=2000))


NOISY = {"proposal": "euler", "particles": 4, "sweeps": 10}
PRIORS = [
    transformed_and_regressed,
    non_centred_and_correlated,
    centred_and_correlated,
    not_independent,
]
CASES = [
    *((prior, sd.CWPM, options, False) for prior in PRIORS for options in ({"sweeps": 3}, NOISY)),
    (
        transformed_and_regressed,
        sd.IAPM,
        NOISY | {"integrate": ["drift"], "effect_draws": 2},
        False,
    ),
    (transformed_and_regressed, sd.IAPM, {"importance": "prior", "sweeps": 3}, True),
    (transformed_and_regressed, sd.MPM, NOISY, True),
    (transformed_and_regressed, sd.ParticleGibbs, {"sweeps": 3}, True),
    (non_centred_and_correlated, sd.IAPM, {"sweeps": 3}, False),
    (not_independent, sd.IAPM, {"sweeps": 5}, False),
]


def marks_for(prior):
    """Keep each reference in one process. The correlated ones take NUTS longest."""
    is_correlated = prior in (centred_and_correlated, non_centred_and_correlated)
    slow = [pytest.mark.slow] if is_correlated else []
    return [pytest.mark.xdist_group(prior.__name__), *slow]


@pytest.mark.parametrize(
    ("prior", "step", "options", "split"),
    [pytest.param(*case, marks=marks_for(case[0])) for case in CASES],
)
def test_the_posterior_matches_nuts(prior, step, options, split):
    model, exact = build(prior, split=split), reference(prior)
    ours = posterior_of(fit(model, step(model=model, **options), draws=2000, tune=300))
    for name in (rv.name for rv in model.free_RVs):
        for index in np.ndindex(exact[name].shape[2:]):
            a, b = (each[name].values[(..., *index)] for each in (ours, exact))
            assert chain_error(a) < 0.12 * b.std(), f"{name} mixes too slowly to test"
            for x, y in (a, b), (np.abs(a - b.mean()), np.abs(b - b.mean())):
                error = np.hypot(chain_error(x), chain_error(y))
                assert abs(x.mean() - y.mean()) < MOST_ERRORS * error, (name, index)
