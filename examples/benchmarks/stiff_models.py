"""Models whose time steps are hard to choose, for the benchmark of those."""

import numpy as np
import pandas as pd
import pymc as pm
from pymc.math import log, maximum, sqrt

import pymc_sdemem as sd
from examples.benchmarks.zoo_models import effect


def _simulated(build, times, truth, dose=0.0):
    """Give a model of 8 subjects data from a fine Euler chain."""
    frame = pd.DataFrame({"id": np.repeat(range(8), len(times)), "t": times * 8, "y": 1.0})
    frame["dose"] = dose * (frame["t"] == 0)
    source = pm.do(build(sd.Panel(frame, "id", "t", "y", dose="dose"), max_step=1e-3), truth)
    frame["y"] = pm.draw(source["y"], random_seed=1)
    return build(sd.Panel(frame, "id", "t", "y", dose="dose"))


def saturable():
    """Fast absorption, and elimination that is saturated until the drug is almost gone."""

    def sde(x, ka, vmax, km, g):
        level = maximum(x[1], 0)
        return [-ka * x[0], ka * x[0] - vmax * level / (km + level)], [0.0, g * level]

    def build(panel, **steps):
        with pm.Model(coords=panel.coords) as model:
            params = {"ka": pm.LogNormal("ka", 1), "vmax": effect("vmax", 2)}
            params |= {"km": pm.LogNormal("km", 2), "g": pm.HalfNormal("g", 0.2)}
            params["s"] = pm.HalfNormal("s", 3)
            sd.SDEMEMLikelihood(
                "y",
                sde=sde,
                observe=lambda x, s: pm.Normal.dist(x[1], s),
                data=panel,
                x0=[0.0, 0.0],
                params=params,
                **steps,
            )
        return model

    truth = {"ka": 5.0, "mu_vmax": 2.0, "tau_vmax": 0.3, "km": 10.0, "g": 0.05, "s": 1.5}
    return _simulated(build, [0, 0.2, 0.5, 1, 3, 8, 14, 24, 48], truth, dose=100.0)


def logistic():
    """Cells that reach their capacity a hundred times faster than the longest gap."""

    def sde(x, rate, capacity, g):
        return rate * x * (1 - x / capacity), g * sqrt(maximum(x, 0))

    def build(panel, **steps):
        with pm.Model(coords=panel.coords) as model:
            params = {"rate": pm.LogNormal("rate", 1), "capacity": effect("capacity", log(100))}
            params |= {"g": pm.HalfNormal("g", 2)}
            sigma = pm.HalfNormal("sigma", 5)
            sd.SDEMEMLikelihood(
                "y", sde=sde, data=panel, x0=10.0, params=params, sigma=sigma, **steps
            )
        return model

    truth = {"rate": 5.0, "mu_capacity": 4.6, "tau_capacity": 0.2, "g": 1.0, "sigma": 2.0}
    return _simulated(build, [0, 0.2, 0.5, 0.6, 1, 1.1, 5, 10, 30], truth)
