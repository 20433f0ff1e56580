"""Model comparison, the tuning aids and the plots."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import signal

import pymc_sdemem as sd
from pymc_sdemem.compat import get_group
from tests.analysis.draws import POINT, repeated
from tests.models import fit, panel_of, toy_frame, toy_model, toy_moments
from tests.oracles import MOST_ERRORS, assert_unbiased, gaussian_loglik

QUIET = {"progressbar": False, "random_seed": 1}


@pytest.mark.parametrize("options", [{}, {"proposal": "euler", "particles": 64, "effect_draws": 8}])
def test_the_subject_likelihood_matches_the_closed_form(options):
    result = sd.compute_log_likelihood(repeated(2000), model=toy_model(), **QUIET | options)
    loglik, (unit, covariance) = get_group(result, "log_likelihood")["y"], toy_moments()
    marginal = 0.4 * unit, 0.25 * np.outer(unit, unit) + 0.49 * covariance
    exact = [gaussian_loglik(*marginal, y, 1, 0.3) for y in toy_frame().y.values.reshape(3, -1)]
    assert loglik.dims == ("chain", "draw", "subject")
    assert_unbiased(loglik.values[0], exact)
    assert options or loglik.std("draw").max() < 0.1


def test_subjects_that_are_not_independent_cannot_be_left_out():
    panel = panel_of(toy_frame())
    with (
        pm.Model(coords=panel.coords),
        pytest.raises(ValueError, match="'level' is not independent"),
    ):
        x0 = pm.ZeroSumNormal("level", dims="subject")
        sd.SDEMEMLikelihood("y", sde=lambda: (0, 1), data=panel, x0=x0, sigma=1)
        sd.compute_log_likelihood(repeated(5))


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_everything_works_on_a_saved_and_reloaded_fit(tmp_path):
    frame = toy_frame(6).replace({"s0": "$\\bad{$"})
    with toy_model(frame) as model:
        fit(model, sd.CWPM(sweeps=3), 100, 100, chains=2).to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    with toy_model(frame):
        assert az.loo(sd.compute_log_likelihood(idata), pointwise=True).pareto_k.shape == (6,)
        assert sd.sample_paths(idata, draws=10).shape == (2, 5, 6, 101)
        assert sd.predict(idata, draws=10)["observed"].shape == (2, 5, 30)
        plots = sd.plot_paths, sd.plot_vpc, sd.plot_filter_health
        figures = [sd.plot_panel(panel_of(frame)), *(plot(idata, draws=10) for plot in plots)]
    assert [len(axes) for axes in figures] == [1, 6, 1, 1]
    for axes in figures:
        axes[0].figure.savefig(tmp_path / "plot.png")
    np.testing.assert_array_equal(figures[1][1].lines[1].get_ydata(), frame.y[5:10])
    plt.close("all")


def test_filter_health_points_at_an_outlier():
    frame = toy_frame()
    frame.loc[8, "y"] += 5
    (ax,) = sd.plot_filter_health(
        repeated(10), proposal="euler", model=toy_model(frame), random_seed=1
    )
    marks = ax.collections[0]
    assert marks.get_offsets()[marks.get_array().argmin()].tolist() == [frame.time[8], 1]
    plt.close("all")


def test_multi_ess_matches_an_autoregression():
    length, rng = 250_000, np.random.default_rng(0)
    series = [signal.lfilter([1], [1, -r], rng.normal(size=(2, length))) for r in (0.0, 0.6)]
    posterior = xr.Dataset({n: (("chain", "draw"), x) for n, x in zip("ab", series, strict=True)})
    ratio = sd.multi_ess(xr.DataTree.from_dict({"posterior": posterior})) / (
        2 * length / np.sqrt(4)
    )
    # Each of the four variances rests on 500 batches.
    assert abs(ratio - 1) < MOST_ERRORS * np.sqrt(2 / 500 / 4)


def test_sigma_delta_is_the_spread_of_the_absolute_ratio():
    options = {"proposal": "euler", "particles": 30, "repeats": 10_000, "model": toy_model()}
    ratios = np.diff(sd.estimate_loglik(POINT, random_seed=1, **options), axis=0)
    for correlation, sizes in ("none", np.abs(ratios.sum(1))), ("block", np.abs(ratios).ravel()):
        # Two estimates are compared, and successive ratios share a term.
        error = 2 * np.std((sizes - sizes.mean()) ** 2) / (2 * sizes.std() * np.sqrt(len(sizes)))
        measured = sd.sigma_delta(POINT, correlation=correlation, random_seed=2, **options)
        assert abs(measured - sizes.std()) < MOST_ERRORS * error
    assert (
        sd.sigma_delta(POINT, correlation=0.99, random_seed=2, **options)
        < 0.7 * np.abs(ratios.sum(1)).std()
    )


def test_least_particles_meets_its_target_and_no_more():
    with toy_model():
        assert sd.least_particles(POINT).particles == 1
        for options in {}, {"importance": "prior"}:
            options |= {"proposal": "euler", "random_seed": 1}
            least = sd.least_particles(POINT, target=0.5, **options)
            assert least.sigma_delta <= 0.5
            assert sd.sigma_delta(POINT, particles=least.particles // 2, **options) > 0.5
        assert least.effect_draws == least.particles
        with pytest.raises(ValueError, match=r"still .* with 2 particles"):
            sd.least_particles(POINT, target=0.01, proposal="euler", most=2)


@pytest.mark.parametrize(("substeps", "verdict"), [(2, "too few"), (200, "enough")])
def test_the_check_of_substeps_sees_eulers_error(substeps, verdict):
    frame = toy_frame(1).assign(y=lambda each: 3 * np.exp(-each.time))
    with pm.Model() as model:
        params = {"rate": pm.LogNormal("rate")}
        arguments = {"x0": 3, "sigma": 0.05, "params": params, "substeps": substeps}
        sd.SDEMEMLikelihood(
            "y", sde=lambda x, rate: (-rate * x, 0.05), data=panel_of(frame), **arguments
        )
        table = sd.check_substeps(fit(model, sd.CWPM(sweeps=2), 500, 100), **QUIET)
    assert table.loc["rate", "verdict"] == verdict
    assert table.loc["rate", "shift"] > 0  # Euler's decay is too fast, so the rate comes out low.
