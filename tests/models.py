"""Models that several tests use."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sdemem as sd
from pymc_sdemem.compat import get_group
from tests.oracles import euler_moments

SHARED = Path(__file__).parents[2] / "shared"
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="needs the reference data in ../shared, which are not distributed"
)
STEPS = [sd.CWPM, sd.IAPM, sd.MPM, sd.PMMH, sd.ParticleGibbs]
QUIET = {"progressbar": False, "compute_convergence_checks": False, "cores": 1, "chains": 1}
TIMES, PULL, SUBSTEPS = np.array([0.0, 0.5, 1.2, 2.0, 3.0]), 0.7, 2
#: The medians of the log-normal priors of the toy model, and their common log scale.
MEDIANS, LOG_SCALE = {"tau": 0.6, "gamma": 0.6, "sigma": 0.4}, 0.5


def panel_of(frame, **roles):
    return sd.Panel(frame, **{"subject": "subject", "time": "time", "observed": "y"} | roles)


def toy_sde(x, level, gamma):
    return level - PULL * x, gamma


def toy_moments(times=TIMES):
    """The path's mean for a level of 1, and its covariance for a gamma of 1."""
    return euler_moments(times, 0.0, -PULL, lambda t: 1.0, 1.0, SUBSTEPS)


def toy_frame(subjects=3, seed=0):
    rng, (unit, covariance) = np.random.default_rng(seed), toy_moments()
    errors = rng.multivariate_normal(
        0 * unit, 0.36 * covariance + 0.16 * np.eye(len(unit)), subjects
    )
    y = rng.normal(0.5, 0.6, (subjects, 1)) * unit + errors
    labels = np.repeat([f"s{i}" for i in range(subjects)], len(TIMES))
    return pd.DataFrame({"subject": labels, "time": np.tile(TIMES, subjects), "y": y.ravel()})


def toy_model(frame=None):
    """A linear model with one random effect, small enough to solve by quadrature."""
    panel = panel_of(toy_frame() if frame is None else frame)
    with pm.Model(coords=panel.coords) as model:
        mu = pm.Normal("mu")
        tau, gamma, sigma = (pm.LogNormal(k, np.log(v), LOG_SCALE) for k, v in MEDIANS.items())
        params = {"level": pm.Normal("level", mu, tau, dims="subject"), "gamma": gamma}
        sd.SDEMEMLikelihood(
            "y", sde=toy_sde, data=panel, x0=0, params=params, sigma=sigma, substeps=SUBSTEPS
        )
    return model


@cache
def toy_posterior():
    """The exact mean and variance of mu, the first level, and the log of each scale."""
    y, (unit, covariance) = toy_frame()["y"].to_numpy(), toy_moments()
    axes = [np.log(median) + LOG_SCALE * np.linspace(-5.5, 5.5, 35) for median in MEDIANS.values()]
    logs = np.reshape(np.meshgrid(*axes, indexing="ij"), (3, -1))
    tau2, gamma2, sigma2 = np.exp(2 * logs)[..., None, None]
    levels = np.kron(np.eye(3), unit[:, None])
    total = levels @ (1 + tau2 * np.eye(3)) @ levels.T + gamma2 * np.kron(np.eye(3), covariance)
    precision = np.linalg.inv(total + sigma2 * np.eye(len(y)))
    log_weight = 0.5 * np.linalg.slogdet(precision)[1] - 0.5 * precision @ y @ y
    log_weight -= 0.5 * (((logs.T - np.log(list(MEDIANS.values()))) / LOG_SCALE) ** 2).sum(1)
    weight = np.exp(log_weight - log_weight.max())
    given_scales = {name: (log, 0.0) for name, log in zip(MEDIANS, logs, strict=True)}
    for name, own in ("mu", 0 * tau2[:, 0]), ("level", tau2[:, 0]):
        cross = levels.sum(1) + own * levels[:, 0]
        gain = np.einsum("gij,gj->gi", precision, cross)
        given_scales[name] = gain @ y, 1 + own[:, 0] - (gain * cross).sum(1)
    moments = {}
    for name, (mean, variance) in given_scales.items():
        overall = np.average(mean, weights=weight)
        moments[name] = overall, np.average((mean - overall) ** 2 + variance, weights=weight)
    return moments


def fit(model, step=None, draws=1000, tune=500, seed=1, **options):
    return pm.sample(draws, tune=tune, step=step, model=model, random_seed=seed, **QUIET | options)


def posterior_of(idata):
    return get_group(idata, "posterior")


def stats_of(idata):
    return get_group(idata, "sample_stats")
