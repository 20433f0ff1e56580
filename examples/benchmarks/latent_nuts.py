"""A baseline: stock PyMC with every Euler step latent, sampled by nutpie.

The "centred" form is what a user would write, and "bridge" is an expert's reparameterisation.
"""

import time

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from examples.benchmarks.measuring import Fit
from examples.tumour_growth import growth

STEPS = 10
FRACTION = np.arange(1, STEPS) / STEPS


def intervals(subjects, times):
    """Return the rows that start a subject, the other rows, and the Euler step up to each."""
    codes = pd.factorize(subjects)[0]
    later = np.flatnonzero(np.r_[False, codes[1:] == codes[:-1]])
    step = np.diff(np.asarray(times, float))[later - 1, None] / STEPS
    return np.setdiff1d(np.arange(len(codes)), later), later, codes[later], step


def add_euler_steps(form, x, y, later, step, sde):
    """Add the states between observations, and the density of the Euler chain."""
    before, after = x[later - 1, None], x[later, None]
    if form == "centred":
        line = y[later - 1, None] + (y[later] - y[later - 1])[:, None] * FRACTION
        inner = pm.Flat("inner", shape=line.shape, initval=line)
    else:
        bridge = STEPS * (np.minimum.outer(FRACTION, FRACTION) - np.outer(FRACTION, FRACTION))
        scale = sde((y[later - 1] + y[later])[:, None] / 2)[1] * np.sqrt(step)
        normals = pm.Flat("z", shape=(len(later), STEPS - 1))
        inner = (
            before + (after - before) * FRACTION + scale * (normals @ np.linalg.cholesky(bridge).T)
        )
        pm.Potential("jacobian", (STEPS - 1) * pt.log(scale).sum())
    path = pt.concatenate([before, inner, after], axis=1)
    drift, noise = sde(path[:, :-1])
    chain = pm.Normal.dist(path[:, :-1] + drift * step, noise * np.sqrt(step))
    pm.Potential("euler", pm.logp(chain, path[:, 1:]))


def tumour_model(frame, form, has_small_error):
    y = frame["log_volume"].to_numpy()
    first, later, subject, step = intervals(frame["mouse"], frame["time"])
    with pm.Model() as model:
        gamma, sigma = pm.HalfNormal("gamma", 5, initval=1), pm.HalfNormal("sigma", 5, initval=0.3)
        rho = pm.Normal("rho", 1, 0.5)
        mu_x0, sigma_x0 = pm.Normal("mu_x0", 3, 4), pm.HalfNormal("sigma_x0", 5)
        mu_beta, sigma_beta = pm.Normal("mu_beta", 0, 4), pm.HalfNormal("sigma_beta", 5)
        beta = pt.exp(pm.Normal("log_beta", mu_beta, sigma_beta, shape=len(first)))[subject, None]
        if form == "bridge" and has_small_error:
            x = y + sigma * pm.Normal("error", shape=len(y))
        else:
            x = pm.Flat("x", shape=len(y), initval=y)
            pm.Normal("y", x, sigma, observed=y)
        pm.Potential("x0", pm.logp(pm.Normal.dist(mu_x0, sigma_x0), x[first]))
        add_euler_steps(form, x, y, later, step, lambda x: growth(x, beta, gamma, rho))
    return model


def timed_fits(model, names, seeds, draws):
    """Compile once; then time warm-up and the draws of two chains on two cores for each seed."""
    start, rng = model.initial_point(), np.random.default_rng(0)
    for rv in model.free_RVs:  # nutpie refuses a start with any zero gradient
        if rv.name in start:
            model.set_initval(rv, start[rv.name] + rng.normal(0, 0.01, start[rv.name].shape))
    compiled = nutpie.compile_pymc_model(model, jitter_rvs=set(), var_names=list(names))
    for seed in seeds:
        began = time.perf_counter()
        idata = nutpie.sample(
            compiled, draws=draws, tune=1000, chains=2, cores=2, seed=seed, progress_bar=False
        )
        yield Fit(idata, time.perf_counter() - began, tuple(names))
