"""Every proposal is unbiased, with few particles, against exact answers."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sdemem as sd
from examples.tumour_growth import build_model, read_study
from tests.models import SHARED, needs_shared, panel_of
from tests.oracles import assert_unbiased, euler_moments, gaussian_loglik

PROPOSALS = ["euler", "mdb", "residual", "guided"]
NAN = np.nan
SLOPE = np.array([[-0.8, 0.0], [0.8, -0.3]])


def estimate(model, proposal, particles=3, repeats=40_000, point=None, **options):
    options |= {"proposal": proposal, "particles": particles, "repeats": repeats}
    return sd.estimate_loglik(point or {}, model=model, random_seed=1, **options)


def scalar_case():
    """Ragged, unsorted subjects, with replicates, gaps, and a drift that depends on time."""
    rows = [("b", 1.0, 1.4), ("a", 0.0, NAN), ("b", 0.2, 0.9), ("a", 0.7, 0.3), ("a", 0.7, 0.6)]
    rows += [("c", 0.3, 0.1), ("a", 1.1, NAN), ("a", 2.0, 1.2), ("b", 1.5, 0.8), ("a", 2.4, 0.7)]
    frame, starts = pd.DataFrame(rows, columns=["subject", "time", "y"]), [1.0, 0.2, -0.3]

    def sde(x, t):
        return pm.math.sin(2 * t) - 0.6 * x, 0.7

    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y", sde=sde, data=panel_of(frame), x0=np.array(starts), sigma=0.5, substeps=3
        )
    exact = []
    for (_, own), x0 in zip(frame.groupby("subject", sort=False), starts, strict=True):
        own = own.sort_values("time", kind="stable")
        moments = euler_moments(own.time.values, x0, -0.6, lambda t: np.sin(2 * t), 0.7, 3)
        exact.append(gaussian_loglik(*moments, own.y.values, 1.0, 0.5))
    return model, np.array(exact)


def vector_case(diffusion):
    """Two states, of which one combination is observed."""
    frame = pd.DataFrame(
        {"subject": 1, "time": [0, 0.4, 1, 1.5, 2.5], "y": [0.3, 0.9, NAN, 1.6, 0.7]}
    )
    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda x: ([-0.8 * x[0], 0.8 * x[0] - 0.3 * x[1]], diffusion),
            observe=lambda x: pm.Normal.dist(x[1] + 0.1 * x[0], 0.4),
            data=panel_of(frame),
            x0=[2.0, 0.0],
            substeps=3,
        )
    matrix = np.diag(diffusion) if np.ndim(diffusion) == 1 else diffusion
    moments = euler_moments(frame.time.values, [2, 0], SLOPE, lambda t: 0, matrix, 3)
    return model, gaussian_loglik(*moments, frame.y.values, [0.1, 1], 0.4)


def dosed_case():
    """Boluses, an infusion, a covariate that changes, and channels that go missing separately."""
    rows = [
        (0.0, NAN, NAN, 2.0, 0, 1, 0.0),
        (0.5, 1.5, NAN, 0, 0, 1, NAN),
        (0.8, NAN, NAN, 1.0, 2.0, 2, 0.5),  # ends at 1.3
        (1.0, NAN, 1.3, 0, 0, 1, NAN),
        (2.0, 0.8, 2.0, 0, 0, 1, NAN),  # a trough sample, before the dose at its time
        (2.0, NAN, NAN, 1.5, 0, 1, NAN),
        (2.5, 1.9, 2.2, 0, 0, 1, NAN),
    ]
    frame = pd.DataFrame(rows, columns=["time", "a", "b", "dose", "rate", "cmt", "feed"])
    roles = {"dose": "dose", "rate": "rate", "compartment": "cmt", "covariates": "feed"}
    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda x, feed: ([feed - 0.8 * x[0], 0.8 * x[0] - 0.3 * x[1]], [0.4, 0.3]),
            data=panel_of(frame.assign(subject=1), observed=["a", "b"], **roles),
            x0=[0.0, 0.0],
            sigma=[0.4, 0.5],
            substeps=2,
        )
    times, bolus = [0, 0.5, 0.8, 1, 1.3, 2, 2, 2.5], np.zeros((8, 2))
    bolus[0, 0], bolus[6, 0] = 2.0, 1.5

    def offset(t):
        return [0.5 * (t > 0.79), 2.0 * (0.79 < t < 1.29)]

    moments = euler_moments(times, [0, 0], SLOPE, offset, np.diag([0.4, 0.3]), 2, bolus)
    observed = np.insert(frame[["a", "b"]].values, 4, NAN, axis=0)
    return model, gaussian_loglik(*moments, observed, np.eye(2), [0.4, 0.5])


CASES = {
    "scalar": scalar_case,
    "correlated": lambda: vector_case([[0.5, 0.0], [0.2, 0.4]]),
    "zero noise": lambda: vector_case([0.6, 0.0]),
    "dosed": dosed_case,
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("proposal", PROPOSALS)
def test_linear_models_match_the_kalman_likelihood(case, proposal):
    model, exact = CASES[case]()
    for threshold in 0.0, 0.6, 1.0:
        assert_unbiased(estimate(model, proposal, threshold=threshold), exact)


@pytest.mark.parametrize("case", CASES)
def test_one_guided_particle_is_the_kalman_filter(case):
    model, exact = CASES[case]()
    loglik = estimate(model, "guided", particles=1, repeats=5)
    np.testing.assert_allclose(loglik, np.broadcast_to(exact, loglik.shape), atol=1e-10)


def test_a_model_without_noise_is_an_ode():
    model, exact = vector_case([0.0, 0.0])
    for proposal in PROPOSALS:
        np.testing.assert_allclose(estimate(model, proposal, repeats=2), exact)


def test_results_are_labelled_and_seeded():
    model, _ = scalar_case()
    first, second = (estimate(model, "euler", repeats=4) for _ in range(2))
    assert first.dims == ("repeat", "subject")
    assert first.subject.values.tolist() == ["b", "a", "c"]
    assert first.equals(second)
    assert len(np.unique(first.sel(subject="a"))) == 4


@needs_shared
@pytest.mark.parametrize("proposal", PROPOSALS)
def test_the_tumour_model_matches_the_reference(proposal):
    frame = read_study(SHARED / "data" / "tumorlong_nofollowup.txt")
    model, x0 = build_model(frame), frame.groupby("mouse", sort=False).log_volume.first().values
    for known in json.loads((SHARED / "reference" / "tumour_loglik.json").read_text())["points"]:
        point = {name: known[name] for name in ("gamma", "sigma", "rho")} | {
            "x0": x0,
            "log_beta": 2,
        }
        # With measurement error this small, few of Euler's particles come near the data.
        particles, repeats = (300, 3000) if proposal == "euler" else (3, 10_000)
        loglik = estimate(model, proposal, particles, repeats, point)
        exact = [known["loglik"][str(mouse)] for mouse in loglik.subject.values]
        assert_unbiased(loglik, exact, reference_error=0.001)
