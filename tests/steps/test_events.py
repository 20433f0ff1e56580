"""Every sampler on two dosed groups with counts and censored values, against quadrature."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_sdemem as sd
from tests.models import STEPS, fit, panel_of, posterior_of
from tests.oracles import MOST_ERRORS, chain_error, moment_scores

TIMES, SUBSTEPS, SPREAD, LIMIT = [0.0, 0.5, 1.5, 2.0], 2, 0.5, 0.3
COUNTS, LEVELS = [np.nan, 1, 6, 2], [np.nan, 1.1, 0.9, LIMIT]
STATES, VALUES = np.linspace(-5, 7, 241), np.linspace(-3.5, 3.5, 71)


def sde(x, level):
    return level - x, 0.6


@cache
def model():
    """One subject has a bolus just after its count at 0.5; the other an infusion from 0 to 0.5."""
    counted = pd.DataFrame({"subject": "a", "time": TIMES, "y": COUNTS, "dose": 0.0})
    counted.loc[4] = "a", 0.5, np.nan, 1.5
    infused = pd.DataFrame({"subject": "b", "time": TIMES, "y": LEVELS, "below": [0, 0, 0, 1]})
    infused = infused.assign(dose=[1.0, 0, 0, 0], rate=[2.0, 0, 0, 0])
    with pm.Model() as built:
        mu, shift = pm.Normal("mu", 0, SPREAD), pm.Normal("shift", 0, SPREAD)
        groups = {
            "a": (
                panel_of(counted, dose="dose"),
                lambda x, shift: pm.Poisson.dist(pm.math.exp(x + shift)),
            ),
            "b": (
                panel_of(infused, dose="dose", rate="rate", censored="below"),
                lambda x, shift: pm.Normal.dist(x + shift, 0.4),
            ),
        }
        for name, (panel, observe) in groups.items():
            params = {"level": pm.Normal(f"level_{name}", mu, SPREAD, shape=1), "shift": shift}
            sd.SDEMEMLikelihood(
                name, sde=sde, data=panel, x0=0, params=params, observe=observe, substeps=SUBSTEPS
            )
    return built


def likelihood(density, infusion, bolus):
    """Carry the chain along a grid, for each level (rows) and shift (columns)."""
    points, mass = np.zeros(1), np.ones((len(VALUES), 1, len(VALUES)))
    for i, step in enumerate(np.diff(TIMES) / SUBSTEPS, 1):
        for _ in range(SUBSTEPS):
            mean = points + step * (VALUES[:, None, None] - points + infusion * (i == 1))
            points, mass = STATES, stats.norm.pdf(STATES[:, None], mean, 0.6 * step**0.5) @ mass
        mass = mass * density(i, STATES[:, None] + VALUES)
        points = points + bolus * (i == 1)
    return mass.sum(1)


@cache
def exact_moments():
    a = likelihood(lambda i, x: stats.poisson.pmf(COUNTS[i], np.exp(x)), 0.0, 1.5)
    b = likelihood(
        lambda i, x: (stats.norm.cdf if i == 3 else stats.norm.pdf)(LEVELS[i], x, 0.4), 2.0, 0.0
    )
    prior, given_mu = (
        stats.norm.pdf(VALUES, 0, SPREAD),
        stats.norm.pdf(VALUES, VALUES[:, None], SPREAD),
    )
    moments = {}
    for name, axis in {"mu": "m", "shift": "s", "level_a": "a", "level_b": "b"}.items():
        weight = np.einsum(
            f"m,s,ma,mb,as,bs->{axis}", prior, prior, given_mu, given_mu, a, b, optimize=True
        )
        mean = np.average(VALUES, weights=weight)
        moments[name] = mean, np.average((VALUES - mean) ** 2, weights=weight)
    return moments


@pytest.mark.parametrize("step", STEPS)
def test_the_posterior_is_exact(step):
    posterior = posterior_of(fit(model(), step(model=model(), sweeps=10), 2500, tune=200))
    for name, (mean, variance) in exact_moments().items():
        values = posterior[name].values.reshape(1, -1)
        assert chain_error(values) < 0.05 * np.sqrt(variance), f"{name} mixes too slowly to test"
        assert np.abs(moment_scores(values, mean, variance)).max() < MOST_ERRORS, name
