"""Habits of older releases of PyMC that must not reach a result."""

import numpy as np
import pymc as pm

import pymc_sdemem as sd
from tests.models import QUIET, fit, posterior_of, stats_of, toy_model


def test_a_predictive_check_does_not_change_the_next_fit(tmp_path):
    with toy_model() as model:
        first = fit(model, sd.CWPM(sweeps=2), 5, 5)
        options = {"step": sd.CWPM(sweeps=2), "tune": 5, "checkpoint": tmp_path} | QUIET
        sd.sample(2, **options)

        pm.sample_posterior_predictive(first, progressbar=False)
        assert posterior_of(fit(model, sd.CWPM(sweeps=2), 5, 5)).equals(posterior_of(first))
        pm.sample_posterior_predictive(first, progressbar=False)
        assert np.isfinite(sd.sample_paths(first, draws=2)).all()
        pm.sample_posterior_predictive(first, progressbar=False)
        assert posterior_of(sd.sample(4, **options)).sizes["draw"] == 4


def test_warm_up_is_counted_when_a_stock_step_follows_ours():
    with toy_model() as model:
        own = sd.CWPM([model[name] for name in ("level", "gamma", "sigma", "tau")], sweeps=2)
        step = [own, pm.Metropolis([model["mu"]])]
        for sample in pm.sample, sd.sample:
            idata = sample(4, tune=7, step=step, **QUIET)
            assert posterior_of(idata).sizes["draw"] == 4
            assert "tune" not in stats_of(idata)
