"""Regimens that would be wrong, or would never end, if they were taken as they come."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sdemem as sd
from tests.grids.studies import SILENT, no_draws


def dosed(dose, **arguments):
    """One dose at time 0, with some further columns, and a sample at `end`."""
    rows = [{"TIME": 0, "AMT": 1.0} | dose, {"TIME": arguments.pop("end", 6), "DV": 1.0}]
    frame = pd.DataFrame(rows).assign(ID="a").fillna({name: 0 for name in ("AMT", *dose)})
    with pm.Model() as model:
        sd.SDEMEMLikelihood("y", data=sd.Panel.from_nonmem(frame), **arguments)
    return model


TWO_STATES = {
    "sde": lambda x: ([-0.1 * x[0], 0.1 * x[0]], [0.0, 0.0]),
    "observe": lambda x: pm.Normal.dist(x[1]),
    "x0": [0.0, 0.0],
}


def test_an_accumulator_is_empty_at_the_dose_of_a_steady_state():
    model = dosed({"SS": 1, "II": 12}, accumulators=[1], **TWO_STATES)
    peak = 1 / (1 - np.exp(-1.2))
    exact = [[peak, 0.0], [peak * np.exp(-0.6), peak * (1 - np.exp(-0.6))]]
    np.testing.assert_allclose(sd.predict(no_draws(1), model=model, **SILENT)["x"][0, 0], exact)
    np.testing.assert_allclose(
        sd.sample_paths(no_draws(1), [0, 6], model=model, **SILENT)[0, 0, 0], exact
    )


def test_a_dose_for_a_compartment_that_gets_none_is_pointed_out():
    with pytest.warns(UserWarning, match="Dose for compartment 2.*the panel doses 1"):
        dosed({}, dosing=lambda: {2: sd.Dose(lag=1.0)}, **TWO_STATES)


def test_a_lag_of_countless_periods_is_refused():
    with pytest.raises(ValueError, match=r"lag 1 to the steady state in row 0 \(subject 'a'\)"):
        dosed({"SS": 1, "II": 1e-9}, dosing=lambda: {1: sd.Dose(lag=1.0)}, **TWO_STATES)


def test_countless_doses_in_a_nonlinear_sde_are_refused():
    arguments = {"sde": lambda x: (-x / (1 + x), 0.1), "x0": 0.0, "sigma": 1.0, "end": 1e6}
    with pytest.raises(ValueError, match="Subject 'a' has 100,001 doses"):
        sd.estimate_loglik({}, model=dosed({"ADDL": 100_000, "II": 5}, **arguments))


@pytest.mark.parametrize(
    "drift", [lambda x: x - x**3, lambda x: 4 * x**2 / (1 + x**2) - x], ids=["wells", "switch"]
)
def test_a_steady_state_of_several_wells_is_refused_or_with_no_noise_pointed_out(drift):
    def estimate(noise):
        arguments = {"sde": lambda x: (drift(x), noise), "x0": 1.0, "sigma": 1.0}
        sd.estimate_loglik({}, model=dosed({"SS": 1, "II": 12, "AMT": 0.01}, **arguments))

    with pytest.raises(ValueError, match=r"row 0.*one of several stable states, and noise"):
        estimate(0.05)
    with pytest.warns(UserWarning, match="one of several stable states. It is sought from `x0`"):
        estimate(0.0)


@pytest.mark.parametrize("draw", [np.random.default_rng(0).normal, np.random.default_rng(0).random])
def test_numpys_random_numbers_in_a_formula_are_refused(draw):
    with pytest.raises(ValueError, match="`sde` gives other numbers each time"):
        dosed({}, sde=lambda x: (draw() - x, 0.1), x0=0.0, sigma=1.0)
    with pytest.raises(ValueError, match="`observe` gives other numbers each time"):
        dosed({}, sde=lambda x: (-x, 0.1), x0=0.0, observe=lambda x: pm.Normal.dist(x + draw()))
