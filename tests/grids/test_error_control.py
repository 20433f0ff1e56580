"""The measured choice of a grid, and the one discretisation that all of a model's uses share."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_sdemem as sd
from examples.benchmarks.accuracy import OFF, fit_known
from pymc_sdemem.compat import get_group
from pymc_sdemem.filters.grid_error import UNKNOWN, Reference, length_of, spread_of
from pymc_sdemem.filters.problem import Settings
from pymc_sdemem.sde.grid import Grid
from tests.grids.studies import SILENT, Lattice, no_draws, simulated, study
from tests.models import fit, posterior_of
from tests.oracles import MOST_ERRORS, assert_mean, assert_unbiased, chain_error


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 32))]
)
def test_a_random_model_has_its_known_posterior(seed):
    result = fit_known(seed)
    assert result.error < 0.05, result
    assert abs(result.shift) < OFF, result
    assert not result.is_told, result


def test_an_error_is_told_from_the_noise_in_its_measurement():
    rng = np.random.default_rng(0)
    changes = 0.3 * rng.normal(size=(2000, 16, 1)) + 0.4 * rng.normal(size=(2000, 16, 2)) + 5
    sizes, lows, highs = np.array([spread_of(each) for each in changes]).T
    assert np.mean(sizes**2) == pytest.approx(0.09, abs=0.01)
    assert np.mean((lows < 0.3) & (highs > 0.3)) > 0.8
    assert length_of(rng.normal([3, 4, 0], 2, (400, 3))).size == pytest.approx(5, abs=0.45)


def test_one_subjects_error_shows_among_many_and_their_noise_does_not():
    rng = np.random.default_rng(0)
    changes = 0.05 * rng.normal(size=(16, 2, 300))
    assert spread_of(changes).low < 0.04
    changes[..., 7] += 0.5 * np.linspace(-1.6, 1.6, 16)[:, None]
    assert spread_of(changes).low > 0.4


def test_a_grid_is_not_taken_as_right_because_every_particle_dies_on_it():
    times = np.arange(1.0, 61)
    model = study(
        times,
        np.where(times // 15 % 2, -1.0, 1.0),
        sde=lambda x: (double_well(x), 0.8),
        observe=lambda x: pm.Triangular.dist(lower=x - 0.3, c=x, upper=x + 0.3),
        x0=1.0,
    )
    problem = model["y"].owner.op.cohort.problem
    reference = Reference(problem, [np.ones((1, 1))] * 6, is_absolute=True)
    assert reference.error_of(problem.grid.coarsened(1), Settings("guided", 4)) == UNKNOWN


def double_well(x):
    return 4 * x * (1 - x * x)


def test_steps_see_hops_between_wells_in_a_gap_far_longer_than_a_wells_memory():
    values = [[1.0], [-1.0]]
    model = study([20.0], values, sde=lambda x: (double_well(x), 0.8), x0=1.0, sigma=0.3)
    lattice = Lattice(double_well, lambda x: 0.8 + 0 * x, -2.5, 2.5, size=501)
    options = {"proposal": "euler", "particles": 64, "repeats": 300, "random_seed": 1}
    exact = [lattice.loglik(1, [20.0], y, 0.3) for y in values]
    assert_unbiased(
        sd.estimate_loglik({}, model=model, **options).values, exact, 0.08 / MOST_ERRORS
    )


def test_steps_see_a_choice_of_well_that_is_made_early_in_a_long_gap():
    model = study([60.0], [-1.0], sde=lambda x: (double_well(x), 0.3), x0=0.05, sigma=0.3)
    exact = Lattice(double_well, lambda x: 0.3 + 0 * x, -2, 2, size=801).loglik(
        0.05, [60.0], [-1], 0.3
    )
    options = {"proposal": "euler", "particles": 64, "repeats": 200, "random_seed": 1}
    assert_unbiased(
        sd.estimate_loglik({}, model=model, **options).values, exact, 0.08 / MOST_ERRORS
    )


@pytest.mark.parametrize(
    "drift",
    [
        lambda x, lib: -20 * lib.maximum(x - 1.05, 0),
        lambda x, lib: -30 * lib.exp(-(((x - 0.6) / 0.05) ** 2)),
    ],
    ids=["a wall", "a thin barrier"],
)
def test_a_simulation_feels_what_lies_beyond_one_standard_deviation(drift):
    model = study([1.0], [[0.0]] * 16, sde=lambda x: (drift(x, pt), 1.0), x0=0.0, sigma=1.0)
    lattice = Lattice(lambda x: drift(x, np), np.ones_like, -5, 3, size=1601)
    law, x = lattice.start(0) @ lattice.step(1.0), simulated(model, 400).ravel()
    assert_mean(x, law @ lattice.states)
    assert_mean(x > 0.7025, law[lattice.states > 0.7025].sum())


def test_a_path_is_right_between_records_that_say_nothing_of_it():
    arguments = {"sde": lambda x: (x * (1 - x / 100), 0.01), "x0": 1.0, "sigma": 1.0}
    model = study([30.0, 60.0], [100.2, 99.7], **arguments)
    x = sd.sample_paths(no_draws(400), [5.0], model=model, **SILENT).values.ravel()
    assert_mean(x, 100 / (1 + 99 * np.exp(-5)))


def rhythm():
    rate = 2 * np.pi / 24
    return study(
        [96.0, 192.0],
        np.full(2, 0.5 / (0.25 + rate**2)),
        sde=lambda x, t, size: (size * pt.cos(rate * t) - 0.5 * x, 0.1),
        x0=0.0,
        sigma=0.1,
        params=lambda: {"size": pm.Normal("size", 1, 1e-4)},
    )


def test_the_variables_own_logp_is_right_with_a_fit_and_without():
    model, exact = rhythm(), stats.norm.logpdf(0, 0, 0.02**0.5)
    idata, op = fit(model, draws=20, tune=20), model["y"].owner.op.log_likelihood
    recorded = get_group(idata, "constant_data")["y_time_grid"].values
    np.testing.assert_array_equal(op.grid.to_array(), recorded)
    for each in model, rhythm():
        options = {"model": each, "extend_inferencedata": False, "progressbar": False}
        found = pm.compute_log_likelihood(idata, **options)["y"]
        np.testing.assert_allclose(found, exact, atol=0.03)


def test_nuts_takes_a_variable_beside_a_nonlinear_sde():
    model = study(
        [1.0, 10.4],
        [4.5, -2.0],
        sde=lambda x, vmax: (-vmax * x / (0.5 + x), 1e-3 * x),
        observe=lambda x: pm.Normal.dist(pt.log(x), 0.1),
        x0=100.0,
        params=lambda: {"vmax": pm.LogNormal("vmax", np.log(10), 0.1)},
    )
    with model:
        pm.Normal("z", pm.Normal("m"), 1, observed=[1.0, 2.0])
    m = posterior_of(fit(model, draws=400, tune=200))["m"].values
    assert abs(m.mean() - 1) < MOST_ERRORS * chain_error(m)


def test_a_chain_warns_of_a_grid_that_shifts_an_effect():
    model = study(
        [4.0, 8.0],
        100 / (1 + 99 * np.exp(-np.outer([0.5, 0.7], [4, 8]))),
        sde=lambda x, rate: (rate * x * (1 - x / 100), 0.0),
        x0=1.0,
        sigma=0.03,
        params=lambda: {"rate": pm.LogNormal("rate", -0.5, 0.3, dims="subject")},
    )
    step = sd.CWPM(model=model)
    step.grids = {"y": step.grids["y"]._replace(tolerance=0.1)}
    with pytest.warns(UserWarning, match="shift the posterior of 'rate'.*`resolution`"):
        fit(model, step, draws=50, tune=100)


def test_check_substeps_sees_a_pulse_that_every_euler_grid_misses():
    model = study(
        [10.0],
        [2.0],
        sde=lambda t, size: (size * pt.switch(abs(t - 3.3) < 0.01, 50.0, 0.0), 0.01),
        x0=0.0,
        sigma=0.1,
        params=lambda: {"size": pm.Normal("size")},
        substeps=4,
    )
    table = sd.check_substeps(fit(model, draws=200, tune=100), model=model, **SILENT)
    assert table.loc["size", "verdict"] == "too few"


def test_steps_that_cannot_be_made_right_are_reported(monkeypatch):
    monkeypatch.setattr("pymc_sdemem.filters.grid_choice.MOST_GUESSED", 2)
    monkeypatch.setattr("pymc_sdemem.filters.grid_choice.MOST_STEPS", 2)
    arguments = {"sde": lambda x: (double_well(x), 0.8), "x0": 1.0, "sigma": 0.3}
    with pytest.warns(UserWarning, match="not accurate.*`resolution`"):
        sd.estimate_loglik({}, model=study([20.0], [-1.0], **arguments), particles=8)


def test_a_grid_comes_back_from_its_array():
    grid = Grid("adaptive", np.array([1, 5]), np.array([1, 0.125]), True, 1e-3, np.array([0, 2.5]))
    for old, new in zip(grid, Grid.from_array(grid.to_array()), strict=True):
        np.testing.assert_array_equal(old, new)
