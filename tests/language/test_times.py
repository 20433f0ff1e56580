"""Start times and accumulators."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_sdemem as sd
from pymc_sdemem.filters.factory import make_filter
from pymc_sdemem.filters.filtering import run_afresh
from pymc_sdemem.filters.problem import Settings
from tests.oracles import assert_mean, assert_unbiased
from tests.walks import TIMES, VALUES, constant_draws, walk, walk_frame, walk_panel


def late_frame(**columns):
    return walk_frame().assign(**columns).drop(index=4)


def test_a_late_first_measurement_is_warned_of():
    with pm.Model(), pytest.warns(UserWarning, match=r"'a'.*`t0=0`"):
        walk(1.0, walk_panel(late_frame()))


@pytest.mark.parametrize(
    ("frame", "roles", "t0"),
    [
        (late_frame(), {}, "first"),
        (late_frame(), {}, 0.0),
        (late_frame(amount=[0.0, 1, 0, 0] * 3), {"dose": "amount"}, None),
        (late_frame().drop(index=[8, 9]), {}, None),
    ],
)
def test_a_start_that_is_meant_is_not(frame, roles, t0):
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert walk(1.0, walk_panel(frame, **roles), t0=t0).name == "y"


def test_max_step_needs_a_fixed_start():
    with pm.Model(), pytest.raises(ValueError, match="fixed `t0`"):
        walk(1.0, t0=pm.Normal("t0"), substeps="auto", max_step=0.1)


def test_each_subject_of_a_nonlinear_model_starts_at_its_own_time():
    """The log of a geometric Brownian motion is a plain one."""
    onsets = np.array([-0.5, 1.0, 0.3])
    ages = np.maximum(TIMES - onsets[:, None], 0)
    with pm.Model():
        variable = sd.SDEMEMLikelihood(
            "y",
            sde=lambda x: (1.045 * x, 0.3 * x),
            observe=lambda x: pm.Normal.dist(pm.math.log(x), 1.0),
            data=walk_panel(),
            x0=pm.LogNormal.dist(0, 0.2),
            t0=pm.Normal("t0", shape=3),
        )
        problem = variable.owner.op.cohort.problem
        filter = make_filter(problem, Settings("guided", 8, replicates=2000))
        found = run_afresh(filter, np.array([onsets, 0 * onsets]), np.random.default_rng(1))
        states = sd.predict(constant_draws(1000, t0=onsets), progressbar=False, random_seed=1)["x"]
    exact = [
        stats.multivariate_normal(age, 0.04 + 0.09 * np.minimum.outer(age, age) + np.eye(4)).logpdf(
            y
        )
        for age, y in zip(ages, VALUES, strict=True)
    ]
    assert_unbiased(found, exact)
    assert_mean(np.log(states.values[0]), ages.ravel())


def test_an_accumulator_runs_on_through_doses_covariates_and_missing_values():
    frame = pd.DataFrame({"id": 1, "t": [0, 1, 2, 3, 3, 3, 5], "rate": [1, 1, 3, 3, 3, 1, 1]})
    frame["y"], frame["amount"] = [0, np.nan, np.nan, 7.2, 6.9, np.nan, 3.1], [0, 2, 0, 0, 0, 1, 0]
    panel = sd.Panel(frame, "id", "t", "y", covariates="rate", dose="amount")
    with pm.Model():
        sd.SDEMEMLikelihood(
            "y", sde=lambda rate: (rate, 0.3), data=panel, x0=0.0, sigma=0.2, accumulators=[0]
        )
        found = sd.estimate_loglik({}, proposal="guided", particles=1).item()
    covariance = 0.09 * np.array([[0, 0, 0, 0], [0, 3, 3, 0], [0, 3, 3, 0], [0, 0, 0, 2]])
    law = stats.multivariate_normal([0, 7, 7, 3], covariance + 0.04 * np.eye(4))
    assert found == pytest.approx(law.logpdf(frame["y"].dropna()))


@pytest.mark.parametrize("accumulators", [[1], ["x"], [0.0], [True]])
def test_an_accumulator_must_be_a_state(accumulators):
    with pm.Model(), pytest.raises(ValueError, match="`accumulators` must list"):
        walk(1.0, accumulators=accumulators)
