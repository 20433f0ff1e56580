"""Models with no noise, against closed forms and SciPy's solvers."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.gradient import NullTypeGradError
from scipy import integrate, special, stats

import pymc_sdemem as sd
from tests.grids.studies import simulated, study
from tests.models import fit, posterior_of
from tests.oracles import MOST_ERRORS, chain_error


def robertson(x, t, lib):
    slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [-slow, slow - fast, fast]


def forced(x, t, lib):
    return [x[1], 5 * (1 - x[0] ** 2) * x[1] - x[0] + lib.sin(3 * t)]


def crowd(x, t, lib):
    """So dense that its elimination does not unroll."""
    total = sum(x[i] for i in range(12))
    return [x[i] * (1 + 0.1 * i - x[i] - 0.05 * total) for i in range(12)]


@pytest.mark.parametrize(
    ("drift", "x0", "times"),
    [
        (robertson, [1.0, 0.0, 0.0], [1e-3, 1.0, 1e3, 1e7]),
        (forced, [2.0, 0.0], [1.0, 8.0, 20.0]),
        pytest.param(crowd, [0.1] * 12, [1.0, 30.0], marks=pytest.mark.slow),
    ],
)
def test_a_solution_is_right_in_every_component(drift, x0, times):
    options = {"method": "Radau", "t_eval": times, "rtol": 1e-10, "atol": 1e-18}
    exact = integrate.solve_ivp(lambda t, x: drift(x, t, np), (0, times[-1]), x0, **options).y.T
    model = study(
        times,
        exact[:, 0],
        sde=lambda x, t: (drift(x, t, pt), [0.0] * len(x0)),
        observe=lambda x: pm.Normal.dist(x[0], 1e-3),
        x0=x0,
    )
    np.testing.assert_allclose(simulated(model, 1)[0], exact, rtol=1e-5)
    best = len(times) * stats.norm.logpdf(0, 0, 1e-3)
    assert sd.estimate_loglik({}, model=model).item() == pytest.approx(best, abs=0.03)


TIMES = np.array([1.0, 6.0, 10.4])


def saturable(vmax):
    return 0.5 * special.wrightomega(np.log(200) + 200 - 2 * np.multiply.outer(vmax, TIMES)).real


def saturable_loglik(vmax):
    return stats.norm.logpdf(np.log(saturable(10.0)) + 0.05, np.log(saturable(vmax)), 0.1).sum(-1)


def saturable_model():
    return study(
        TIMES,
        np.log(saturable(10.0)) + 0.05,
        sde=lambda x, vmax: (-vmax * x / (0.5 + x), 0.0),
        observe=lambda x: pm.Normal.dist(pt.log(x), 0.1),
        x0=100.0,
        params=lambda: {"vmax": pm.Flat("vmax", initval=10.0)},
    )


def test_the_logp_is_exact_and_has_a_gradient():
    model, point = saturable_model(), {"vmax": 10.01}
    assert model.compile_logp()(point) == pytest.approx(saturable_loglik(10.01), abs=1e-4)
    slope = np.diff(saturable_loglik(10.01 + np.array([-1e-6, 1e-6]))) / 2e-6
    np.testing.assert_allclose(model.compile_dlogp()(point), slope, rtol=1e-4)


@pytest.mark.parametrize("step", [sd.CWPM, pytest.param(pm.NUTS, marks=pytest.mark.slow)])
def test_the_posterior_is_right(step):
    model, grid = saturable_model(), np.linspace(9.95, 10.05, 2001)
    vmax = posterior_of(fit(model, step(model=model), 2000, tune=300))["vmax"].values
    exact = np.average(grid, weights=np.exp(saturable_loglik(grid)))
    assert abs(vmax.mean() - exact) < MOST_ERRORS * chain_error(vmax)


def bell(t):
    return pt.exp(-(((t - 3.3) / 1e-4) ** 2)) / (1e-4 * np.sqrt(np.pi))


#: Inputs whose integral is 1, and which are nearly nothing at any point that is tried blindly.
PULSES = {
    "bell": bell,
    "box": lambda t: pt.switch(abs(t - 3.3) < 1e-5, 5e4, 0.0),
    "two sigmoids": lambda t: 100 * (pt.sigmoid((t - 3.3) / 1e-4) - pt.sigmoid((t - 3.31) / 1e-4)),
    "transit": lambda t: pt.exp(5 * pt.log(600 * t + 1e-30) - 600 * t) * 5,
    "every day": lambda t: pt.switch(t % 1 > 0.999, 100.0, 0.0),
    "table": lambda t: pt.interp(t, [0, 3.3, 3.301, 3.302, 11], [0, 0, 1000, 0, 0]),
    "crest": lambda t: 0.25e6 / np.sqrt(2) * pt.maximum(pt.sin(t / 3) - 1 + 1e-4, 0),
}


@pytest.mark.parametrize("pulse", PULSES)
@pytest.mark.parametrize("noise", [0.0, 1e-4])
def test_no_pulse_is_stepped_over(pulse, noise):
    model = study([10.0], [2.0], sde=lambda t: (0.1 + PULSES[pulse](t), noise), x0=0.0, sigma=0.01)
    best = stats.norm.logpdf(0, 0, np.sqrt(1e-4 + 10 * noise**2))
    assert sd.estimate_loglik({}, model=model).item() == pytest.approx(best, abs=0.03)
    assert simulated(model, 1).item() == pytest.approx(2.0, abs=2e-3)


@pytest.mark.parametrize("noise", [0.0, 1e-6])
def test_a_pulse_in_the_rate_of_a_state_that_starts_at_zero_is_found(noise):
    def sde(x, t):
        return [1 - pt.switch(abs(t - 8) < 0.05, 20 * x[0], 0.0), -x[1]], [0.0, noise]

    model = study([10.0], [3.0], sde=sde, observe=lambda x: pm.Normal.dist(x[0]), x0=[0.0, 0.0])
    assert simulated(model, 1)[0, 0, 0] == pytest.approx(2 + 7.9 * np.exp(-2), abs=1e-4)


@pytest.mark.parametrize("noise", [0.0, 1e-3])
@pytest.mark.parametrize(
    "window",
    [
        lambda x: pt.switch((x > 57) & (x < 62), 1.0, 0.0),
        lambda x: pt.maximum(5 - 5 * abs(x - 57), 0),
    ],
    ids=["box", "tent"],
)
def test_a_window_in_a_state_that_moves_steadily_is_found(window, noise):
    arguments = {"observe": lambda x: pm.Normal.dist(x[1], 0.1), "x0": [0.0, 0.0]}
    model = study([100.0], [5.0], sde=lambda x: ([1.0, window(x[0])], [noise, 0.0]), **arguments)
    assert simulated(model, 1)[0, 0, 1] == pytest.approx(5, abs=0.02)
    found = sd.estimate_loglik({}, model=model, particles=64, random_seed=1).item()
    assert found == pytest.approx(stats.norm.logpdf(0, 0, 0.1), abs=0.05)


@pytest.mark.parametrize("shape", [0.3, 0.6, 2.5])
def test_a_weibull_hazard_is_integrated_from_its_start(shape):
    arguments = {"x0": 0.0, "sigma": 0.01, "params": {"k": np.array([shape])}}
    model = study(
        [1.0, 2.0], [1.0, 2**shape], sde=lambda t, k: (k * t ** (k - 1), 0.0), **arguments
    )
    np.testing.assert_allclose(simulated(model, 1)[0], [1, 2**shape], rtol=1e-6)
    best = 2 * stats.norm.logpdf(0, 0, 0.01)
    assert sd.estimate_loglik({}, model=model).item() == pytest.approx(best, abs=0.03)


def test_a_jump_that_a_parameter_moves_leaves_no_gradient():
    model = study(
        [3.0],
        [4.0],
        sde=lambda x, level: (pt.switch(x > level, 2.0, 1.0), 0.0),
        x0=0.0,
        sigma=1.0,
        params=lambda: {"level": pm.Flat("level")},
    )
    assert model.compile_logp()({"level": 1.0}) == pytest.approx(stats.norm.logpdf(1), abs=1e-5)
    with pytest.raises(NullTypeGradError, match="its drift jumps"):
        model.dlogp()


def test_a_resolution_finds_what_has_no_bounds():
    def sde(t):
        return 1e4 / pt.i0(pt.clip((t - 3.3) * 1e4, -40, 40)), 0.0

    with pytest.warns(UserWarning, match="shorter than 0.01. Give `resolution`"):
        study([10.0], [1.0], sde=sde, x0=0.0, sigma=0.01)
    model = study([10.0], [1.0], sde=sde, x0=0.0, sigma=0.01, resolution=3e-4)
    exact = 2 * integrate.quad(lambda u: 1 / special.i0(u), 0, 40)[0]
    assert simulated(model, 1).item() == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"resolution": 0}, "must be a positive number"),
        ({"resolution": 1e-9}, "steps for subject 0 from time 0 to 10"),
        ({"resolution": 1, "substeps": 3}, "for automatic steps"),
    ],
)
def test_a_bad_resolution_is_refused(arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        study([10.0], [1.0], sde=lambda t: (t, 0.0), x0=0.0, sigma=1.0, **arguments)


def test_a_solution_that_explodes_is_not_continued():
    model = study([0.5, 2.0], [1.0, 1.0], sde=lambda x: (x * x, 0.0), x0=1.0, sigma=1.0)
    with pytest.warns(UserWarning, match="not finite"):
        np.testing.assert_allclose(simulated(model, 1)[0], [2.0, np.nan], rtol=1e-6)


def test_a_path_slides_along_a_jump():
    model = study([3.0], [1.0], sde=lambda x: (pt.switch(x > 1, -2.0, 1.0), 0.0), x0=0.0, sigma=1.0)
    assert simulated(model, 1).item() == pytest.approx(1.0, abs=2e-3)


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_an_endless_interval_is_refused(noise):
    model = study(
        [1e9],
        [0.0],
        sde=lambda x, t, size: (size * pt.sin(t) - x, noise),
        x0=0.0,
        sigma=0.1,
        params=lambda: {"size": pm.Normal("size", 1)},
    )
    complaint = r"too many time steps for subject 0 from time 0 to 1000000000"
    with pytest.raises(ValueError, match=complaint):
        sd.CWPM(model=model)
    with pytest.raises(ValueError, match=complaint):
        sd.estimate_loglik({"size": 1.0}, model=model)
    with pytest.warns(UserWarning, match=complaint):
        assert np.isnan(pm.draw(model["y"], random_seed=1)).all()
