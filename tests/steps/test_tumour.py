"""The nonlinear tumour model: reference posteriors, and simulation-based calibration."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_sdemem as sd
from examples.benchmarks.measuring import REAL, SIMULATED, load
from examples.tumour_growth import build_model, growth
from tests.models import SHARED, fit, needs_shared, panel_of, posterior_of

SLOW = pytest.mark.slow


@needs_shared
@pytest.mark.parametrize(
    "step", [sd.CWPM, *(pytest.param(s, marks=SLOW) for s in (sd.IAPM, sd.MPM))]
)
@pytest.mark.parametrize(("name", "key"), [(REAL, "real"), (SIMULATED, "sim_10_24")])
def test_the_default_step_matches_the_reference(step, name, key):
    reference = json.loads((SHARED / "reference" / "tumour_posterior.json").read_text())[key]
    model = build_model(load(name, SHARED / "data"))
    # The real data's posterior has a plateau where a chain seldom goes, but stays long.
    draws = 4000 if name == REAL and step is not sd.IAPM else 1000
    posterior = posterior_of(fit(model, step(model=model), draws, tune=1000, chains=2, cores=2))
    rhat = max(float(each.max()) for each in az.rhat(posterior).data_vars.values())
    ess = min(float(each.min()) for each in az.ess(posterior).data_vars.values())
    miss = max(
        abs(float(posterior[k].median()) - v["median"]) / v["sd"] for k, v in reference.items()
    )
    print(f"{step.name}, {name}: R-hat {rhat:.3f}, ESS {ess:.0f}, medians within {miss:.2f} sd")
    assert rhat <= 1.01
    assert ess >= 400
    assert miss <= 0.15


# The paper's priors make most simulated tumours overflow, so these are narrower. Each is a normal,
# on the log scale for a positive parameter.
PRIORS = {"mu_x0": (3, 0.5), "mu_beta": (-1, 0.4), "rho": (0.9, 0.1)}
SCALES = {
    "sigma_x0": (-0.7, 0.3),
    "sigma_beta": (-1, 0.3),
    "gamma": (-0.5, 0.3),
    "sigma": (-1.3, 0.4),
}
MICE, DAYS, SUBSTEPS, STUDIES, DRAWS = 4, 5, 3, 160, 23


def simulate(rng):
    true = {name: rng.normal(*prior) for name, prior in PRIORS.items()}
    true |= {name: rng.lognormal(*prior) for name, prior in SCALES.items()}
    true["x0"] = rng.normal(true["mu_x0"], true["sigma_x0"], MICE)
    true["log_beta"] = rng.normal(true["mu_beta"], true["sigma_beta"], MICE)
    path = [true["x0"]]
    for _ in range((DAYS - 1) * SUBSTEPS):
        noise = true["gamma"] * np.exp((true["rho"] - 1) * path[-1])
        drift = np.exp(true["log_beta"]) + (true["gamma"] ** 2 - noise**2) / 2
        path.append(rng.normal(path[-1] + drift / SUBSTEPS, noise / np.sqrt(SUBSTEPS)))
    y = rng.normal(np.transpose(path[::SUBSTEPS]), true["sigma"]).ravel()
    rows = {"subject": np.repeat(range(MICE), DAYS), "time": np.tile(range(DAYS), MICE), "y": y}
    return true, panel_of(pd.DataFrame(rows))


def rank_the_truth(step_class, rng):
    true, panel = simulate(rng)
    with pm.Model() as model:
        v = {name: pm.Normal(name, *prior) for name, prior in PRIORS.items()}
        v |= {name: pm.LogNormal(name, *prior) for name, prior in SCALES.items()}
        x0 = pm.Normal("x0", v["mu_x0"], v["sigma_x0"], shape=MICE)
        beta = pm.math.exp(pm.Normal("log_beta", v["mu_beta"], v["sigma_beta"], shape=MICE))
        params = {"beta": beta, "gamma": v["gamma"], "rho": v["rho"]}
        sd.SDEMEMLikelihood(
            "y", sde=growth, data=panel, x0=x0, params=params, sigma=v["sigma"], substeps=SUBSTEPS
        )
    point = {name: np.array(prior[0], float) for name, prior in PRIORS.items()}
    point |= {f"{name}_log__": np.array(prior[0], float) for name, prior in SCALES.items()}
    point |= {"x0": np.full(MICE, 3.0), "log_beta": np.full(MICE, -1.0)}
    step = step_class(
        model=model, proposal="mdb", particles=2, sweeps=20, rng=rng, initial_point=point
    )
    ranks = dict.fromkeys(true, 0)
    for iteration in range(-30, DRAWS):
        step.tune = iteration < 0
        point, _ = step.step(point)
        for name in true if iteration >= 0 else ():
            value = np.exp(point[f"{name}_log__"]) if name in SCALES else point[name]
            ranks[name] += int(np.ravel(value < true[name])[0])
    return ranks


@SLOW
@pytest.mark.parametrize("step", [sd.IAPM, sd.CWPM, sd.MPM])
def test_simulation_based_calibration(step):
    ranks = pd.DataFrame(
        [rank_the_truth(step, rng) for rng in np.random.default_rng(0).spawn(STUDIES)]
    )
    p_values = ranks.apply(lambda each: stats.chisquare(np.bincount(each // 3, minlength=8)).pvalue)
    print(step.name, p_values.round(3).to_dict())
    assert p_values.min() > 0.01 / len(p_values)
