"""The samplers that must resume exactly, and how to run and compare them."""

import functools
import json

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

import pymc_sdemem as sd
from pymc_sdemem.compat import get_group
from pymc_sdemem.runs import sample
from tests.models import STEPS, toy_model
from tests.runs.walk import Walk

CLOCKS = ["perf_counter_diff", "perf_counter_start", "process_time_diff"]
OPTIONS = {
    "tune": 30,
    "chains": 2,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
    "compute_convergence_checks": False,
    "discard_tuned_samples": False,
}


def interpreted():
    """Skip compilation, which would take longer than these tests' sampling."""
    return pytensor.config.change_flags(mode="FAST_COMPILE")


def small_model(observed=(0.5, 1.5, -1.0), prior_scale=1.0, slope=1.0, name="effect"):
    with pm.Model(coords={"subject": ["a", "b", "c"]}) as model:
        effect = pm.Normal(name, 0, prior_scale, dims="subject")
        sigma = pm.HalfNormal("sigma")
        pm.Deterministic("total", effect.sum())
        pm.Normal("y", slope * effect, sigma, observed=np.array(observed), dims="subject")
    return model


@interpreted()
def walk():
    model = small_model()
    return model, Walk(model=model)


@interpreted()
def compound():
    with small_model() as model:
        shift, drift = pm.Normal("shift", shape=2), pm.Normal("drift")
        count, flags = pm.Poisson("count", 3), pm.Bernoulli("flags", 0.4, shape=3)
        return model, [
            pm.NUTS([model["effect"]], max_treedepth=2, early_max_treedepth=2, Emax=0.5),
            pm.Slice([model["sigma"]]),
            pm.Metropolis([shift, count], tune_interval=7),
            pm.BinaryGibbsMetropolis([flags]),
            Walk([drift]),
        ]


def particle(step):
    """Warm-up searches, tunes the particles and learns within `OPTIONS`' 30 iterations."""
    model, options = toy_model(), {"correlation": 0.9} if step is sd.PMMH else {}
    return model, step(model=model, proposal="euler", sweeps=8, **options)


@interpreted()
def beside_nuts():
    with toy_model() as model:
        own = sd.CWPM([model["level"], model["gamma"], model["sigma"]], sweeps=8)
        return model, [
            own,
            pm.NUTS([model["mu"], model["tau"]], max_treedepth=2, early_max_treedepth=2),
        ]


# Each row returns a model and its step.
CASES = {"walk": walk, "compound": compound, "CWPM with NUTS": beside_nuts}
CASES |= {step.__name__: functools.partial(particle, step) for step in STEPS}


@functools.cache
def build(case):
    return CASES[case]()


def run(case="walk", draws=20, **options):
    model, step = build(case)
    return sample(draws, **{"model": model, "step": step} | OPTIONS | options)


@functools.cache
def uninterrupted(case="walk"):
    return run(case)


def assert_same_draws(actual, expected):
    for group in ["posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats"]:
        xr.testing.assert_equal(
            get_group(actual, group).drop_vars(CLOCKS, errors="ignore"),
            get_group(expected, group).drop_vars(CLOCKS, errors="ignore"),
        )


def count_saves(folder):
    try:
        return json.loads((folder / "manifest.json").read_text())["saves"]
    except FileNotFoundError:
        return 0


def snapshot(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}
