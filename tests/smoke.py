"""A short tour of the package, which needs nothing but the package: ``python tests/smoke.py``.

It is for trying an installation, such as another release of PyMC or another processor.
"""

import platform
import tempfile
from importlib.metadata import version

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pymc_sdemem as sd

TIMES = np.array([0.5, 1.0, 2.0, 3.0])
OBSERVED = np.array([[0.1, 0.9, 1.4, 2.6], [0.4, -0.3, 0.2, 0.9], [1.0, 1.1, 2.9, 3.7]])
GAMMA, SIGMA, TAU = 0.5, 0.3, 0.7
#: Of a Brownian motion with drift, seen through noise. Euler's scheme is exact for it.
COVARIANCE = GAMMA**2 * np.minimum.outer(TIMES, TIMES) + SIGMA**2 * np.eye(len(TIMES))
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}


def build():
    frame = pd.DataFrame({"id": np.repeat(list("abc"), 4), "t": [*TIMES] * 3, "y": OBSERVED.flat})
    panel = sd.Panel(frame, subject="id", time="t", observed="y")
    with pm.Model(coords=panel.coords) as model:
        params = {"rate": pm.Normal("rate", pm.Normal("mu"), TAU, dims="subject")}
        sd.SDEMEMLikelihood(
            "y", sde=lambda rate: (rate, GAMMA), data=panel, x0=0, t0=0, params=params, sigma=SIGMA
        )
    return model


def check_the_likelihood(model):
    rates = np.array([0.8, 0.2, 1.1])
    exact = stats.multivariate_normal(cov=COVARIANCE).logpdf(OBSERVED - np.outer(rates, TIMES))
    estimate = sd.estimate_loglik({"rate": rates}, proposal="guided", model=model)
    np.testing.assert_allclose(estimate.values.ravel(), exact, atol=1e-9)
    total = model.compile_logp(model["y"])({"mu": 0.0, "rate": rates})
    np.testing.assert_allclose(total, exact.sum(), atol=1e-9)


def check_the_posterior(idata):
    """Compare the mean of `mu` with the exact one, in standard errors by batch means."""
    gain = np.linalg.solve(COVARIANCE + TAU**2 * np.outer(TIMES, TIMES), TIMES)
    exact = (OBSERVED @ gain).sum() / (1 + len(OBSERVED) * TIMES @ gain)
    batches = idata.posterior["mu"].values.reshape(20, -1).mean(axis=1)
    assert abs(batches.mean() - exact) < 5 * stats.sem(batches) < 0.25, (batches, exact)


def check_a_resumed_run(model):
    options = {"step": sd.CWPM(model=model), "tune": 30, "chains": 2, "model": model} | QUIET
    whole = pm.sample(20, cores=1, **options)
    with tempfile.TemporaryDirectory() as folder:
        sd.sample(5, checkpoint=folder, cores=2, **options)
        resumed = sd.sample(20, checkpoint=folder, cores=1, **options)
    np.testing.assert_array_equal(resumed.posterior["rate"], whole.posterior["rate"])
    return resumed


def check_the_analyses(model, idata):
    with model:
        results = [
            pm.sample_prior_predictive(5).prior_predictive["y"],
            pm.sample_posterior_predictive(idata, progressbar=False).posterior_predictive["y"],
            sd.compute_log_likelihood(idata, progressbar=False).log_likelihood["y"],
            sd.sample_paths(idata, draws=4),
            sd.predict(idata, draws=4)["observed"],
        ]
    assert all(each.size and np.isfinite(each).all() for each in results)


def main():
    model = build()
    check_the_likelihood(model)
    check_the_posterior(pm.sample(500, tune=200, chains=2, cores=1, model=model, **QUIET))
    check_the_analyses(model, check_a_resumed_run(model))
    packages = ", ".join(f"{name} {version(name)}" for name in ("pymc", "pytensor", "numba"))
    print(f"Passed on {platform.machine()}, Python {platform.python_version()}, {packages}")


if __name__ == "__main__":
    main()
