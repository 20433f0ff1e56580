"""Vectors and matrices as parameters."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_sdemem as sd
from tests.oracles import assert_mean
from tests.walks import (
    COVARIANCE,
    TIMES,
    VALUES,
    constant_draws,
    walk,
    walk_frame,
    walk_loglik,
    walk_panel,
)

TABLE = pd.DataFrame([[0.7, 0.2], [1.5, 1.0], [1.2, 0.1], [9.0, 4.0]], index=list("abcz"))
COORDS = {"subject": list("cab"), "pair": ["first", "second"], "mouse": list("abc")}


def difference(rate):
    return rate[0] - rate[1], 0.3


def exact_filter(point=None):
    return sd.estimate_loglik(point or {}, proposal="guided", particles=1).values.ravel()


def is_compiled(variable):
    return not any(each.callbacks() for each in variable.owner.op.cohort.trace.dynamics.programs)


@pytest.mark.parametrize(
    "value",
    [
        lambda: TABLE.loc[list("cab")].to_numpy(),
        lambda: TABLE,
        lambda: {label: row.to_numpy() for label, row in TABLE.iterrows()},
        lambda: {label: row[:: -1 if label == "b" else 1] for label, row in TABLE.iterrows()},
        lambda: TABLE.T,
        lambda: xr.DataArray(TABLE, dims=["subject", "pair"]).T,
        lambda: pm.Data("table", TABLE[:3].to_numpy(), dims=("mouse", "pair")),
        lambda: pm.Data("table", TABLE[:3].to_numpy().T, dims=("pair", "mouse")),
    ],
)
def test_rows_are_matched_to_subjects(value):
    with pm.Model(coords=COORDS):
        walk(value(), sde=difference)
        np.testing.assert_allclose(exact_filter(), walk_loglik([1.1, 0.5, 0.5]))


@pytest.mark.parametrize("row", [np.array, lambda row: row.set_axis(COORDS["pair"])[::-1]])
def test_a_point_may_be_a_dict_of_rows(row):
    with pm.Model(coords=COORDS):
        walk(pm.Normal("rates", dims=("mouse", "pair")), sde=difference)
        point = {"rates": {label: row(TABLE.loc[label]) for label in "bca"}}
        np.testing.assert_allclose(exact_filter(point), walk_loglik([1.1, 0.5, 0.5]))


def test_a_shared_matrix_may_have_as_many_rows_as_there_are_subjects():
    with pm.Model(coords=COORDS | {"row": list("pqr"), "column": list("pqr")}):
        matrix = sd.Shared(pm.Normal("matrix", dims=("row", "column")))
        walk(matrix, sde=lambda rate: (rate[0, 1], 0.3))
        found = exact_filter({"matrix": np.arange(9.0).reshape(3, 3)})
    np.testing.assert_allclose(found, walk_loglik([1.0] * 3))


@pytest.mark.parametrize("role", ["rate", "t0"])
def test_a_parameter_may_not_be_an_unnamed_distribution(role):
    with pm.Model(), pytest.raises(ValueError, match=f"{role}.* has no name"):
        walk(**{"rate": 1.0, role: pm.Normal.dist() - 1})


def test_correlated_columns_in_separate_rows_are_warned_of():
    frame = pd.DataFrame({"id": "a", "t": [0, 1, 1], "u": [0, 1, None], "v": [0, None, 1]})
    with pm.Model(), pytest.warns(UserWarning, match="'a' .* separate rows at time 1"):
        panel = sd.Panel(frame, "id", "t", ["u", "v"])
        walk(1.0, panel, sigma=None, observe=lambda x: pm.MvNormal.dist([x, x], np.eye(2) + 1))


def test_a_held_out_subject_keeps_its_row():
    design = sd.Panel(pd.DataFrame({"id": "z", "t": [0.0, 1.0]}), "id", "t")
    with pm.Model():
        walk(TABLE, sde=difference)
        states = sd.predict(constant_draws(200), design, progressbar=False, random_seed=1)["x"]
    assert_mean(states.values[0, :, 1], 5.0)


@pytest.mark.parametrize(
    ("value", "error", "message"),
    [
        (lambda: np.ones(2), ValueError, r"params\['rate'\] has the shape \(2,\).*sd.Shared"),
        (lambda: np.ones((2, 3)), ValueError, "3 subjects on its first axis"),
        (lambda: np.ones(3), TypeError, "each parameter is a scalar.*sd.Shared"),
        (lambda: sd.Shared([1.0]), (TypeError, IndexError), r"'rate' has the shape \(1,\)"),
        (lambda: sd.Shared([1.0, np.nan]), ValueError, "missing value"),
        (lambda: TABLE[1:], ValueError, "no value for subject 'a'"),
        (lambda: pm.Normal("rate", dims="pair"), ValueError, "'pair'.*sd.Shared"),
    ],
)
def test_a_shape_that_does_not_fit_is_explained(value, error, message):
    with pm.Model(coords=COORDS), pytest.raises(error, match=message):
        walk(value(), sde=difference)


def by_occasion(rate, k):
    return rate[k.astype("int64")], 0.3


def test_an_effect_for_each_of_many_occasions_is_looked_up():
    occasions, rates = np.tile([5, 0, 3, 9], 3), np.random.default_rng(0).uniform(size=(3, 6))
    with pm.Model():
        panel = walk_panel(walk_frame().assign(k=occasions), covariates="k")
        assert is_compiled(walk(rates, panel, sde=by_occasion))
        means = np.c_[np.zeros(3), rates[:, [5, 0, 3]].cumsum(1)]
        exact = stats.multivariate_normal(None, COVARIANCE).logpdf(VALUES - means)
        np.testing.assert_allclose(exact_filter(), exact)


def test_an_occasion_beyond_the_table_is_named():
    panel = walk_panel(walk_frame().assign(k=[0] * 5 + [2] * 7), covariates="k")
    with pm.Model(), pytest.raises(ValueError, match=r"entry 2 of an array of 2.*'a' at time 1"):
        walk(np.ones((3, 2)), panel, sde=by_occasion)


def test_a_forcing_function_in_data_is_compiled_and_can_change():
    knots, heights = np.array([3.0, 0.0, 0.7, 1.0, 2.2, 2.5]), np.array([2.0, 0, 1, 0.5, 3, 1])
    with pm.Model():
        table = pm.Data("table", [np.arange(6.0), np.zeros(6)])
        assert is_compiled(
            walk(sd.Shared(table), sde=lambda t, rate: (pt.interp(t, rate[0], rate[1]), 0.3))
        )
        pm.set_data({"table": [knots, heights]})
        rises = np.interp(np.arange(6) / 2, np.sort(knots), heights[np.argsort(knots)]) / 2
        exact = stats.multivariate_normal(np.r_[0, rises.cumsum()[1::2]], COVARIANCE).logpdf(VALUES)
        np.testing.assert_allclose(exact_filter(), exact)


def test_cutpoints_are_compiled_and_simulated():
    answers, cuts = np.array([[0, 1, 1, 3], [0, 0, 2, 2], [1, 3, 2, 3]]), np.array([0.5, 1.2, 2.0])
    below = np.c_[np.zeros(4), stats.logistic.cdf(cuts - TIMES[:, None]), np.ones(4)]
    with pm.Model():
        variable = sd.SDEMEMLikelihood(
            "y",
            sde=lambda: (1.0, 0.0),
            observe=lambda x, cuts: pm.OrderedLogistic.dist(x, cuts),
            data=walk_panel(walk_frame().assign(y=answers.ravel())),
            x0=0.0,
            params={"cuts": sd.Shared(pm.Data("cuts", cuts))},
        )
        assert is_compiled(variable)
        np.testing.assert_allclose(exact_filter(), np.log(np.diff(below)[range(4), answers]).sum(1))
        assert_mean(pm.draw(variable, 500, random_seed=1)[:, :4] <= 1, below[:, 2])


def two_columns(noise, observe=None, censored=None, **params):
    frame = walk_frame().assign(z=VALUES[::-1].ravel(), flag=[1] + [0] * 11)
    return sd.SDEMEMLikelihood(
        "y",
        sde=lambda **given: ([1.0, 1.0], noise(**given)),
        observe=observe or (lambda x: pm.Normal.dist(x, 0.2)),
        data=sd.Panel(frame, "id", "t", ["y", "z"], censored=censored),
        x0=[0.0, 0.0],
        params=params,
    )


def test_a_matrix_that_is_no_covariance_has_no_likelihood():
    with pm.Model():
        two_columns(lambda c, **_: sd.Covariance([[0.09, c], [c, 0.09]]), c=pm.Normal("c"))
        apart = np.add(walk_loglik([1] * 3), walk_loglik([1] * 3, VALUES[::-1]))
        np.testing.assert_allclose(exact_filter({"c": 0.0}), apart)
        assert np.isfinite(exact_filter({"c": -0.09})).all()
        assert (exact_filter({"c": 0.0901}) == -np.inf).all()


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (np.ones((2, 1)), {}, r"covariance of shape \(2, 1\)"),
        ([[1, 0], [0.5, 1]], {}, "symmetric"),
        (np.eye(2), {"observe": lambda: pm.MvNormal.dist(np.zeros(3), np.eye(3))}, "3 distrib"),
        (
            np.eye(2),
            {"observe": lambda x: pm.MvNormal.dist(x, np.eye(2)), "censored": ["flag", None]},
            "'y' has censored values",
        ),
    ],
)
def test_a_wrong_covariance_or_joint_distribution_is_refused(matrix, options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        two_columns(lambda **_: sd.Covariance(matrix), **options)
