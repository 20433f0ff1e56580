"""The quick fit, its check and its tables, against closed forms and quadrature."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats
from scipy.special import logsumexp

import pymc_sdemem as sd
from pymc_sdemem.analysis.building.laplace import make_objective
from pymc_sdemem.approximate.marginal import Marginal
from pymc_sdemem.compat import get_group
from pymc_sdemem.filters import sizes
from pymc_sdemem.native.threads import ThreadPool
from tests.analysis.building.walks import (
    NAMES,
    SEED,
    TIMES,
    VALUES,
    covariance,
    marginal,
    maximum_likelihood,
    observe,
    panel_of,
    walks,
)
from tests.oracles import MOST_ERRORS


def groups(result):
    return [get_group(result, name) for name in ("estimates", "standard_errors")]


@pytest.mark.parametrize("centred", [True, False])
def test_maximum_likelihood_is_exact_for_a_linear_mixed_model(centred):
    best, errors, top = maximum_likelihood()
    with walks(centred=centred), warnings.catch_warnings(action="error", category=UserWarning):
        estimates, found = groups(sd.fit_laplace(priors=False, **SEED))
    assert [float(estimates[name]) for name in NAMES] == pytest.approx(best, abs=2e-3)
    assert [float(found[name]) for name in NAMES] == pytest.approx(errors, rel=0.03)
    assert estimates.attrs["loglik"] == pytest.approx(top, abs=0.01)
    assert estimates.attrs["verdict"] == "trusted"
    surprise = np.linalg.solve(covariance(*best[1:]), (VALUES - best[0] * TIMES).T)
    np.testing.assert_allclose(
        estimates["rate"], best[0] + best[1] ** 2 * TIMES @ surprise, atol=3e-3
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_units_of_the_data_do_not_matter(seed):
    unit = 10 ** np.random.default_rng(seed).uniform(-4, 4)
    with pm.Model(coords=(panel := panel_of(unit * VALUES)).coords):
        mu, scales = pm.Normal("mu", 0, 2 * unit), [pm.HalfNormal(x, unit) for x in NAMES[1:]]
        observe(panel, pm.Normal("rate", mu, scales[0], dims="subject"), *scales[1:])
        estimates, found = groups(sd.fit_laplace(priors=False, check=False, **SEED))
    best, errors, _ = maximum_likelihood()
    assert [float(estimates[name]) / unit for name in NAMES] == pytest.approx(best, abs=2e-3)
    assert [float(found[name]) / unit for name in NAMES] == pytest.approx(errors, rel=0.03)


def decay(values, times, spread=None):
    with pm.Model(coords=(panel := panel_of(values, times)).coords) as model:
        log_k = pm.Normal("log_k", pm.Normal("mu"), spread or pm.HalfNormal("tau"), dims="subject")
        params = {"k": pm.math.exp(log_k)}
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda x, k: (-k * x, 0.0),
            data=panel,
            x0=10.0,
            t0=0.0,
            params=params,
            sigma=0.5,
        )
    return model


def decays(count=12, times=(1.0, 2.0, 4.0)):
    rng = np.random.default_rng(3)
    return rng.normal(10 * np.exp(-np.outer(rng.lognormal(-1, 0.5, count), times)), 0.5), np.array(
        times
    )


def test_the_gradient_is_that_of_the_value_where_effects_are_not_normal():
    marginal = Marginal(make_objective(decay(*decays()), "a test"))
    position, root = np.r_[-0.8, -0.4, np.full(12, -1.0)], np.full((12, 1, 1), 0.1)
    here = marginal.expand(position, root)
    for step, slope in zip(0.02 * np.eye(14), here.gradient, strict=False):
        above, below = (marginal.expand(here.position + x * step, here.root).value for x in (1, -1))
        assert (above - below) / 0.04 == pytest.approx(slope, abs=0.02)


def test_threads_do_not_change_the_fit(monkeypatch):
    monkeypatch.setattr(sizes, "WORK_PER_THREAD", 1)
    woken, at_work = [], ThreadPool.at_work
    monkeypatch.setattr(ThreadPool, "at_work", lambda x: woken.append(x.threads) or at_work(x))
    with decay(*decays(300)) as model:
        assert make_objective(model, "a test", 3)._uses_threads
        one, three = (groups(sd.fit_laplace(check=False, threads=n, **SEED)) for n in (1, 3))
        with pytest.raises(ValueError, match="`threads` must be"):
            sd.fit_laplace(threads=0)
    assert woken == [3]
    assert all(a.identical(b) for a, b in zip(one, three, strict=True))


def test_the_check_measures_the_error_of_the_likelihood():
    times, values = np.array([1.0, 4.0]), np.tile([[6.0, 1.5], [9.9, 9.7], [0.2, 0.1]], (15, 1))
    with decay(values, times, spread=1.5), pytest.warns(UserWarning, match="from the exact one"):
        estimates = groups(sd.fit_laplace(**SEED))[0]
    grid, attrs = np.linspace(-11, 9, 8001), estimates.attrs
    curves = 10 * np.exp(-np.outer(np.exp(grid), times))
    prior = stats.norm.logpdf(grid, float(estimates["mu"]), 1.5) + np.log(grid[1] - grid[0])
    exact = sum(logsumexp(stats.norm.logpdf(y, curves, 0.5).sum(1) + prior) for y in values)
    assert attrs["verdict"] == "doubted"
    assert (
        abs(attrs["loglik"] - attrs["loglik_error"] - exact)
        < MOST_ERRORS * attrs["loglik_error_mcse"]
    )


def test_a_quick_fit_serves_the_analyses_and_can_be_saved(tmp_path):
    with walks():
        quick = sd.fit_laplace(**SEED)
        residuals = sd.compute_residuals(quick, draws=20, **SEED)["residual"]
        table = sd.summary(quick, **SEED)
    quick.to_netcdf(str(tmp_path / "quick.nc"))
    estimates, errors = groups(quick)
    assert float(residuals.std()) == pytest.approx(1, abs=0.15)
    assert list(table.index) == [*NAMES, "rate", "residuals[y]"]
    assert table.loc["tau", "rse_%"] == pytest.approx(100 * float(errors["tau"] / estimates["tau"]))
    assert table.loc["mu", "lower"] < table.loc["mu", "estimate"] < table.loc["mu", "upper"]
    tau, gamma, sigma = (float(estimates[name]) for name in NAMES[1:])
    known = tau**2 * TIMES @ np.linalg.solve(covariance(tau, gamma, sigma), TIMES)
    assert table.loc["rate", "shrinkage_%"] == pytest.approx(100 * (1 - np.sqrt(known)), abs=3)


@pytest.mark.parametrize(
    ("priors", "join"), [(True, np.add), (False, np.add), (False, lambda a, b: a + pm.math.exp(b))]
)
def test_it_names_what_the_data_cannot_tell_apart(priors, join):
    with pm.Model(coords=(panel := panel_of(VALUES)).coords):
        typical = join(pm.Normal("first", 1), pm.Normal("second"))
        observe(panel, typical + pm.HalfNormal("tau") * pm.Normal("z", dims="subject"))
        with pytest.warns(UserWarning, match="cannot tell 'first', 'second' apart"):
            errors = groups(sd.fit_laplace(priors=priors, check=False, **SEED))[1]
    assert [bool(np.isnan(errors[x])) for x in ("first", "second", "tau")] == [not priors] * 2 + [
        False
    ]


def test_a_ridge_does_not_upset_the_check():
    with pm.Model(), pytest.warns(UserWarning, match="apart"):
        observe(panel_of(VALUES), pm.Normal("first") + pm.Normal("second"))
        found = [groups(sd.fit_laplace(priors=False, random_seed=i))[0] for i in range(4)]
    assert max(each.attrs["largest_shift"] for each in found) < 0.01


def test_it_names_a_spread_that_ends_at_zero():
    values = VALUES - np.outer(VALUES[:, -1] / TIMES[-1] - 1, TIMES)
    with walks(values), pytest.warns(UserWarning, match="'tau' has ended at a bound"):
        estimates, errors = groups(result := sd.fit_laplace(priors=False, **SEED))
        assert np.nanmax(np.diff(sd.compute_profile(result, "tau")["deviance"])) < 3
    top = optimize.minimize(
        lambda v: -marginal(v[0], 0, *v[1:], values=values).sum(),
        [1, 0.3, 0.3],
        method="Nelder-Mead",
    )
    assert estimates.attrs["loglik"] == pytest.approx(-top.fun, abs=0.02)
    assert np.isnan(errors["tau"]) and np.isfinite(errors["mu"])


def test_it_tells_of_a_second_mode():
    with pm.Model(coords=(panel := panel_of(VALUES)).coords):
        observe(panel, pm.Normal("rate", pm.Normal("root", 0.1) ** 2, 0.5, dims="subject"))
        with pytest.warns(UserWarning, match="second mode.*'root'"):
            sd.fit_laplace(starts=8, **SEED)


def test_a_model_needs_neither_effects_nor_shared_parameters():
    with pm.Model(coords=(panel := panel_of(VALUES)).coords):
        observe(panel, pm.Normal("rate", 1, 0.5, dims="subject"))
        found = groups(sd.fit_laplace(**SEED))[0].attrs["loglik"]
    assert found == pytest.approx(marginal(1, 0.5).sum(), abs=1e-3)
    with pm.Model():
        observe(panel, pm.Normal("mu"))
        estimates = groups(sd.fit_laplace(priors=False, **SEED))[0]
    assert estimates.attrs["loglik"] == pytest.approx(marginal(float(estimates["mu"]), 0).sum())


def test_the_profile_is_that_of_the_closed_form():
    with walks():
        profile = sd.compute_profile(sd.fit_laplace(check=False, **SEED), "tau")
    own, top = profile.sel(parameter="tau"), maximum_likelihood()[2]
    for tau, deviance in list(zip(own["value"].values, own["deviance"].values, strict=True))[::4]:
        best = optimize.minimize(
            lambda v, tau=tau: -marginal(v[0], tau, *v[1:]).sum(),
            [1, 0.4, 0.3],
            method="Nelder-Mead",
        )
        assert deviance == pytest.approx(2 * (top + best.fun), abs=0.02)
    assert own["deviance"][[0, -1]].min() > 3.84
    (ax,) = sd.plot_profile(profile)
    assert ax.get_xlabel() == "tau"
    with walks(), pytest.raises(ValueError, match="Cannot profile 'rate'"):
        sd.compute_profile(sd.fit_laplace(check=False, **SEED), "rate")


def test_bad_input_is_refused():
    with walks() as model:
        with pytest.raises(TypeError, match="`priors` must be True or False"):
            sd.fit_laplace(priors="no")
        pm.Bernoulli("coin", 0.5)
    with pytest.raises(ValueError, match="'coin' is discrete"):
        sd.fit_laplace(model=model)


def test_find_map_points_to_the_quick_fit():
    with walks(), pytest.warns(UserWarning, match="'rate'.*fit_laplace"):
        pm.find_MAP(maxeval=2, progressbar=False)
