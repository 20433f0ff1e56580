"""Reflection and absorption, against the Fokker-Planck equation and closed forms."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_sdemem as sd
from tests.grids.studies import SILENT, Lattice, no_draws, simulated, study
from tests.models import STEPS, fit, posterior_of
from tests.oracles import MOST_ERRORS, assert_mean, assert_unbiased, chain_error

TIMES, Y, SIGMA = [0.5, 1.0, 2.0], [[0.3, 0.05, 0.1], [1.4, 0.2, 0.9]], 0.2
#: What `estimate_loglik` allows its steps, as an error in the log-likelihood.
ALLOWED = 0.08


def brownian(drift, absorbs):
    return Lattice(lambda x: drift + 0 * x, np.ones_like, 0, 8, (absorbs, False), 801)


def estimates(model, proposal="guided", repeats=3000):
    options = {"proposal": proposal, "particles": 32, "repeats": repeats, "random_seed": 1}
    return sd.estimate_loglik({}, model=model, **options).values


@pytest.mark.parametrize("kind", [sd.Reflecting, sd.Absorbing])
@pytest.mark.parametrize(
    ("proposal", "steps"),
    [
        ("guided", {}),
        ("mdb", {"substeps": 3}),
        pytest.param("euler", {}, marks=pytest.mark.slow),
        pytest.param("residual", {"max_step": 0.4}, marks=pytest.mark.slow),
    ],
)
def test_brownian_motion_with_a_drift_has_its_exact_likelihood(kind, proposal, steps):
    arguments = {"sde": lambda: (-0.7, 1.0), "x0": 1.0, "sigma": SIGMA}
    model = study(TIMES, Y, boundaries={0: kind(lower=0)}, **arguments, **steps)
    lattice = brownian(-0.7, kind is sd.Absorbing)
    assert_unbiased(
        estimates(model, proposal), [lattice.loglik(1, TIMES, y, SIGMA) for y in Y], 1e-3
    )


def between_two_kinds():
    model = study(
        TIMES,
        Y,
        sde=lambda x: (2 * (0.5 - x), 0.6 + 0.3 * x),
        x0=1.0,
        sigma=SIGMA,
        params={"top": np.full(2, 1.6)},
        boundaries={0: [sd.Absorbing(lower=0), sd.Reflecting(upper="top")]},
    )
    return model, Lattice(lambda x: 2 * (0.5 - x), lambda x: 0.6 + 0.3 * x, 0, 1.6, (True, False))


def test_a_nonlinear_sde_between_two_kinds_of_limit_has_its_likelihood():
    model, lattice = between_two_kinds()
    exact = [lattice.loglik(1, TIMES, y, SIGMA) for y in Y]
    assert_unbiased(estimates(model), exact, ALLOWED / MOST_ERRORS)


LONG_WAITS = {
    "a slow leak": (lambda x: 2 * (1 - x), 0.7, 1.0, (0, 4), 20.0, [[1.0], [0.0]]),
    "a quick decision": (lambda x: 1 + 0 * x, 1.0, 0.5, (0, 1), 30.0, [[1.0], [0.0]]),
}


@pytest.mark.parametrize("case", LONG_WAITS)
def test_absorption_is_seen_in_an_interval_far_longer_than_it_takes_or_than_the_memory(case):
    drift, noise, x0, limits, time, values = LONG_WAITS[case]
    arguments = {"x0": x0, "sigma": SIGMA, "boundaries": {0: sd.Absorbing(*limits)}}
    model = study([time], values, sde=lambda x: (drift(x), noise), **arguments)
    lattice = Lattice(drift, lambda x: noise + 0 * x, *limits, (True, True))
    exact = [lattice.loglik(x0, [time], y, SIGMA) for y in values]
    assert_unbiased(estimates(model, "euler", 300), exact, ALLOWED / MOST_ERRORS)


def test_a_simulation_between_two_kinds_of_limit_has_its_law():
    model, lattice = between_two_kinds()
    x = simulated(model, 1500).reshape(-1, len(TIMES))
    laws = np.array([lattice.start(1) @ lattice.step(time) for time in TIMES])
    assert x.min() == 0
    assert x.max() <= 1.6
    assert_mean(x, laws @ lattice.states)
    assert_mean(x == 0, laws[:, 0])
    assert (np.diff(1 * (x == 0)) >= 0).all()


@pytest.mark.parametrize("kind", [sd.Reflecting, sd.Absorbing])
def test_a_path_between_records_has_its_law_given_the_data(kind):
    arguments = {"sde": lambda: (-0.7, 1.0), "x0": 1.0, "sigma": SIGMA}
    model = study([2.0], [[0.1]] * 8, boundaries={0: kind(lower=0)}, **arguments)
    x = sd.sample_paths(no_draws(300), [1.0], model=model, **SILENT).values.ravel()
    lattice = brownian(-0.7, kind is sd.Absorbing)
    later = lattice.step(1.0) @ stats.norm.pdf(0.1, lattice.states, SIGMA)
    law = lattice.start(1) @ lattice.step(1.0) * later
    assert x.min() >= 0
    assert_mean(x, law @ lattice.states / law.sum())
    assert_mean(x < 0.205, law[lattice.states < 0.205].sum() / law.sum())


@cache
def posterior_of_the_drift():
    drifts = np.linspace(-3.5, 2.5, 41)
    lattices = [
        Lattice(lambda x, a=a: a + 0 * x, np.ones_like, 0, 8, (True, False), 161) for a in drifts
    ]
    weight = np.exp([sum(each.loglik(1, TIMES, y, SIGMA) for y in Y) for each in lattices])
    return np.average(drifts, weights=weight * stats.norm.pdf(drifts))


@pytest.mark.parametrize(
    "step", [sd.CWPM, *(pytest.param(each, marks=pytest.mark.slow) for each in STEPS[1:])]
)
def test_every_step_finds_the_posterior(step):
    model = study(
        TIMES,
        Y,
        sde=lambda drift: (drift, 1.0),
        x0=1.0,
        sigma=SIGMA,
        params=lambda: {"drift": pm.Normal("drift")},
        boundaries={0: sd.Absorbing(lower=0)},
    )
    drift = posterior_of(fit(model, step(model=model), 2000, tune=200))["drift"].values
    assert chain_error(drift) < 0.03
    assert abs(drift.mean() - posterior_of_the_drift()) < MOST_ERRORS * chain_error(drift)


def test_other_components_go_on_once_one_is_absorbed():
    """The integral of an absorbed martingale keeps its mean, and the clock keeps running."""
    model = study(
        [3.0],
        [[0.0]] * 8,
        sde=lambda x: ([0.0, x[0], 1.0], [1.0, 0.0, 0.0]),
        observe=lambda x: pm.Normal.dist(x[0], 1.0),
        x0=[1.0, 0.0, 0.0],
        boundaries={0: sd.Absorbing(lower=0)},
    )
    x = simulated(model, 400).reshape(-1, 3)
    assert_mean(x[:, 0] == 0, 2 * stats.norm.cdf(-1 / np.sqrt(3)))
    assert_mean(x[:, 1], 3.0)
    np.testing.assert_allclose(x[:, 2], 3.0)
    assert x[:, 1].min() > 0


@pytest.mark.parametrize("kind", [sd.Reflecting, sd.Absorbing])
def test_an_ode_leans_on_a_limit_or_stays_there(kind):
    times = np.array([0.4, 1.0, 2.5, 3.0])
    model = study(
        times,
        np.zeros(4),
        sde=lambda t: (pm.math.cos(t), 0.0),
        x0=0.0,
        sigma=1.0,
        boundaries={0: kind(upper=0.5)},
    )
    later = np.sin(times[2:]) - 0.5 if kind is sd.Reflecting else [0.5, 0.5]
    np.testing.assert_allclose(simulated(model, 1)[0], [np.sin(0.4), 0.5, *later], atol=1e-6)


@pytest.mark.parametrize(("kind", "end"), [(sd.Absorbing, 0.0), (sd.Reflecting, 32.0)])
def test_a_smooth_path_meets_a_limit_that_both_of_its_ends_are_within(kind, end):
    model = study(
        [10.0],
        [0.0],
        sde=lambda x: ([x[1], 1.0], [0.0, 0.0]),
        observe=lambda x: pm.Normal.dist(x[0]),
        x0=[1.5, -2.0],
        boundaries={0: kind(lower=0)},
    )
    assert simulated(model, 1)[0, 0, 0] == pytest.approx(end, abs=1e-5)


@pytest.mark.parametrize("lag", [0.0, 0.5])
def test_a_dose_does_not_lift_a_state_over_its_limit(lag):
    rows = {"ID": 1, "TIME": [0, 2], "DV": [np.nan, 1], "AMT": [10, 0]}
    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda x: (-x / 2, 0.0),
            data=sd.Panel.from_nonmem(pd.DataFrame(rows)),
            x0=0.0,
            sigma=1.0,
            dosing=lambda: {1: sd.Dose(lag=lag)},
            boundaries={0: sd.Reflecting(upper=5)},
        )
    assert simulated(model, 1)[0, 1] == pytest.approx(5 * np.exp(lag / 2 - 1), rel=1e-6)


@pytest.mark.parametrize(
    ("boundaries", "complaint"),
    [
        (lambda: sd.Reflecting(lower=0), "must be a dict"),
        (lambda: {1: sd.Reflecting(lower=0)}, "component 1. Components count from 0"),
        (lambda: {0: 0.0}, "must give component 0 an sd.Reflecting"),
        (lambda: {0: sd.Absorbing()}, "needs a `lower` limit"),
        (lambda: {0: sd.Absorbing(lower=np.nan)}, "must be a number, or the name"),
        (lambda: {0: sd.Absorbing(lower="floor")}, "the limit 'floor'.*It may name: k"),
        (lambda: {0: sd.Absorbing(lower=2, upper=2)}, "not below its upper limit"),
        (lambda: {0: [sd.Absorbing(lower=0), sd.Reflecting(lower=-1)]}, "more than one lower"),
        (lambda: {0: sd.Reflecting(lower=2)}, "subject 0 at 1, beyond its limit of 2"),
    ],
)
def test_bad_boundaries_are_refused(boundaries, complaint):
    arguments = {"sde": lambda k: (k, 1.0), "x0": 1.0, "sigma": 1.0, "params": {"k": 1.0}}
    with pytest.raises((TypeError, ValueError), match=complaint):
        study(TIMES, Y, boundaries=boundaries(), **arguments)


@pytest.mark.parametrize(
    ("kind", "steady", "complaint"),
    [(sd.Absorbing, 0, "dose in row 0.*absorbing"), (sd.Reflecting, 1, "steady state.*boundaries")],
)
def test_doses_that_a_boundary_rules_out_are_refused(kind, steady, complaint):
    rows = {"ID": 1, "TIME": [0, 1], "DV": [np.nan, 1], "AMT": [5, 0]}
    panel = sd.Panel.from_nonmem(pd.DataFrame(rows | {"SS": [steady, 0], "II": [steady, 0]}))
    with pm.Model(), pytest.raises(ValueError, match=complaint):
        sd.SDEMEMLikelihood(
            "y", sde=lambda x: (-x, 1.0), data=panel, x0=1.0, sigma=1.0, boundaries={0: kind(0)}
        )


def test_a_wall_that_is_written_as_a_switch_is_pointed_out(recwarn):
    arguments = {"x0": 1.0, "sigma": 1.0}
    study(TIMES, Y, sde=lambda x: (0.0, pm.math.switch(x > 0, pm.math.sqrt(x), 0.0)), **arguments)
    study(TIMES, Y, sde=lambda x: (0.0, pm.math.switch(x > 0, 1.0, 2.0)), **arguments)
    assert not [each for each in recwarn if "boundaries" in str(each.message)]
    with pytest.warns(UserWarning, match=r"boundaries=\{0: sd.Absorbing"):
        study(TIMES, Y, sde=lambda x: (0.0, pm.math.switch(x < 37.5, 1.0, 0.0)), **arguments)
