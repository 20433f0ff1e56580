"""An exception in a user's code reaches the user, and only where sampling really met it."""

import _thread
import math
import pickle
import threading

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.raise_op import Assert

import pymc_sdemem as sd
from pymc_sdemem.filters.factory import make_filter
from pymc_sdemem.filters.filtering import run_filter
from pymc_sdemem.filters.problem import Settings
from pymc_sdemem.native.threads import make_thread_pool
from pymc_sdemem.tracing.lowering import lower
from tests.models import panel_of, toy_frame
from tests.tracing.running import run

QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}


class Broken(Exception):
    pass


def wrapped(function):
    return wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.asarray(function(float(x))))


def fragile():
    """Return the identity, and a list whose first item it calls, once there is one."""
    actions = []
    return wrapped(lambda x: ([action() for action in actions[:1]] and x) or x), actions


def fail():
    raise Broken("from the user's code")


def model_with(role, op):
    def at(name, x):
        return op(x) if name == role else x

    with pm.Model() as model:
        rate = pm.LogNormal("rate")
        pm.Potential("pull", -at("prior", rate))
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda x, rate: (at("rate", rate) - at("sde", x), 0.5),
            observe=lambda x: pm.Normal.dist(at("observe", x), 0.5),
            data=panel_of(toy_frame()),
            x0=0.0,
            params={"rate": at("parameter", rate)},
            substeps=2,
        )
    return model


def step_of(model):
    return sd.CWPM(model=model, proposal="euler", particles=4, sweeps=1, rng=0)


ARMED = []


@wrap_py([pt.dscalar], [pt.dscalar])
def importable(x):
    return fail() if ARMED else np.asarray(x)


@pytest.mark.parametrize("role", ["sde", "observe", "prior", "parameter"])
def test_an_error_reaches_the_caller_of_a_step(role, monkeypatch):
    model = model_with(role, importable)
    step = step_of(model)
    point, _ = step.step(model.initial_point())
    monkeypatch.setitem(globals(), "ARMED", [True])
    with pytest.raises(Broken, match="from the user's code"):
        step.step(point)


def filter_of(model, pool=None, **settings):
    filter = make_filter(model["y"].owner.op.cohort.problem, Settings(**settings), pool)
    filter.params[:] = 1.0
    return filter


def test_an_interrupt_ends_a_filter_at_once():
    op, actions = fragile()
    filter, calls = filter_of(model_with("sde", op), particles=50), []
    actions.append(lambda: (calls.append(None), _thread.interrupt_main()))
    with pytest.raises(KeyboardInterrupt):
        run_filter(filter)
    assert len(calls) == 1
    actions.clear()
    run_filter(filter)
    assert np.isfinite(filter.loglik).all()


def test_an_error_in_another_thread_reaches_the_one_that_shared_the_work():
    (op, actions), pool, failed = fragile(), make_thread_pool(2), threading.Event()

    def action():
        if threading.current_thread() is not threading.main_thread():
            failed.set()
            fail()
        failed.wait(0.05)  # Give the other thread its turn.

    filter = filter_of(model_with("sde", op), pool, particles=128)
    actions.append(action)
    with pool.at_work(), pytest.raises(Broken):
        run_filter(filter)


def test_an_error_reaches_the_caller_of_pymcs_logp():
    op, actions = fragile()
    model = model_with("sde", op)
    logp = model.compile_logp(mode="NUMBA")
    actions.append(fail)
    for _ in range(2):  # The failed estimate is not remembered.
        with pytest.raises(Broken):
            logp(model.initial_point())


@pytest.mark.parametrize("proposal", ["euler", "guided"])
def test_lanes_that_only_pad_a_block_never_reach_an_op(proposal):
    filter = filter_of(model_with("rate", wrapped(math.log)), proposal=proposal, particles=3)
    run_filter(filter)
    assert np.isfinite(filter.loglik).all()


def values_of(build, points):
    x = pt.dscalar()
    return run(lower([build(x)], {x: ("params", np.array(0))}), [points])[0]


def test_a_failed_assertion_is_an_error_unless_the_particle_is_already_lost():
    def build(x):
        return Assert("must be positive")(x, x > 0)

    np.testing.assert_array_equal(values_of(build, [2.0, np.nan, 3.0]), [2.0, np.nan, 3.0])
    with pytest.raises(AssertionError, match="must be positive"):
        values_of(build, [2.0, -1.0])


@pytest.mark.slow
def test_a_singular_matrix_has_no_density_unless_it_is_the_users_error():
    def inverse(x):
        return pt.linalg.inv(pt.eye(2) * x)[0, 0]

    found = values_of(inverse, [2.0, 0.0])
    assert found[0] == 0.5
    assert not np.isfinite(found[1])
    with pytest.raises(np.linalg.LinAlgError):
        values_of(wrapped(lambda x: np.linalg.inv(np.eye(2) * x)[0, 0]), [2.0, 0.0])


def test_a_local_function_is_pickled_by_value_and_an_importable_one_by_name():
    copy = pickle.loads(cloudpickle.dumps(wrapped(math.sqrt)))
    assert values_of(copy, [4.0]) == 2
    assert pickle.loads(pickle.dumps(importable)) is importable


@pytest.mark.parametrize("context", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_a_local_function_runs_and_fails_in_worker_processes(context):
    def function(x):
        import multiprocessing

        if multiprocessing.parent_process():
            raise ZeroDivisionError("in a worker")
        return x

    model = model_with("sde", wrapped(function))
    with model, pytest.raises(Exception, match="in a worker") as caught:
        pm.sample(5, tune=5, step=step_of(model), chains=2, cores=2, mp_ctx=context, **QUIET)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)  # PyMC names the chain.
