"""Models whose time steps are hard to choose, for the benchmark of those."""

import numpy as np
import pandas as pd
import pymc as pm
from pymc.math import exp, log, maximum, sqrt

import pymc_sdemem as sd


def effect(name, centre):
    mu, tau = pm.Normal(f"mu_{name}", centre), pm.HalfNormal(f"tau_{name}", 0.5)
    return exp(pm.Normal(f"log_{name}", mu, tau, dims="subject"))


def warfarin(path, **steps):
    """Absorption, elimination and the turnover of clotting activity, on O'Reilly's study."""
    frame = pd.read_csv(path)
    for name in "cp", "pca":
        frame[name] = frame["dv"].where((frame["evid"] == 0) & (frame["dvid"] == name))
    panel = sd.Panel(frame, "id", "time", ["cp", "pca"], dose="amt")

    def sde(x, ka, cl, v, base, kout, ic50, g):
        free = ic50 * v / (ic50 * v + maximum(x[1], 0))
        drift = [-ka * x[0], ka * x[0] - cl / v * x[1], kout * (base * free - x[2])]
        return drift, [0.0, g * x[1], 0.0]

    def observe(x, v, s_cp, s_pca):
        return [pm.Normal.dist(x[1] / v, s_cp), pm.Normal.dist(x[2], s_pca)]

    with pm.Model(coords=panel.coords) as model:
        centres = {"ka": 0, "cl": -2, "v": 2, "base": 4.5, "kout": -3, "ic50": 0}
        params = {name: effect(name, centre) for name, centre in centres.items()}
        scales = {"g": 0.1, "s_cp": 2, "s_pca": 10}
        params |= {name: pm.HalfNormal(name, scale) for name, scale in scales.items()}
        x0 = [0.0, 0.0, params["base"]]
        sd.SDEMEMLikelihood(
            "y", sde=sde, observe=observe, data=panel, x0=x0, params=params, **steps
        )
    return model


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
