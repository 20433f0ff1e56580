"""The move that holds the filters' parameters, against the formulas of non-centred models."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sdemem as sd
from pymc_sdemem.algorithms.roles import Roles
from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.centring import Centring, hold_parameters
from pymc_sdemem.moves.prior import evaluate_prior
from pymc_sdemem.moves.state import State, copy_state
from tests.models import fit, panel_of, posterior_of
from tests.oracles import MOST_ERRORS, chain_error

SUBJECTS, TIMES = 5, np.array([1.0, 2.0])


def model_of(effects, y=None, sigma=1.0):
    """Each subject's line has a known start and no noise of its own."""
    y = np.zeros((SUBJECTS, 2)) if y is None else y
    columns = {"subject": np.repeat(range(len(y)), 2), "time": np.tile(TIMES, len(y))}
    panel = panel_of(pd.DataFrame(columns | {"y": y.ravel()}))
    with pm.Model(coords=panel.coords) as model:
        a, b = effects()
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda a, b: (a, b),
            params={"a": a, "b": b},
            data=panel,
            x0=0.0,
            t0=0.0,
            sigma=sigma,
        )
    return model


def deviates(name):
    return pm.Normal(name, dims="subject")


def correlated():
    c, u, v = pm.Normal("c", shape=4), deviates("u"), deviates("v")
    return c[0] + pm.math.exp(c[1]) * u, pm.math.exp(c[2] * u + pm.math.exp(c[3]) * v)


def two_in_one():
    c, u, v = pm.Normal("c", shape=4), deviates("u"), deviates("v")
    return pm.math.sigmoid(c[0] + pm.math.exp(c[1]) * (u + v)), 1.0


def unstandardised():
    c, u = pm.Normal("c", shape=4), deviates("u")
    return pm.math.exp(c[0] + pm.math.exp(c[1]) * u / 0.001), 1.0


def redundant():
    c, u, v = pm.Normal("c", shape=4), deviates("u"), deviates("v")
    a = c[0] + pm.math.exp(c[1]) * u + 0.7 * v
    return a, 3 * a + 1


def folded():
    c = pm.Normal("c", shape=4)
    return c[0] + deviates("u") ** 2, 1.0


def proposals(effects, count, spread=1.0):
    """Yield states, what the move makes of them, its log Jacobian, and the shared step."""
    model, rng = model_of(effects), np.random.default_rng(0)
    target = Target(model, model.value_vars, model.initial_point())
    roles = Roles(target)
    centring = Centring(target, roles.by_unit(roles.effects))
    centring.effects.anchor.factor[:] *= spread
    for _ in range(count):
        state, proposed, step = State(target), State(target), rng.normal(0, 0.2, 4)
        state.position[:] = rng.normal(0, 0.7, len(state.position))
        state.position[roles.effects] *= spread
        evaluate_prior(centring.prior, state)
        copy_state(proposed, state)
        proposed.position[roles.shared] += step
        log_jacobian = hold_parameters(centring, state, proposed)
        evaluate_prior(centring.prior, proposed)
        yield state, proposed, log_jacobian, step


@pytest.mark.parametrize(
    ("effects", "scales", "spread"),
    [(correlated, [1, 3], 1.0), (two_in_one, [1], 1.0), (unstandardised, [1], 0.001)],
)
def test_the_parameters_are_held_with_the_jacobian_of_the_scales(effects, scales, spread):
    made = [each for each in proposals(effects, 50, spread) if each[2] > -np.inf]
    assert len(made) > 40
    for state, proposed, log_jacobian, step in made:
        np.testing.assert_allclose(proposed.params, state.params, rtol=1e-10, atol=1e-12)
        assert log_jacobian == pytest.approx(-SUBJECTS * step[scales].sum(), abs=1e-5)


def test_effects_that_the_parameters_do_not_determine_are_left_alone():
    for _, _, log_jacobian, _ in proposals(redundant, 100):
        assert log_jacobian == -np.inf


def test_a_proposal_with_no_solution_is_rejected():
    outcomes = set()
    for state, proposed, log_jacobian, step in proposals(folded, 100):
        before, after = state.position[4:], proposed.position[4:]
        outcomes.add(has_solution := bool((before**2 > step[0]).all()))
        if log_jacobian > -np.inf:
            assert has_solution
            assert log_jacobian == pytest.approx(np.log(before / after).sum(), abs=1e-3)
    assert outcomes == {False, True}


def test_a_non_centred_model_with_precise_data_matches_quadrature():
    """The data fix each slope 300 times as well as the population does, which traps other moves."""

    def effects():
        return pm.Normal("mu") + pm.LogNormal("tau", 0, 0.5) * deviates("z"), 0.0

    rng, sigma = np.random.default_rng(1), 0.007
    y = rng.normal(np.outer(rng.normal(size=12), TIMES), sigma)
    slopes, error = y @ TIMES / (TIMES @ TIMES), sigma**2 / (TIMES @ TIMES)
    mu, log_tau = np.meshgrid(np.linspace(-3, 3, 301), np.linspace(-2, 2, 301))
    variance = np.exp(2 * log_tau) + error
    squares = ((slopes[:, None, None] - mu) ** 2).sum(0) / variance + mu**2 + 4 * log_tau**2
    weights = np.exp(-squares / 2) * variance ** (-len(y) / 2)

    model = model_of(effects, y, sigma)
    draws = posterior_of(fit(model, sd.CWPM(model=model, sweeps=3), draws=2000, tune=300))
    for ours, exact in (draws["mu"].values, mu), (np.log(draws["tau"].values), log_tau):
        assert chain_error(ours) < 0.05 * ours.std()
        for power in 1, 2:
            expected = np.average(exact**power, weights=weights)
            assert abs((ours**power).mean() - expected) < MOST_ERRORS * chain_error(ours**power)


def test_a_move_and_its_reverse_are_rejected_together_deep_in_a_neck():
    """Rounding in the parameter hides the effect there, at one end before the other."""

    def effects():
        return 1.0 + pm.math.exp(pm.Normal("log_scale", 0, 10)) * deviates("z"), 1.0

    def move(start, log_scale):
        state, proposed = State(target), State(target)
        state.position[:] = start
        evaluate_prior(centring.prior, state)
        copy_state(proposed, state)
        proposed.position[roles.shared] = log_scale
        return hold_parameters(centring, state, proposed), proposed.position

    model, rng, made = model_of(effects), np.random.default_rng(0), 0
    target = Target(model, model.value_vars, model.initial_point())
    roles = Roles(target)
    centring = Centring(target, roles.by_unit(roles.effects))
    for log_scale in np.linspace(-26, -6, 500):
        start = rng.normal(size=SUBJECTS + 1)
        start[roles.shared] = log_scale
        there, end = move(start, log_scale + rng.normal())
        if there > -np.inf:
            made += 1
            assert move(end, log_scale)[0] == pytest.approx(-there, abs=1e-4)
    assert 100 < made < 500
