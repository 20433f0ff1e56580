"""Posteriors that hold one point over and over, for which the answers are known exactly."""

import numpy as np
import xarray as xr

POINT = {"mu": 0.4, "tau": 0.5, "gamma": 0.7, "sigma": 0.3, "level": np.array([0.2, 1.0, -0.5])}


def repeated(draws, point=POINT):
    variables = {
        name: (
            ("chain", "draw", "subject")[: 2 + np.ndim(value)],
            np.tile(value, (1, draws, 1)[: 2 + np.ndim(value)]),
        )
        for name, value in point.items()
    }
    return xr.DataTree.from_dict(
        {"posterior": xr.Dataset(variables, {"chain": [0], "draw": range(draws)})}
    )
