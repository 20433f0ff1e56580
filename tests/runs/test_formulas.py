"""A checkpoint knows its model's formulas, also where no probe would notice a change."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import FromFunctionOp
from scipy import interpolate, stats

import pymc_sdemem as sd
from pymc_sdemem.runs import formulas
from pymc_sdemem.runs.formulas import describe_formulas, find_formula_difference
from pymc_sdemem.tracing.python_code import describe
from tests.models import QUIET, panel_of

FRAME = pd.DataFrame({"subject": list("aabb"), "time": [0, 10, 0, 8], "y": [0.1, 6, -0.2, 2.4]})


def model_of(sde=lambda rate: (rate, 0.3), rate=lambda: pm.Normal("rate"), observe=None):
    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y",
            sde=sde,
            observe=observe or (lambda x: pm.Normal.dist(x, 0.2)),
            data=panel_of(FRAME),
            x0=0.0,
            params={"rate": rate()},
            substeps=2,
        )
    return model


def wrapped(function):
    return FromFunctionOp(function, [pt.dscalar], [pt.dscalar], None)


def capped(limit):
    class Capped(pt.Op):
        itypes = otypes = (pt.dscalar,)
        calls = 0

        def cap(self, value):
            return min(value, self.limit)

        def perform(self, node, inputs, outputs):
            self.calls += 1
            outputs[0][0] = np.asarray(self.cap(float(inputs[0])))

    op = Capped()
    op.limit = limit
    return op


def penalised(limit):
    rate = pm.Normal("rate")
    pm.Potential("penalty", -1.0 * (rate > limit))
    return rate


def iterated(limit):
    options = {"outputs_info": pm.Normal("rate"), "n_steps": 2, "return_updates": False}
    return pytensor.scan(lambda x: pt.minimum(x, limit), **options)[-1]


def custom(limit):
    return pm.CustomDist("rate", logp=lambda value: -(value**2) - 1.0 * (value > limit))


#: Each maps 50 and 60 to models that agree wherever a probe is likely to fall.
IN_GRAPHS = {
    "a time": lambda c: model_of(lambda t, rate: (rate * (t > c), 0.3)),
    "a narrow pulse": lambda c: model_of(lambda t, rate: (rate + pt.exp(-((t - c) ** 2)), 0.3)),
    "a floor": lambda c: model_of(lambda x, rate: (rate, pt.sqrt(pt.maximum(x, c * 1e-14)))),
    "a limit of detection": lambda c: model_of(
        observe=lambda x: pm.Censored.dist(pm.Normal.dist(x, 0.2), lower=None, upper=c)
    ),
    "a clipped parameter": lambda c: model_of(rate=lambda: pt.minimum(pm.Normal("rate"), c)),
    "a truncated prior": lambda c: model_of(rate=lambda: pm.TruncatedNormal("rate", upper=c)),
    "a potential": lambda c: model_of(rate=lambda: penalised(c)),
}
CHANGES = IN_GRAPHS | {
    "a function": lambda c: model_of(
        lambda t, rate: (rate * (t > 50) * (pt.sin if c == 50 else pt.cos)(t), 0.3)
    ),
    "an argument": lambda c: model_of(lambda t, x, rate: (rate * ((t if c == 50 else x) > 9), 0.3)),
    "a loop": lambda c: model_of(rate=lambda: iterated(c)),
    "a logp": lambda c: model_of(rate=lambda: custom(c)),
    "a closure": lambda c: model_of(lambda rate: (wrapped(lambda v: np.minimum(v, c))(rate), 0.3)),
    "an Op's attribute": lambda c: model_of(lambda rate: (capped(c)(rate), 0.3)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_hidden_change_is_found_and_the_same_model_is_recognised(change):
    model = CHANGES[change](50)
    saved = describe_formulas(model)
    model.point_logps()  # Running a model must not change what it is.
    assert find_formula_difference(model, saved) is None
    assert find_formula_difference(CHANGES[change](50), saved) is None
    assert "another model" in find_formula_difference(CHANGES[change](60), saved)


class Cap:
    def __init__(self, limit):
        self.limit, self.last = limit, None

    def __call__(self, value):
        self.last = value
        return min(self.last, self.limit)


def cap_by(settings, value):
    return min(value, settings.limit)


#: What a user's function may hold, given a limit and a setting that it does not read; and its use.
HELD = {
    "settings": (lambda c, n: SimpleNamespace(limit=c, draws=n), lambda k: lambda v: cap_by(k, v)),
    "a dict": (lambda c, n: {"limit": c, "draws": n}, lambda k: lambda v: min(v, k["limit"])),
    "a class": (lambda c, n: type("K", (), {"limit": c}), lambda k: lambda v: min(v, k.limit)),
    "a callable": (lambda c, n: Cap(c), lambda k: lambda v: k(v) + 0 * k.last),
    "a table": (lambda c, n: pd.DataFrame({"a": ["x"], "b": c}), lambda k: lambda v: v * k.b[0]),
    "a cache": (lambda c, n: cache(lambda v: min(v, c)), lambda k: lambda v: k(v)),
    "vectorize": (lambda c, n: np.vectorize(lambda v: min(v, c)), lambda k: lambda v: k(v)),
    "a spline": (lambda c, n: interpolate.CubicSpline([0, 1], [0, c]), lambda k: lambda v: k(v)),
    "a distribution": (lambda c, n: stats.norm(c).cdf, lambda k: lambda v: k(v)),
}


@pytest.mark.parametrize("kind", HELD)
def test_an_object_is_known_by_what_is_read_from_it(kind):
    make, use = HELD[kind]
    function = use(make(50, 100))
    saved = describe(function)
    function(1.0)
    assert describe(function) == saved == describe(use(make(50, 200)))
    assert describe(use(make(60, 100))) != saved


def test_names_do_not_matter():
    def halve(value):
        return value / 2

    def first(rate):
        return wrapped(lambda v: halve(v))(rate), 0.3

    def half_of(number):
        """Half."""
        return number / 2

    def second(rate):
        def drift(given):
            return half_of(given)

        result = wrapped(drift)(rate)
        result.name = "drift"
        return result, 0.3

    assert find_formula_difference(model_of(second), describe_formulas(model_of(first))) is None


@pytest.mark.parametrize("change", IN_GRAPHS)
def test_an_upgrade_may_change_a_graph_but_not_a_constant(change):
    saved = describe_formulas(CHANGES[change](50))
    saved["software"][0] = "pymc 5.0.0"
    for each in saved["signatures"].values():
        each["structure"], each["constants"] = "other", [*each["constants"], 0.123]
    assert find_formula_difference(CHANGES[change](50), saved) is None
    assert "another model" in find_formula_difference(CHANGES[change](60), saved)


def test_a_run_resumes_after_an_upgrade_but_not_under_another_sde(tmp_path, monkeypatch):
    def run(draws, onset):
        with model_of(lambda t, rate: (rate * (t > onset), 0.3)):
            return sd.sample(draws, tune=5, checkpoint=tmp_path, random_seed=1, **QUIET)

    first = run(3, 2).posterior["rate"]
    for draws in 4, 5:
        with pytest.raises(sd.CheckpointError, match="the SDE of 'y' has another function"):
            run(draws, 7)
        np.testing.assert_array_equal(run(draws, 2).posterior["rate"][:, :3], first)
        monkeypatch.setattr(formulas, "_own_source", lambda: "a later release")
