"""Warm-up finds the posterior, chooses a filter there, and says what it is doing."""

import copy

import numpy as np
import pymc as pm
import pytest

import pymc_sdemem as sd
from examples.benchmarks.zoo_models import predator_prey, schlogl
from pymc_sdemem.compat import get_group
from pymc_sdemem.steps.stages import describe_stage
from pymc_sdemem.warmup.filter_choice import FilterChoice
from tests.models import fit, panel_of, posterior_of, stats_of, toy_frame, toy_model, toy_posterior
from tests.oracles import MOST_ERRORS, moment_scores


def test_the_stages_come_in_order():
    model = toy_model()
    idata = fit(model, sd.CWPM(model=model, sweeps=2), 1, 12, discard_tuned_samples=False)
    stats = get_group(idata, "warmup_sample_stats").isel(chain=0)
    rows = [{name: int(stats[name][i]) for name in ("particles", "sweeps")} for i in range(12)]
    stages = list(dict.fromkeys(map(describe_stage, rows)))
    assert stages == ["searching", "choosing a filter", "sweeps: 2"]


def test_a_hopeless_record_is_named_early():
    frame = toy_frame()
    frame.loc[8, "y"] += 300
    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda x, a: (a - x, 0.3),
            data=panel_of(frame),
            x0=0,
            params={"a": pm.Normal("a", 0, 0.1)},
            sigma=0.1,
            substeps=2,
        )
    with pytest.warns(UserWarning, match="expects to need .* subject 's1' from time 1.2 to 2"):
        fit(model, sd.CWPM(model=model, proposal="euler", particles=50), draws=1, tune=12)


def test_a_model_with_too_many_shared_parameters_for_a_metric_is_sampled(monkeypatch):
    monkeypatch.setattr("pymc_sdemem.algorithms.roles.MOST_DENSE", 2)
    posterior = posterior_of(fit(model := toy_model(), sd.CWPM(model=model), 1000, 300))
    mean, variance = toy_posterior()["mu"]
    assert np.abs(moment_scores(posterior["mu"].values, mean, variance)).max() < MOST_ERRORS


@pytest.mark.slow
@pytest.mark.parametrize(("build", "most_particles"), [(predator_prey, 2), (schlogl, 32)])
def test_off_centre_priors_buy_few_particles(build, most_particles):
    model, truth = build()
    idata = fit(model, draws=300, tune=300, chains=2)
    assert stats_of(idata)["particles"].max() <= most_particles
    for name, value in truth.items():
        draws = posterior_of(idata)[name]
        assert abs(draws.mean() - value) < 4 * draws.std()


def test_a_chain_that_turned_to_a_conditional_filter_resumes_exactly(monkeypatch):
    def conditional(choice):
        return choice.plan._replace(is_conditional=True, particles=4)

    monkeypatch.setattr(FilterChoice, "best", conditional)
    model, ends = toy_model(), []
    for resumes in False, True:
        step, point = sd.CWPM(model=model, proposal="euler", sweeps=8, rng=0), model.initial_point()
        for _ in range(12):
            point, (stats,) = step.step(point)
            if resumes:
                step.snapshot = copy.deepcopy(step.snapshot)
        ends.append(point)
    assert stats["particles"] == 4
    np.testing.assert_equal(*ends)
