"""The filters, their gradient and the analyses, on a study with every kind of event."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_sdemem as sd
from pymc_sdemem.filters.factory import make_filter
from pymc_sdemem.filters.filtering import run_afresh
from pymc_sdemem.filters.layout import KALMAN
from pymc_sdemem.filters.problem import Settings
from pymc_sdemem.model.variable import params_of
from tests.analysis.draws import repeated
from tests.dosing import study
from tests.dosing.study import POINT, SIGMA
from tests.oracles import assert_mean, assert_unbiased

slow = pytest.mark.slow
#: Lags that pass a sample, a reset, and more than a period of the steady states.
LAGS = [0.0, 0.7, 1.0, 2.3, 9.1]


def estimates(point, model=None, **options):
    options = {"proposal": "guided", "particles": 1, "repeats": 1, "random_seed": 1} | options
    return sd.estimate_loglik(point, model=model or study.model(), **options).values


def kalman_of(rv):
    """Return a function from parameters to each subject's log-likelihood and its gradient."""
    cohort = rv.owner.op.cohort
    filter = make_filter(
        cohort.problem, Settings(method=KALMAN, is_precise=True, has_gradient=True)
    )

    def run(params):
        return run_afresh(filter, params, np.random.default_rng(0))[0], filter.slopes[0].copy()

    return run


def matrix_of(point):
    return np.tile(np.r_[list(point.values()), study.X0][:, None], 4)


@pytest.mark.parametrize("lag", [1e-300, *LAGS[1:]])
def test_one_guided_particle_gives_the_exact_likelihood(lag):
    point = POINT | {"lag": lag}
    assert_allclose(estimates(point)[0], study.exact_loglik(point), rtol=1e-9)


@slow
@pytest.mark.parametrize("proposal", ["euler", "mdb", "residual"])
def test_the_other_proposals_are_unbiased(proposal):
    found = estimates(POINT, proposal=proposal, particles=32, repeats=2000)
    assert_unbiased(found, study.exact_loglik(POINT))


@pytest.mark.parametrize("lag", [0.7, 9.1])
def test_the_gradient_is_that_of_the_exact_likelihood(lag):
    point = POINT | {"lag": lag}
    loglik, slopes = kalman_of(study.model()["y"])(matrix_of(point))
    assert_allclose(loglik, study.exact_loglik(point), rtol=1e-9)
    for row, (name, value) in enumerate(point.items()):
        above, below = (study.exact_loglik(point | {name: value + x}) for x in (1e-6, -1e-6))
        assert_allclose(slopes[row], (above - below) / 2e-6, rtol=1e-5, atol=1e-6, err_msg=name)
        assert slopes[row].any() or lag > 1  # A late dose has no effect yet.


def saturating(x, k):
    return [-1.2 * x[0], 1.2 * x[0] - 25 * k * x[1] / (15 + x[1])], [0.0, 0.05 * x[1]]


@slow
@pytest.mark.parametrize("options", [{}, {"substeps": 6}], ids=["linearised", "euler"])
def test_a_nonlinear_likelihood_is_continuous_and_has_its_gradient(options):
    with pm.Model():
        panel = study.read(study.TABLE.replace("-1 0 4 2", "-1 0 0 0"))
        # There is a kink, as small as the steps' error, wherever a dose meets a node of the grid.
        rv = study.add_likelihood(POINT | {"lag": 0.73}, panel, sde=saturating, **options)
    run, params = kalman_of(rv), params_of(rv).eval()
    for row in range(len(POINT)):
        shift = 1e-4 * (np.arange(len(params)) == row)[:, None]
        differences = (run(params + shift)[0] - run(params - shift)[0]) / 2e-4
        assert_allclose(run(params)[1][row], differences, rtol=2e-3, atol=1e-3)
    # The lag carries doses across nodes of the grid, across samples and across a period.
    for lag in 0.25, 0.5, 0.75, 1.0, 2.0, 4.0:
        sides = [run(matrix_of(POINT | {"lag": lag + x}))[0] for x in (-1e-8, 0.0, 1e-8)]
        assert_allclose(sides, [sides[1]] * 3, rtol=1e-4)


@slow
def test_an_euler_chain_tends_to_the_sde():
    errors = []
    for substeps in 200, 2000:
        with pm.Model() as model:
            study.add_likelihood(POINT, substeps=substeps)
        errors.append(np.abs(estimates({}, model)[0] - study.exact_loglik(POINT)))
    assert_allclose(errors[1] / errors[0], 0.1, rtol=0.1)


@slow
def test_a_large_state_gives_the_same_likelihood_and_gradient():
    def padded(x, k):
        drift, noise = study.sde(x, k)
        return [*drift, *(x[i - 1] - x[i] for i in range(2, 7))], [*noise, *[0.1] * 5]

    with pm.Model():
        rv = study.add_likelihood(POINT, sde=padded, x0=[*study.X0, *[0.0] * 5])
    loglik, slopes = kalman_of(rv)(params_of(rv).eval())
    assert_allclose(loglik, study.exact_loglik(POINT), rtol=1e-8)
    assert_allclose(slopes[:7], kalman_of(study.model()["y"])(matrix_of(POINT))[1], atol=1e-7)


def test_predictions_have_the_exact_law():
    found = sd.predict(repeated(1500, POINT), model=study.model(), progressbar=False, random_seed=1)
    rows = study.read(study.TABLE).observations
    assert found["time"].sel(row=rows["row"].values).values.tolist() == rows["time"].tolist()
    mean, covariance = study.exact_law(POINT)
    errors = found["x"].sel(row=rows["row"].values, state=1).values[0] - mean
    assert_mean(errors, 0.0)
    assert_mean((errors[:, :, None] * errors[:, None]).reshape(1500, -1), covariance.ravel())


def test_a_new_regimen_in_another_unit_is_predicted():
    with pm.Model() as model:
        pm.Normal("unused")
        study.add_likelihood(POINT, study.read(study.TABLE, time_unit="hours"))
    text = study.TABLE + "new 60 . 8 1 2 0.05 0 180 1\nnew 150 . . 0 . . . . ."
    found = sd.predict(
        repeated(1000, {"unused": 0.0}),
        study.read(text, time_unit="minutes"),
        model=model,
        progressbar=False,
        random_seed=1,
    )
    doses = [(1, 1.35 - 3 * n, 6.4, 6.4 / 3) for n in range(60)]
    assert_mean(found["x"].values[0, :, -1, 1:], study.law(-180, [2.5], doses, POINT["k"])[0])


@slow
def test_paths_are_smoothed_between_events_and_forecast_through_later_ones():
    """The last subject has an oral dose pending at its only sample, and then a reset."""
    later = "|late 0 . 10 1 1 0 0 0 0|late 0.5 1.3 . 0 . . . . .|late 4 . . 3 . . . . ."
    with pm.Model() as model:
        pm.Normal("unused")
        study.add_likelihood(POINT, study.read(study.TABLE.strip() + later))
    paths = sd.sample_paths(
        repeated(1500, {"unused": 0.0}), [1.5, 5.0], model=model, progressbar=False, random_seed=1
    ).sel(state=1, chain=0)
    start, times, doses = study.occasions(**POINT)[5]
    cases = [
        ("steady", [0, 1], study.law(start, [1.5, 5, *times], doses, 0.3), study.values()[8:11]),
        ("late", [0], study.law(0, [1.5, 0.5], [(0, 0.7, 8.0, 0.0)], 0.3), [1.3]),
    ]
    for subject, wanted, (mean, covariance), seen in cases:
        n = len(wanted)
        gain = covariance[:n, n:] @ np.linalg.inv(covariance[n:, n:] + SIGMA**2 * np.eye(len(seen)))
        errors = paths.sel(subject=subject).values[:, wanted] - mean[:n] - gain @ (seen - mean[n:])
        assert_mean(errors, 0.0)
        assert_mean(errors**2, np.diag(covariance[:n, :n] - gain @ covariance[n:, :n]))
    assert_mean(paths.sel(subject="late").values[:, 1:], study.law(4, [5], [], 0.3)[0])


@pytest.mark.parametrize("proposal", ["guided", pytest.param("mdb", marks=slow)])
def test_resets_need_no_dosing(proposal):
    """The doses are then columns of the table. Each of these stretches has one sample."""
    rows = [row for row in study.TABLE.split("\n") if row.startswith(("ID", "reset"))]
    with pm.Model() as model:
        study.add_likelihood({"k": POINT["k"]}, study.read("|".join(rows)), dosing=None)
    exact = study.exact_loglik(POINT | {"lag": 0.0, "fraction": 1.0})[2]
    assert_allclose(estimates({}, model, proposal=proposal), exact, rtol=1e-9)
