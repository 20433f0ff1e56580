"""Models that PyMC has cloned, frozen, nested or given other data."""

import cloudpickle
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.sampling.mcmc import assign_step_methods

import pymc_sdemem as sd
from pymc_sdemem.compat import get_group, set_group
from tests.walks import VALUES, constant_draws, walk, walk_frame, walk_loglik, walk_panel


def hierarchy(name=""):
    with pm.Model(coords={"mouse": list("abc")}) as model:
        mu = pm.Normal("mu")
        pm.Normal("apart")
        with pm.Model(name):
            walk(pm.Normal("rate", mu, dims="mouse"))
    return model


def with_named_dimensions():
    with pm.Model(coords={"mouse": list("abc")}) as model:
        walk(pmd.Normal("rate", pmd.Normal("mu"), dims="mouse"))
    return model


def rewired():
    model = hierarchy()
    return pm.do(model, {"mu": 2 * model["apart"]})


@pytest.mark.parametrize(
    ("build", "names"),
    [
        (lambda: hierarchy("inner"), {"mu", "inner::rate"}),
        (lambda: freeze_dims_and_data(hierarchy()), {"mu", "rate"}),
        (lambda: hierarchy("inner").copy(), {"mu", "inner::rate"}),
        (lambda: pm.observe(hierarchy(), {"y": -VALUES.ravel()}), {"mu", "rate"}),
        (lambda: pm.do(hierarchy(), {"rate": np.ones(3)}), set()),
        (rewired, {"apart", "rate"}),
        (lambda: cloudpickle.loads(cloudpickle.dumps(hierarchy())), {"mu", "rate"}),
        (with_named_dimensions, {"mu", "rate"}),
    ],
    ids=["nested", "frozen", "cloned", "observed", "cut off", "rewired", "pickled", "pymc.dims"],
)
def test_the_variables_above_a_filter_get_a_particle_step(build, names):
    selected = assign_step_methods(build())[1]
    assert {each.name for each in selected.get(sd.CWPM, [])} == names


@pytest.mark.parametrize(
    "change", [freeze_dims_and_data, lambda model: cloudpickle.loads(cloudpickle.dumps(model))]
)
def test_a_copy_of_a_model_keeps_its_labels(change):
    loglik = sd.estimate_loglik({"rate": [0.5, 2.0, 1.0]}, model=change(hierarchy()))
    np.testing.assert_allclose(loglik[0], walk_loglik([1.0, 0.5, 2.0]))


def test_a_predictive_check_leaves_the_model_as_it_was():
    model = hierarchy().copy()
    options = {"model": model, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    trace = pm.sample_prior_predictive(2, **options)
    set_group(trace, "posterior", get_group(trace, "prior"))
    pm.sample_posterior_predictive(trace, progressbar=False, **options)
    assert model.observed_RVs == [model["y"]]


def test_a_replaced_value_may_be_missing():
    values = 2 * VALUES
    values[0, 1] = values[2, 3] = np.nan
    model = pm.observe(pm.do(hierarchy(), {"rate": np.ones(3)}), {"y": values.ravel()})
    exact = walk_loglik(np.ones(3), values)
    np.testing.assert_allclose(sd.estimate_loglik({}, model=model)[0], exact)
    assert model.point_logps(round_vals=8)["y"] == pytest.approx(sum(exact))


def test_replaced_values_are_checked_as_the_panels_were():
    with pm.Model() as model:
        panel = walk_panel()._with_values(np.ones(12))
        observe = lambda x: pm.Poisson.dist(pm.math.exp(x))  # noqa: E731
        walk(pm.Normal("rate"), panel, sigma=None, observe=observe)
        data = pm.Data("counts", np.ones(12))
    for value, message in (0.5, r"discrete.*row 5 \(subject 'a'\)"), (np.inf, "holds inf"):
        changed = pm.observe(model, {"y": np.where(np.arange(12) == 5, value, 1.0)})
        with pytest.raises(ValueError, match=message):
            pm.sample(model=changed)
        with pytest.raises(ValueError, match=message):
            sd.sample_paths(constant_draws(1, rate=0), model=changed)
    changed = pm.observe(model, {"y": data})
    data.set_value(np.ones(11))
    with pytest.raises(ValueError, match=r"shape \(11,\).*12 observations"):
        sd.estimate_loglik({"rate": 0}, model=changed)


def test_an_impossible_replaced_value_is_named():
    with pm.Model() as model:
        panel = walk_panel()._with_values(np.ones(12))
        walk(pm.Normal("rate"), panel, sigma=None, observe=lambda x: pm.LogNormal.dist(x, 0.2))
    changed = pm.observe(model, {"y": np.where(np.arange(12) == 10, -1.0, 1.0)})
    with pytest.raises(pm.exceptions.SamplingError, match="'b' at time 2"):
        changed.check_start_vals(changed.initial_point())


def test_nested_likelihoods_of_one_name_keep_their_own_rows():
    with pm.Model() as model:
        for shift in range(3):
            with pm.Model(f"site{shift}"):
                walk(1.0, walk_panel(walk_frame().set_axis(np.arange(12) + shift)))
    dims = [model.named_vars_to_dims[rv.name][0] for rv in model.observed_RVs]
    assert [model.coords[dim][0] for dim in dims] == [0, 1, 2]
