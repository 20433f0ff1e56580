"""Without a checkpoint, `sample` is `pm.sample`."""

import logging
import multiprocessing
import sys
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
import xarray as xr

from pymc_sdemem.compat import get_group
from pymc_sdemem.runs import pools, sample
from tests.runs.cases import OPTIONS, assert_same_draws, build, run, small_model, uninterrupted
from tests.runs.walk import Walk

pytestmark = pytest.mark.usefixtures("no_compilation")


def groups(idata):
    return set(idata.children if isinstance(idata, xr.DataTree) else idata.groups())


def test_result_is_that_of_pm_sample():
    model, step = build("compound")
    actual = uninterrupted("compound")
    states = [method.sampling_state for method in step]
    expected = pm.sample(20, model=model, step=step, **OPTIONS)
    for method, state in zip(step, states, strict=True):
        method.sampling_state = state

    assert_same_draws(actual, expected)
    assert type(actual) is type(expected)
    assert groups(actual) == groups(expected)
    for group in groups(expected):
        ours, theirs = get_group(actual, group), get_group(expected, group)
        assert ours.dtypes == theirs.dtypes
        assert ours.attrs.keys() == theirs.attrs.keys()
    assert get_group(actual, "sample_stats")["divergences"].max() > 0


@pytest.mark.parametrize("partial", [False, True])
def test_steps_are_assigned_as_by_pm_sample(partial):
    options = OPTIONS | {"tune": 5, "target_accept": 0.7, "initvals": {"sigma": 2.0}}
    with small_model() as model:
        step = pm.Metropolis([model["sigma"]]) if partial else None
        actual = sample(3, step=step, **options)
        assert_same_draws(actual, pm.sample(3, step=step, nuts_sampler="pymc", **options))


@pytest.mark.parametrize("mp_ctx", [None, "spawn"])
def test_processes_give_the_same_draws(mp_ctx):
    assert_same_draws(run("compound", cores=2, mp_ctx=mp_ctx), uninterrupted("compound"))
    assert not multiprocessing.active_children()


def test_more_chains_than_processes():
    assert_same_draws(run(chains=5, cores=2, checkpoint_every=0), run(chains=5))


def test_a_step_can_be_used_again():
    assert_same_draws(run("compound"), uninterrupted("compound"))


def test_no_warm_up():
    stats = get_group(run(tune=0, discard_tuned_samples=True), "sample_stats")
    assert stats.sizes["draw"] == 20
    assert not stats["tuning"].any()


def test_options_shape_the_result():
    idata = run(var_names=["total"], discard_tuned_samples=True)
    assert groups(idata) == {"posterior", "sample_stats", "observed_data"}
    xr.testing.assert_equal(
        get_group(idata, "posterior"), get_group(uninterrupted(), "posterior")[["total"]]
    )
    assert "sigma_log__" in get_group(run(idata_kwargs={"include_transformed": True}), "posterior")


def test_warnings_are_logged_and_checks_are_run(caplog):
    with caplog.at_level(logging.DEBUG, logger="pymc"):
        run(cores=2, compute_convergence_checks=True)
    assert caplog.messages.count("at 49") == 2
    assert "too small" in caplog.text


def test_progress_bar(capsys):
    run()
    assert capsys.readouterr().out == ""
    run(progressbar=True)
    assert capsys.readouterr().out.count("50/50") == 2


@pytest.mark.parametrize(("cores", "chains", "share"), [(1, 2, 8), (2, 4, 4), (4, 2, 4), (3, 3, 2)])
def test_chains_share_the_cores(monkeypatch, cores, chains, share):
    monkeypatch.setattr(pools, "available_cores", lambda: 8)
    run(cores=cores, chains=chains)
    assert build("walk")[1].spare_cores == share


def test_a_daemon_runs_its_chains_itself(monkeypatch, iterations_run):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    run(cores=2)
    assert len(iterations_run) == 100
    assert build("walk")[1].spare_cores == 1


@pytest.mark.parametrize("cores", [1, 2])
def test_an_error_in_a_step_reaches_the_caller(cores):
    step = Walk(model=build("walk")[0], trouble=(5, ZeroDivisionError("in the step")))
    with pytest.raises(ZeroDivisionError, match="in the step"):
        run(step=step, cores=cores)
    assert not multiprocessing.active_children()


def test_a_dead_process_is_reported():
    with pytest.raises(RuntimeError, match=r"chain \d died"):
        run(step=Walk(model=build("walk")[0], trouble=(5, "die")), cores=2)


def test_a_process_that_cannot_start_is_reported_however_large_the_step(tmp_path, monkeypatch):
    """As on macOS and Windows, when a script does not guard its call."""
    (tmp_path / "script.py").write_text("raise SystemExit(3)")
    script = SimpleNamespace(__file__=str(tmp_path / "script.py"), __spec__=None)
    monkeypatch.setitem(sys.modules, "__main__", script)
    step = Walk(model=build("walk")[0], trouble=(None, bytes(10**7)))
    with pytest.raises(RuntimeError, match=r"exit code 3.*__main__"):
        run(step=step, cores=2, mp_ctx="spawn")
    assert not multiprocessing.active_children()


def test_ctrl_c_without_a_checkpoint_returns_the_draws_so_far():
    model = build("walk")[0]
    idata = run(step=Walk(model=model, trouble=(40, KeyboardInterrupt())), checkpoint_every=0)
    np.testing.assert_array_equal(
        get_group(idata, "posterior")["effect"],
        get_group(uninterrupted(), "posterior")["effect"][:1, :10],
    )
    with pytest.raises(KeyboardInterrupt):
        run(step=Walk(model=model, trouble=(5, KeyboardInterrupt())))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"draws": -1}, ValueError, "`draws` must be a whole number from 0"),
        ({"draws": 1e3}, ValueError, "`draws` must be a whole number"),
        ({"draws": 0, "tune": 0}, ValueError, "draws or tune"),
        ({"chains": 0}, ValueError, "`chains` must be a whole number from 1"),
        ({"cores": 0}, ValueError, "`cores` must be a whole number from 1"),
        ({"checkpoint_every": float("nan")}, ValueError, "number of seconds"),
        ({"checkpoint_every": "10s"}, ValueError, "number of seconds"),
        ({"var_names": ["efect"]}, ValueError, "some of .*'effect'"),
        ({"target_accept": 0.9}, ValueError, "has none"),
        ({"client": "cluster"}, TypeError, "dask.distributed.Client"),
        ({"chekpoint": "fit"}, TypeError, "chekpoint"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        run(**options)


def test_population_steps_are_refused():
    with pytest.raises(ValueError, match="all chains together"):
        run(step=pm.DEMetropolis(model=build("walk")[0]))
