"""Small studies, and exact answers for one-dimensional diffusions."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import linalg, stats

import pymc_sdemem as sd
from tests.models import panel_of

SILENT = {"progressbar": False, "random_seed": 1}


def study(times, values, **arguments):
    """A model that starts at time 0, with a subject for each row of `values`."""
    values = np.atleast_2d(values)
    frame = pd.DataFrame({"subject": np.repeat(range(len(values)), len(times))})
    panel = panel_of(frame.assign(time=np.tile(times, len(values)), y=values.ravel()))
    with pm.Model(coords=panel.coords) as model:
        params = arguments.pop("params", dict)
        params = params() if callable(params) else params
        sd.SDEMEMLikelihood("y", data=panel, t0=0.0, params=params, **arguments)
    return model


def no_draws(count):
    """A posterior of a model that has no free variable."""
    return xr.Dataset(coords={"chain": [0], "draw": range(count)})


def simulated(model, count):
    """States by draw and row, and by component if there are several."""
    return sd.predict(no_draws(count), model=model, **SILENT)["x"].values[0]


class Lattice:
    """A diffusion between two limits, as a birth and death chain on a fine grid."""

    def __init__(self, drift, noise, lower, upper, absorbs=(False, False), size=401):
        self.states = x = np.linspace(lower, upper, size)
        h = x[1] - x[0]
        up, down = (noise(x) ** 2 / 2 / h**2 + side * drift(x) / 2 / h for side in (1, -1))
        up[0], down[-1] = (up[0] + down[0]) * (not absorbs[0]), (up + down)[-1] * (not absorbs[1])
        rates = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
        self.generator = rates - np.diag(rates.sum(1))

    def step(self, time):
        return linalg.expm(time * self.generator).clip(0)

    def start(self, x0):
        return 1.0 * np.isclose(self.states, x0)

    def loglik(self, x0, times, y, sigma):
        mass = self.start(x0)
        for gap, value in zip(np.diff(times, prepend=0), y, strict=True):
            mass = mass @ self.step(gap) * stats.norm.pdf(value, self.states, sigma)
        return np.log(mass.sum())
