"""The automatic grid and adaptive simulation, against SDEs whose transitions are known."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import integrate, stats

import pymc_sdemem as sd
from pymc_sdemem.compat import get_group
from pymc_sdemem.sde.grid import Grid
from tests.filters.test_unbiased import PROPOSALS, estimate
from tests.models import QUIET, STEPS, fit, panel_of, posterior_of
from tests.oracles import MOST_ERRORS, assert_mean, assert_unbiased, chain_error

TIMES = np.array([0.0, 0.1, 0.6, 1.0, 4.0, 4.5, 12.0])
#: What an automatic grid promises: the shift of a posterior mean, in standard deviations.
SHIFT = 0.1


def geometric(start, gap, rate):
    return stats.lognorm(0.3 * np.sqrt(gap), scale=start * np.exp((rate - 1.045) * gap))


def square_root(start, gap, rate):
    """Cox, Ingersoll and Ross's transition."""
    scale = 0.36 * (1 - np.exp(-rate * gap)) / (4 * rate)
    return stats.ncx2(4 * rate * 2 / 0.36, start * np.exp(-rate * gap) / scale, scale=scale)


SDES = {
    "geometric": (lambda x, rate: ((rate - 1) * x, 0.3 * x), geometric),
    "square root": (lambda x, rate: (rate * (2 - x), 0.6 * pm.math.sqrt(x)), square_root),
}


def simulated(name, subjects=3):
    rng, path = np.random.default_rng(0), [np.full(subjects, 4.0)]
    for gap in np.diff(TIMES):
        path.append(SDES[name][1](path[-1], gap, 1.0).rvs(random_state=rng))
    return np.transpose(path) * np.exp(0.1 * rng.normal(size=(subjects, len(TIMES))))


def model_of(name, **steps):
    y = simulated(name)
    frame = pd.DataFrame({"subject": np.repeat(range(len(y)), len(TIMES)), "y": y.ravel()})
    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y",
            sde=SDES[name][0],
            observe=lambda x: pm.LogNormal.dist(pm.math.log(x), 0.1),
            data=panel_of(frame.assign(time=np.tile(TIMES, len(y)))),
            x0=4.0,
            params={"rate": pm.LogNormal("rate", 0, 0.3)},
            **steps,
        )
    return model


@cache
def exact_posterior(name):
    """Gauss-Hermite quadrature around each observation, and a grid over the rate."""
    z, w = np.polynomial.hermite_e.hermegauss(24)
    rates, logp = np.exp(np.linspace(-1.2, 1.2, 121)), 0.0
    for y in simulated(name):
        states, mass = np.array([4.0]), np.ones((len(rates), 1))
        for value, gap in zip(y[1:], np.diff(TIMES), strict=True):
            nodes = value * np.exp(0.1 * z)
            density = SDES[name][1](states[:, None], gap, rates[:, None, None]).pdf(nodes)
            states, mass = nodes, np.einsum("ri,rij->rj", mass, density) * w * nodes
        logp += np.log(mass.sum(1) + 1e-300)
    weight = np.exp(logp - logp.max()) * stats.norm.pdf(np.log(rates), 0, 0.3)
    mean = np.average(rates, weights=weight)
    return mean, np.average((rates - mean) ** 2, weights=weight) ** 0.5


@pytest.mark.parametrize(
    ("name", "step"),
    [
        pytest.param("geometric", sd.CWPM, marks=pytest.mark.slow),
        *(("square root", step) for step in STEPS),
    ],
)
def test_the_posterior_is_the_sdes(name, step):
    model, (mean, spread) = model_of(name), exact_posterior(name)
    rate = posterior_of(fit(model, step(model=model, sweeps=3), 1500, tune=150))["rate"].values
    assert chain_error(rate) < 0.05 * spread
    assert abs(rate.mean() - mean) < SHIFT * spread + MOST_ERRORS * chain_error(rate)
    assert abs(rate.std() - spread) < SHIFT * spread + MOST_ERRORS * chain_error(rate)


def test_every_proposal_estimates_one_likelihood():
    model, point = model_of("square root"), {"rate": 1.0}
    ratios = np.exp(estimate(model, "guided", 32, 4000, point).values)
    reference, error = ratios.mean(0), ratios.std(0) / ratios.mean(0) / np.sqrt(len(ratios))
    for proposal in PROPOSALS[:3]:
        assert_unbiased(estimate(model, proposal, 32, 2000, point), np.log(reference), error)


@pytest.mark.parametrize("name", SDES)
def test_simulation_is_accurate_at_each_draws_own_parameters(name):
    rates = np.tile([0.3, 1.0, 200.0 if name == "square root" else 3.0], 700)
    draws = xr.Dataset({"rate": (("chain", "draw"), [rates])})
    x = sd.predict(draws, model=model_of(name), progressbar=False, random_seed=1)["x"].values[0]
    paths = x.reshape(-1, 3, 3, len(TIMES))
    levels = SDES[name][1](4.0, TIMES[1:], rates[:3, None, None]).cdf(paths[..., 1:])
    levels = np.moveaxis(levels, 2, 1).reshape(-1, 3, len(TIMES) - 1)
    for share in 0.05, 0.5, 0.95:
        assert_mean(levels < share, share)


def test_a_stiff_saturable_system_with_a_pulse_follows_its_ode():
    def drift(x, t, exp):
        pulse = 50 * exp(-(((t - 17) / 0.3) ** 2))
        return [-300 * x[0], 300 * x[0] - 9 * x[1] / (0.5 + x[1]) + 2 + pulse]

    times = [0, 0.02, 5, 24]
    exact = integrate.solve_ivp(
        lambda t, x: drift(x, t, np.exp),
        (0, 24),
        [100, 0],
        "LSODA",
        times,
        rtol=1e-9,
        max_step=0.05,
    ).y[1]
    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda x, t: (drift(x, t, pm.math.exp), [0.0, 0.0]),
            observe=lambda x: pm.Normal.dist(x[1], 0.01 + 0.01 * x[1]),
            data=panel_of(pd.DataFrame({"subject": 1, "time": times, "y": exact})),
            x0=[100.0, 0.0],
        )
    sigma, draw = 0.01 + 0.01 * exact, xr.Dataset(coords={"chain": [0], "draw": [0]})
    x = sd.predict(draw, model=model, progressbar=False)["x"].values[0, 0, :, 1]
    assert (np.abs(x - exact) < SHIFT * sigma).all()
    best = stats.norm.logpdf(0, 0, sigma).sum()
    assert sd.estimate_loglik({}, model=model).item() == pytest.approx(best, abs=0.05)


def test_a_forecast_continues_from_the_smoothed_state():
    draws = xr.Dataset({"rate": (("chain", "draw"), np.full((1, 600), 1.0))})
    options = {"model": model_of("square root"), "progressbar": False, "random_seed": 1}
    x = sd.sample_paths(draws, [2.0, 12.0, 12.5, 40.0], **options).values[0].reshape(-1, 4)
    levels = square_root(x[:, 1:3], np.array([0.5, 27.5]), 1.0).cdf(x[:, 2:])
    for share in 0.1, 0.5, 0.9:
        assert_mean(levels < share, share)
    assert np.isfinite(x).all()


def test_a_fit_records_one_grid_and_its_analyses_use_it(tmp_path):
    options = QUIET | {"tune": 30, "chains": 2, "random_seed": 1}
    first = pm.sample(20, model=model_of("square root"), **options)
    second = sd.sample(20, model=model_of("square root"), **options | {"cores": 2})
    assert posterior_of(first).equals(posterior_of(second))
    first.to_netcdf(tmp_path / "fit.nc")
    loaded = az.from_netcdf(tmp_path / "fit.nc")
    grid = get_group(loaded, "constant_data")["y_time_grid"].load()
    assert grid.equals(get_group(second, "constant_data")["y_time_grid"])
    assert Grid.from_array(grid.values).is_settled

    def loglik():
        options = {"extend_inferencedata": False, "progressbar": False, "random_seed": 1}
        return sd.compute_log_likelihood(loaded, model=model_of("square root"), **options)

    recorded = loglik()
    assert recorded.equals(loglik())
    grid.values[:, 1] *= 2
    loaded["constant_data"]["y_time_grid"] = grid
    assert not recorded.equals(loglik())


def pulse_model(sde, y, x0=0.0, **params):
    frame = pd.DataFrame({"subject": 1, "time": [0.0, 24.0], "y": [np.nan, y]})
    with pm.Model() as model:
        params = {name: pm.Normal(name, centre) for name, centre in params.items()}
        sd.SDEMEMLikelihood("y", sde=sde, data=panel_of(frame), x0=x0, params=params, sigma=0.1)
    return model


@pytest.mark.parametrize("lag", [-0.1, 0.0, 3.3, 17.01, 23.9])
def test_a_switch_at_a_time_that_is_a_parameter_splits_a_step_exactly(lag):
    def sde(x, t, lag):
        return pm.math.switch((t > lag) & (t < lag + 0.25), 40.0, 0.0) - 0.1 * x, 0.01

    begin, end = np.clip([lag, lag + 0.25], 0, 24)
    mean = 400 * (np.exp(-0.1 * (24 - end)) - np.exp(-0.1 * (24 - begin)))
    spread, model = np.sqrt(1e-4 * (1 - np.exp(-4.8)) / 0.2), pulse_model(sde, 2.0, lag=5)
    exact = stats.norm.logpdf(2.0, mean, np.hypot(spread, 0.1))
    np.testing.assert_allclose(estimate(model, "guided", 1, 2, {"lag": lag}), exact, rtol=1e-8)
    draws = xr.Dataset({"lag": (("chain", "draw"), np.full((1, 50), lag))})
    x = sd.predict(draws, model=model, progressbar=False, random_seed=1)["x"].values[0, :, 1]
    assert_mean(x, mean)


def test_a_narrow_smooth_pulse_is_not_missed():
    model = pulse_model(lambda t: (20 * pm.math.exp(-(((t - 9.07) / 0.05) ** 2)), 0.0), np.pi**0.5)
    assert estimate(model, "guided", 1, 1).item() == pytest.approx(
        stats.norm.logpdf(0, 0, 0.1), abs=0.05
    )


@pytest.mark.parametrize(
    ("sde", "x0", "mean"),
    [
        (lambda x, t: (t * pm.math.exp(-t), 0.1 * x), 0.0, 1.0),
        (lambda x: (-pm.math.sqrt(pm.math.maximum(x, 0)), 0.0), 4.0, 0.0),
        (lambda x: (30 * (1 - x), 4 * pm.math.sqrt(x)), 1.0, 1.0),
    ],
    ids=["leaving zero", "reaching zero", "passing near zero"],
)
def test_simulation_gets_past_a_boundary(sde, x0, mean):
    draws = xr.Dataset(coords={"chain": [0], "draw": range(60)})
    options = {"model": pulse_model(sde, 1.0, x0), "progressbar": False, "random_seed": 1}
    x = sd.predict(draws, **options)["x"].values[0, :, 1]
    assert abs(x.mean() - mean) <= MOST_ERRORS * x.std() / np.sqrt(len(x)) + 1e-6
