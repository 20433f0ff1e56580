"""What is computed from a fit is about the model as it stands."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_sdemem as sd
from tests.oracles import assert_mean, assert_unbiased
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

QUIET = {"progressbar": False, "random_seed": 1}
#: Without noise, the state is the rate times the time since the start.
STILL = {"sde": lambda rate: (rate, 0.0)}
WEIGHTS = [1.0, 0.5, 2.0]


def design_of(subjects, times=(0.0, 1.0), **covariates):
    frame = pd.DataFrame({"id": np.repeat(subjects, len(times)), "t": list(times) * len(subjects)})
    columns = {name: np.repeat(values, len(times)) for name, values in covariates.items()}
    return sd.Panel(frame.assign(**columns), "id", "t", covariates=list(covariates))


def states(draws, design, **options):
    return sd.predict(draws, design, **QUIET | options)["x"].values[0]


def leave_out(draws):
    return sd.compute_log_likelihood(draws, extend_inferencedata=False, **QUIET)


def test_plots_show_replaced_data():
    with pm.Model(coords={"mouse": list("abc")}) as model:
        walk(pm.Normal("rate", dims="mouse"))
    values = VALUES.copy()
    values[1, 2], values[2, 0] = 9.0, np.nan
    draws, options = constant_draws(4, rate=[0.5, 2.0, 1.0]), {"random_seed": 1}
    with pm.observe(model, {"y": values.ravel()}):
        paths, (vpc,) = sd.plot_paths(draws, **options), sd.plot_vpc(draws, **options)
        (health,) = sd.plot_filter_health(draws, proposal="euler", **options)
    np.testing.assert_array_equal(paths[1].lines[1].get_ydata(), values[1])
    np.testing.assert_array_equal(vpc.lines[0].get_ydata(), values[~np.isnan(values)])
    marks = health.collections[0]
    assert marks.get_offsets()[marks.get_array().argmin()].tolist() == [2, 1]
    plt.close("all")


def test_leave_one_out_ignores_held_out_subjects_and_unrelated_variables():
    with pm.Model(coords={"mouse": list("dabc")}):
        rate = pm.Normal("rate", pm.Normal("mu"), 0.5, dims="mouse")
        walk(rate)
        pm.Normal("marker", pm.Normal("level", dims="mouse"), 0.1, observed=[3, -3, 3, 0])
        pm.Normal("downstream", rate.sum())
        draws = constant_draws(300, mu=1.0, rate=[5, 0.5, 2.0, 1.0])
        earlier = xr.Dataset({"marker": ("subject", [0.0, 0.0])}, {"subject": list("da")})
        idata = xr.DataTree.from_dict({"posterior": draws, "log_likelihood": earlier})
        result = sd.compute_log_likelihood(idata, **QUIET)["log_likelihood"]
    assert list(result) == ["marker", "y"]
    assert result["y_subject"].values.tolist() == list("cab")
    assert_unbiased(result["y"].values[0], walk_loglik(np.ones(3), spread=0.5))


def test_a_variable_that_depends_on_the_effects_leaves_with_its_subject():
    marker = np.array([1.2, 0.1, 1.7])
    with pm.Model(coords=walk_panel().coords):
        rate = pm.Normal("rate", pm.Normal("mu"), 0.5, dims="subject")
        walk(rate)
        pm.Normal("marker", rate, 0.3, observed=marker)
        result = leave_out(constant_draws(300, mu=1.0, rate=WEIGHTS))
    loading, covariance = np.r_[TIMES, 1.0], np.pad(COVARIANCE, (0, 1))
    covariance[-1, -1] = 0.09
    exact = stats.multivariate_normal(loading, covariance + 0.25 * np.outer(loading, loading))
    assert list(result) == ["y_marker"]
    assert_unbiased(result["y_marker"].values[0], exact.logpdf(np.c_[VALUES, marker]))


def test_a_variable_that_ties_subjects_stops_leave_one_out_but_not_prediction():
    draws = constant_draws(300, mu=1.0, rate=WEIGHTS)
    with pm.Model(coords=walk_panel().coords):
        rate = pm.Normal("rate", pm.Normal("mu"), 0.5, dims="subject")
        walk(rate, **STILL)
        pm.Normal("pooled", rate.sum(), observed=3.0)
        rates = states(draws, design_of(["new"]))[:, 1]
        with pytest.raises(ValueError, match="'rate' is not independent"):
            leave_out(draws)
    assert_mean(np.c_[rates, (rates - 1) ** 2], [1.0, 0.25])


@pytest.mark.parametrize("pick", [lambda x: x, lambda x: x[:3], lambda x: x[np.array([2, 0, 1])]])
def test_a_held_out_subject_keeps_its_own_data(pick):
    draws = constant_draws(200, rate=[0.5, 2.0, 1.0, -50.0])
    with pm.Model(coords={"mouse": list("abcd")}):
        rate = pm.Normal("rate", pm.Data("w", [0.5, 2.0, 1.0, 10.0]), 0.5, dims="mouse")
        walk(pick(rate), walk_panel(walk_frame(weight=WEIGHTS), covariates="weight"), **STILL)
        rates = states(draws, design_of(["d", "b"], weight=[10.0, 2.0]))[:, 1::2]
        assert_mean(np.c_[rates, (rates[:, 0] - 10) ** 2], [10.0, 2.0, 0.25])
        with pytest.raises(ValueError, match=r"'weight'.*subject 'd'"):
            states(draws, design_of(["d"], weight=2.0))
        pm.Normal("marker", rate, observed=np.zeros(4))
        np.testing.assert_allclose(states(draws, design_of(["d"]))[:, 1], -50)


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_labelled_value_keeps_its_entries_for_other_subjects(kind):
    with pm.Model():
        walk(kind({"d": 10.0, "a": 0.5, "b": 2.0, "c": 1.0, "e": np.nan}), **STILL)
        rates = states(constant_draws(20), design_of(["d", "b", "e"]))[:, 1::2]
    np.testing.assert_allclose(rates[:, :2], [[10, 2]] * 20)
    assert set(rates[:, 2]) == {0.5, 1.0, 2.0}


def test_a_scalar_for_each_subject_does_not_pass_for_shared_parameters():
    draws = constant_draws(2, a=1.0, b=2.0, c=3.0)
    with pm.Model():
        walk({name: pm.Normal(name) for name in "abc"}, **STILL)
        assert states(draws, design_of(["b"]))[0, 1] == 2
        with pytest.raises(ValueError, match="scalar variables of its own"):
            states(draws, design_of(["new"]))
        with pytest.raises(ValueError, match="scalar variables of its own"):
            leave_out(draws)


def test_a_nested_model_knows_its_likelihood_by_the_short_name():
    with pm.Model(), pm.Model("inner"):
        walk(2.0, **STILL)
        assert states(constant_draws(1), design_of(["a"]), var_name="y")[0, 1] == 2


def test_a_covariate_that_enters_by_the_prior_must_agree():
    draws = constant_draws(5, rate=[3.0, 4.0, 5.0])
    panel = walk_panel(walk_frame(weight=WEIGHTS), covariates="weight")
    with pm.Model(coords=panel.coords):
        walk(pm.Normal("rate", WEIGHTS, 1e-6, dims="subject"), panel, **STILL)
        agreeing = design_of(["a", "new", "other"], weight=[0.5, 2.0, 0.5])
        np.testing.assert_allclose(states(draws, agreeing)[:, 1::2], [[4, 2, 0.5]] * 5, atol=1e-4)
        np.testing.assert_allclose(states(draws, design_of(["a"]))[:, 1], 4)
        for design, like, message in [
            (design_of(["new"], weight=10.0), None, "'weight'.*subject 'new'"),
            (design_of(["a"], weight=2.0), None, "'weight'.*subject 'a'"),
            (design_of(["new"], weight=2.0), {"new": "a"}, "'weight'.*subject 'new'"),
            (design_of(["a"], age=2.0), None, "'age' cannot enter"),
        ]:
            with pytest.raises(ValueError, match=message):
                states(draws, design, like=like)


def test_a_covariate_is_compared_with_params_and_data_of_its_name():
    with pm.Model(coords={"mouse": list("abc")}):
        walk(pm.Data("weight", [0.5, 2.0, 1.0], dims="mouse"), **STILL)
        for name in "weight", "rate":
            assert states(constant_draws(1), design_of(["b"], **{name: 2.0}))[0, 1] == 2
            with pytest.raises(ValueError, match=f"'{name}' cannot enter"):
                states(constant_draws(1), design_of(["b"], **{name: 1.0}))


def test_a_covariate_that_the_sde_takes_may_change():
    panel = walk_panel(walk_frame(weight=WEIGHTS), covariates="weight")
    with pm.Model():
        walk(1.0, panel, sde=lambda weight: (weight, 0.0))
        assert states(constant_draws(1), design_of(["a"], weight=10.0))[0, 1] == 10
        with pytest.raises(ValueError, match="lacks the covariate 'weight'"):
            states(constant_draws(1), design_of(["a"]))


def test_a_design_is_put_on_the_studys_clock():
    start, draws = pd.Timestamp("2026-01-01"), constant_draws(1)
    dated = walk_frame().assign(t=lambda frame: start + pd.to_timedelta(frame["t"], "D"))
    hours = pd.DataFrame({"id": "a", "t": [48.0, 54.0, 72.0], "dose": [12, 0, 0], "rate": 1.0})
    hours["rate"] *= hours["dose"] > 0
    elapsed = pd.to_timedelta(hours["t"], "h")
    roles = {"dose": "dose", "rate": "rate", "time_unit": "hours"}
    designs = [
        sd.Panel(hours.assign(t=t), "id", "t", **roles)
        for t in (hours["t"], elapsed, start + elapsed)
    ]
    with pm.Model():
        walk(1.0, walk_panel(dated, time_unit="days"), t0=start, **STILL)
        for design in designs:
            result = sd.predict(draws, design, **QUIET)
            np.testing.assert_allclose(result["time"], [2, 2.25, 3])
            np.testing.assert_allclose(result["x"][0, 0], [2, 2.25 + 6, 3 + 12])
        with pytest.raises(ValueError, match="'years', cannot be converted"):
            states(draws, sd.Panel(hours, "id", "t", time_unit="years"))
    with pm.Model(), pytest.raises(ValueError, match="dates, but the study's are not"):
        walk(1.0, **STILL)
        states(draws, designs[2])


def test_each_subject_of_a_design_starts_at_its_own_t0():
    draws = constant_draws(1)
    with pm.Model():
        walk(1.0, t0=[-1.0, -2.0, -3.0], **STILL)
        np.testing.assert_allclose(states(draws, design_of(list("abc")))[0, ::2], [2, 3, 1])
        assert states(draws, design_of(["new"]), like={"new": "b"})[0, 0] == 3
        with pytest.raises(ValueError, match="no time for 'new'"):
            states(draws, design_of(["new"]))
    with pm.Model():
        walk(1.0, t0={"a": -2, "b": -3, "c": -1, "new": -5}, **STILL)
        assert states(draws, design_of(["new"]))[0, 0] == 5


@pytest.mark.parametrize("form", [lambda weight: weight, lambda weight: np.log(weight / 3)])
def test_a_covariate_cannot_change_in_the_sde_alone_if_the_parameters_hold_it_too(form):
    weights, draws = np.array([1.0, 0.5, 2.0, 7.0]), constant_draws(1)
    frame = pd.DataFrame({"id": list("abcd"), "t": 0.0, "y": 0.0, "weight": weights})
    with pm.Model():
        panel = walk_panel(frame, covariates="weight")
        walk(form(weights), panel, sde=lambda rate, weight: (rate + weight, 0.0))
        assert states(draws, design_of(["new"], weight=7.0))[0, 1] == pytest.approx(7 + form(7))
        heavy = design_of(["new"], weight=10.0)
        assert states(draws, heavy, like={"new": "c"})[0, 1] == pytest.approx(10 + form(2))
        with pytest.raises(ValueError, match=r"'weight'.*the priors or `params` hold"):
            states(draws, heavy)


def test_predict_warns_of_paths_that_fail():
    with pm.Model(), pytest.warns(UserWarning, match="simulated rows are not finite"):
        walk(0.0, sde=lambda x: (-1.0, pm.math.sqrt(x)), x0=1.0)
        assert np.isnan(states(constant_draws(10), None)).any()


def test_correlated_effects_are_drawn_for_held_out_and_new_subjects():
    with pm.Model(coords={"mouse": list("dabc"), "kind": ["rate", "x0"]}):
        chol = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist())[0]
        own = pm.Normal("z", dims=("mouse", "kind")) @ chol.T
        walk(own[:, 0], x0=own[:, 1], **STILL)
        draws = constant_draws(300, chol=[1.0, 0.5, 1.0], z=np.zeros((4, 2)))
        x = states(draws, design_of(["d", "new"]))
    assert_mean(np.c_[x[:, ::2] ** 2, x[:, ::2] * (x[:, 1::2] - x[:, ::2])], [1.25, 1.25, 0.5, 0.5])
