"""Brownian motions with a drift for each subject, whose likelihood is known exactly."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import pymc_sdemem as sd

TIMES = np.arange(4.0)
VALUES = np.array([[0.1, 1.2, 1.9, 3.2], [-0.1, 0.4, 1.1, 1.4], [0.0, 2.1, 3.8, 6.1]])
COVARIANCE = 0.09 * np.minimum.outer(TIMES, TIMES) + 0.04 * np.eye(4)


def walk_frame(subjects="cab", **per_subject):
    columns = {name: np.repeat(values, 4) for name, values in per_subject.items()}
    frame = pd.DataFrame({"id": np.repeat(list(subjects), 4), "t": np.tile(TIMES, 3)})
    return frame.assign(y=VALUES.ravel(), **columns)


def walk_panel(frame=None, **roles):
    return sd.Panel(walk_frame() if frame is None else frame, "id", "t", "y", **roles)


def walk(rate, panel=None, name="y", **changes):
    arguments = {"sde": lambda rate: (rate, 0.3), "x0": 0.0, "sigma": 0.2, "substeps": 2}
    panel = walk_panel() if panel is None else panel
    return sd.SDEMEMLikelihood(name, data=panel, params={"rate": rate}, **arguments | changes)


def walk_loglik(rates, values=VALUES, spread=0.0):
    """Each subject's log-likelihood, with a normal spread of its rate integrated out."""
    covariance = COVARIANCE + spread**2 * np.outer(TIMES, TIMES)
    return [
        stats.multivariate_normal.logpdf(y[seen], rate * TIMES[seen], covariance[seen][:, seen])
        for y, rate, seen in zip(values, rates, ~np.isnan(values), strict=True)
    ]


def constant_draws(count, **point):
    """A posterior that holds one point over and over."""
    variables = {
        name: xr.DataArray(value, dims=[f"{name}_{i}" for i in range(np.ndim(value))])
        for name, value in point.items()
    }
    return xr.Dataset(variables).expand_dims(chain=[0], draw=range(count))
