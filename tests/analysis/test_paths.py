import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_sdemem as sd
from tests.analysis.draws import POINT, repeated
from tests.filters.test_unbiased import SLOPE
from tests.models import TIMES, fit, panel_of, toy_frame, toy_model, toy_moments
from tests.oracles import assert_mean, euler_moments, gaussian_smoother

QUIET = {"progressbar": False, "random_seed": 1}


def assert_moments(draws, mean, covariance):
    errors = draws.reshape(len(draws), -1) - mean
    assert_mean(errors, 0)
    assert_mean(errors[:, :, None] * errors[:, None], covariance)


@pytest.mark.parametrize("options", [{}, {"proposal": "euler", "particles": 64}])
def test_paths_and_forecasts_match_the_kalman_smoother(options):
    times = np.r_[TIMES, 3.5, 5.0]
    paths = sd.sample_paths(repeated(3000), times, model=toy_model(), **QUIET | options)
    unit, covariance = toy_moments(times)
    y = np.r_[toy_frame().y[5:10], np.nan, np.nan]
    assert paths.dims == ("chain", "draw", "subject", "time")
    assert_moments(
        paths.sel(subject="s1").values[0], *gaussian_smoother(unit, 0.49 * covariance, y, 1, 0.3)
    )


def test_times_between_euler_steps_are_brownian_bridges():
    frame = pd.DataFrame({"subject": "a", "time": [0.0, 1.0, 2.0], "y": [0.1, 1.5, 0.4]})
    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y", sde=lambda: (0.5, 0.8), data=panel_of(frame), x0=0, sigma=0.3, substeps=2
        )
    times = np.array([-1, 0, 0.1, 0.3, 0.5, 0.9, 1, 1.7, 2])
    paths = sd.sample_paths(repeated(3000), times[::-1], model=model, **QUIET).values[0, :, 0, ::-1]
    y = frame.set_index("time").y.reindex(times[1:]).values
    exact = gaussian_smoother(
        0.5 * times[1:], 0.64 * np.minimum.outer(times, times)[1:, 1:], y, 1, 0.3
    )
    assert np.isnan(paths[:, 0]).all()
    assert_moments(paths[:, 1:], *exact)


@pytest.mark.parametrize("diffusion", [[[0.5, 0.1], [0.2, 0.4]], [[0.6, 0.0], [0.0, 0.0]]])
def test_vector_paths_with_a_dose_match_the_kalman_smoother(diffusion):
    frame = pd.DataFrame(
        {"subject": 1, "time": [0, 0.5, 1, 2], "y": [0.1, 0.9, 0.5, 1.8], "dose": [2, 0, 1, 0]}
    )
    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda x: (SLOPE @ x, diffusion),
            observe=lambda x: pm.Normal.dist(x[1], 0.25),
            data=panel_of(frame, dose="dose"),
            x0=[0, 0],
            substeps=2,
        )
    paths = sd.sample_paths(
        repeated(3000), frame.time, proposal="euler", particles=64, model=model, **QUIET
    )
    bolus = np.outer(frame.dose, [1, 0])
    prior = euler_moments(frame.time.values, [0, 0], SLOPE, lambda t: 0, diffusion, 2, bolus)
    assert_moments(paths.values[0], *gaussian_smoother(*prior, frame.y.values, [0, 1], 0.25))


def test_forecast_intervals_have_their_nominal_coverage():
    count, rng, (unit, covariance) = 300, np.random.default_rng(0), toy_moments(np.r_[TIMES, 4.0])
    x = rng.normal(0.5, 0.6, (count, 1)) * unit + rng.multivariate_normal(
        0 * unit, 0.36 * covariance, count
    )
    frame = toy_frame(count).assign(y=rng.normal(x[:, :-1], 0.4).ravel())
    with toy_model(frame) as model:
        paths = sd.sample_paths(fit(model, sd.CWPM(sweeps=1), 400, 200), [4.0], **QUIET)
    ranks = (paths.values[0, ..., 0] < x[:, -1]).mean(0)
    for level in 0.5, 0.9:
        assert (
            stats.binomtest(int((np.abs(ranks - 0.5) < level / 2).sum()), count, level).pvalue
            > 1e-3
        )


def test_known_subjects_keep_their_effects_and_new_ones_draw_them():
    labels = ["s1", "new", "other", "third", "fourth"]
    design = pd.DataFrame(
        [(label, t, 2.0 * (t == 0)) for label in labels for t in TIMES],
        columns=["subject", "time", "dose"],
    )
    result = sd.predict(
        repeated(3000), panel_of(design, observed=None, dose="dose"), model=toy_model(), **QUIET
    )
    unit, covariance = toy_moments()
    decay = euler_moments(TIMES, 2.0, -0.7, lambda t: 0, 0, 2)[0]
    x, observed = (
        result[name].values[0].reshape(3000, len(labels), -1) for name in ("x", "observed")
    )
    assert result.subject.values.tolist() == design.subject.tolist()
    assert_moments(x[:, 0], decay + unit, 0.49 * covariance)
    population = 0.25 * np.outer(unit, unit) + 0.49 * covariance + 0.09 * np.eye(len(TIMES))
    assert_moments(
        observed[:, 1:], np.tile(decay + POINT["mu"] * unit, 4), np.kron(np.eye(4), population)
    )


def test_a_new_subject_can_share_a_study_subjects_group():
    panel = panel_of(toy_frame())
    with pm.Model(coords=panel.coords):
        x0 = pm.Normal("level", pm.Data("group", [0.0, 0.0, 100.0]), dims="subject")
        sd.SDEMEMLikelihood("y", sde=lambda: (0, 1), data=panel, x0=x0, sigma=1)
        design = panel_of(pd.DataFrame({"subject": ["n"], "time": [0]}), observed=None)
        assert sd.predict(repeated(20), design, like={"n": "s2"}, **QUIET)["x"].min() > 90
        with pytest.raises(ValueError, match="`like` maps 'n' to 's9'"):
            sd.predict(repeated(20), design, like={"n": "s9"})


def test_draws_of_another_model_are_refused():
    draws = repeated(5)["posterior"].to_dataset()
    with pytest.raises(ValueError, match="'subject' labels differ"):
        sd.sample_paths(draws.assign_coords(subject=["s2", "s1", "s0"]), model=toy_model())
    with pytest.raises(ValueError, match="No value is given for 'gamma'"):
        sd.sample_paths(draws.drop_vars("gamma"), model=toy_model())
