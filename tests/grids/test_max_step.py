"""`max_step` gives each interval its own number of Euler steps."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_sdemem as sd
from tests.filters.test_unbiased import PROPOSALS, estimate
from tests.models import panel_of
from tests.oracles import (
    assert_mean,
    assert_unbiased,
    euler_moments,
    gaussian_loglik,
    gaussian_smoother,
)

#: Subjects whose intervals differ, with the times of their Euler steps of at most 0.3.
TIMES = {"a": [0, 0.1, 1.0, 1.0, 1.4], "b": [0.2, 1.7, 1.8], "c": [0.0, 0.6]}
STEPS = {
    "a": [0, 0.1, 0.4, 0.7, 1.0, 1.0, 1.2, 1.4],
    "b": [0.2, 0.5, 0.8, 1.1, 1.4, 1.7, 1.8],
    "c": [0, 0.3, 0.6],
}


def model_of(**steps):
    rows = [(label, time, np.cos(time)) for label, times in TIMES.items() for time in times]
    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda x, t: (pm.math.sin(2 * t) - 0.9 * x, 0.7),
            data=panel_of(pd.DataFrame(rows, columns=["subject", "time", "y"])),
            x0=1.0,
            sigma=0.5,
            **steps,
        )
    return model


def oracle(function, label):
    times = np.array(STEPS[label])
    moments = euler_moments(times, 1.0, -0.9, lambda t: np.sin(2 * t), 0.7, 1)
    return function(*moments, np.where(np.isin(times, TIMES[label]), np.cos(times), np.nan), 1, 0.5)


@pytest.mark.parametrize("proposal", PROPOSALS)
def test_the_likelihood_is_that_of_the_fewest_steps(proposal):
    exact = [oracle(gaussian_loglik, label) for label in TIMES]
    assert_unbiased(estimate(model_of(max_step=0.3), proposal), exact)


def test_paths_pass_through_each_step():
    draws = xr.Dataset(coords={"chain": [0], "draw": range(1500)})
    options = {"model": model_of(max_step=0.3), "progressbar": False, "random_seed": 1}
    paths = sd.sample_paths(draws, STEPS["a"], **options).sel(subject="a").values[0]
    mean, covariance = oracle(gaussian_smoother, "a")
    assert_mean(paths, mean)
    assert_mean((paths - mean) ** 2, np.diag(covariance))


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ({"max_step": 1e-5}, "150,000 steps for subject 'b' from time 0.2 to 1.7"),
        ({"max_step": 0}, "`max_step` must be a positive number"),
        ({"max_step": np.nan}, "`max_step` must be a positive number"),
        ({"max_step": 0.1, "substeps": 3}, "at most one of"),
        ({"substeps": "many"}, "`substeps` must be"),
    ],
)
def test_bad_steps_are_refused(steps, message):
    with pytest.raises(ValueError, match=message):
        model_of(**steps)
