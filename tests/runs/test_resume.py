"""However a run stops, the same call finishes it with the draws of an uninterrupted run."""

import errno
import itertools
import multiprocessing
import os
import signal
import sys
import time
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
import xarray as xr

from pymc_sdemem.compat import get_group
from pymc_sdemem.runs import CheckpointError, checkpoint, journal
from pymc_sdemem.runs.runner import Runner
from tests.runs.cases import (
    CASES,
    assert_same_draws,
    build,
    count_saves,
    run,
    small_model,
    snapshot,
    uninterrupted,
)
from tests.runs.walk import Walk

pytestmark = [
    pytest.mark.usefixtures("no_compilation"),
    pytest.mark.filterwarnings("ignore:.*is multi-threaded:DeprecationWarning"),
]
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="forks the test process")


def start_until(saves, case, folder, **options):
    """Start a run that saves every iteration in a child process, and wait for some saves."""
    child = multiprocessing.get_context("fork").Process(
        target=run, args=(case,), kwargs={"checkpoint": folder, "checkpoint_every": 0} | options
    )
    child.start()
    while child.is_alive() and count_saves(folder) < saves:
        time.sleep(0.001)
    return child


@needs_fork
@pytest.mark.parametrize(
    ("case", "kills"),
    [
        *((case, 4) for case in ("walk", "CWPM with NUTS", "MPM")),
        *(pytest.param(case, 30, marks=pytest.mark.slow) for case in CASES),
    ],
)
def test_sigkill_at_random_moments(tmp_path, case, kills):
    expected = uninterrupted(case)
    rng = np.random.default_rng()
    stopped_at = []
    for saves in [2, *sorted(rng.integers(3, 90, kills - 1))]:
        child = start_until(saves, case, tmp_path, cores=int(rng.integers(1, 3)))
        time.sleep(rng.uniform(0, 0.01))
        child.kill()
        child.join()
        assert child.exitcode in (0, -signal.SIGKILL)
        stopped_at.append(count_saves(tmp_path))

    assert stopped_at == sorted(stopped_at)
    assert 0 < stopped_at[0] < 100
    assert_same_draws(run(case, checkpoint=tmp_path), expected)


@pytest.mark.parametrize("case", CASES)
def test_the_saved_state_is_complete_at_every_iteration(tmp_path, monkeypatch, case):
    expected = uninterrupted(case)
    advance, save = Runner.advance, journal.Journal.save

    def from_disk(self, position, seconds):
        self._at = None
        return advance(self, saved.get(position.chain, position), seconds)

    def save_and_read(self):
        save(self)
        saved.update(enumerate(self._checkpoint.read_positions()))

    saved = {}
    monkeypatch.setattr(Runner, "advance", from_disk)
    monkeypatch.setattr(journal.Journal, "save", save_and_read)
    assert_same_draws(run(case, checkpoint=tmp_path, checkpoint_every=0), expected)


@needs_fork
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_sigint_with_processes(tmp_path, capfd):
    child = start_until(5, "walk", tmp_path, cores=2, draws=10**5)
    while child.is_alive():  # Python drops an interrupt that lands in a finalizer.
        os.kill(child.pid, signal.SIGINT)
        child.join(5)
    assert "KeyboardInterrupt" in capfd.readouterr().err
    assert count_saves(tmp_path) >= 5
    assert_same_draws(run(checkpoint=tmp_path), uninterrupted())


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("iteration", [1, 29, 30, 31])
def test_an_exception_saves_what_has_arrived(
    tmp_path, monkeypatch, iterations_run, error, iteration
):
    expected = uninterrupted()
    advance = Runner.advance
    monkeypatch.setattr(Runner, "advance", lambda self, position, _: advance(self, position, 0))
    step = Walk(model=build("walk")[0], trouble=(iteration, error()))
    with pytest.raises(error):
        run(step=step, checkpoint=tmp_path, checkpoint_every=float("inf"))
    assert count_saves(tmp_path) == 1

    iterations_run.clear()
    assert_same_draws(run(checkpoint=tmp_path), expected)
    assert iterations_run[0] == (0, iteration)
    assert len(iterations_run) == 100 - iteration


@pytest.mark.parametrize(
    ("failure", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), CheckpointError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
@pytest.mark.parametrize("first_save", [True, False])
def test_a_failure_at_each_point_of_a_save(tmp_path, monkeypatch, failure, raised, first_save):
    """Fail at the nth disk operation, for every n. A failing write leaves half of its file."""

    def failing(operation):
        def wrapper(path, *arguments):
            if next(calls) != fail_at:
                return operation(path, *arguments)
            if arguments and isinstance(arguments[0], bytes):
                operation(path, arguments[0][: len(arguments[0]) // 2])
            raise failure

        return wrapper

    for fail_at in itertools.count():
        folder = tmp_path / str(fail_at)
        if not first_save:
            run(draws=5, checkpoint=folder)
        before = count_saves(folder)
        calls = itertools.count()
        with monkeypatch.context() as patch:
            for name in ["write_durably", "sync_folder", "replace_file"]:
                patch.setattr(checkpoint, name, failing(getattr(checkpoint, name)))
            try:
                run(checkpoint=folder, checkpoint_every=float("inf"))
            except raised:
                pass
            else:
                break
        assert count_saves(folder) >= before
        assert_same_draws(run(checkpoint=folder), uninterrupted())
    assert fail_at == (11 if first_save else 6)


def test_more_draws_extend_a_run_and_fewer_read_it(tmp_path, iterations_run):
    expected = uninterrupted("compound")
    short = run("compound", draws=8, checkpoint=tmp_path)
    iterations_run.clear()
    extended = run("compound", checkpoint=tmp_path)
    assert_same_draws(extended, expected)
    assert len(iterations_run) == 2 * 12
    seconds = [get_group(idata, "posterior").attrs["sampling_time"] for idata in (short, extended)]
    assert 0 < seconds[0] < seconds[1]

    before = snapshot(tmp_path)
    assert_same_draws(run("compound", draws=8, checkpoint=tmp_path), short)
    assert len(iterations_run) == 2 * 12
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("method", [None, pm.DEMetropolisZ, pm.HamiltonianMC])
def test_other_stock_steps_resume(tmp_path, method):
    model = small_model()
    options = {"model": model, "step": method and method(model=model), "tune": 5}
    run(draws=2, checkpoint=tmp_path, **options)
    assert_same_draws(run(draws=4, checkpoint=tmp_path, **options), run(draws=4, **options))


def test_seed_and_chains_default_to_those_saved(tmp_path):
    run(draws=5, chains=3, checkpoint=tmp_path)
    assert_same_draws(run(chains=None, random_seed=None, checkpoint=tmp_path), run(chains=3))


def test_an_unseeded_run_resumes(tmp_path):
    first = get_group(run(draws=5, random_seed=None, checkpoint=tmp_path), "posterior")
    second = get_group(run(random_seed=None, checkpoint=tmp_path), "posterior")
    xr.testing.assert_equal(second.isel(draw=slice(5)), first)


def test_what_is_returned_may_change(tmp_path):
    run(var_names=["sigma"], discard_tuned_samples=True, checkpoint=tmp_path)
    with small_model() as model:
        pm.Deterministic("twice", 2 * model["sigma"])
        idata = run(model=model, step=Walk(), checkpoint=tmp_path, keep_warning_stat=True)
    posterior = get_group(uninterrupted(), "posterior")
    xr.testing.assert_equal(
        get_group(idata, "posterior"), posterior.assign(twice=2 * posterior["sigma"])
    )
    warnings = get_group(idata, "sample_stats")["warning"].values[0].ravel()
    assert [warning.message for warning in warnings if warning] == ["at 35", "at 42", "at 49"]


def test_saves_come_on_time(tmp_path, monkeypatch):
    """On a clock that each iteration advances by half a second."""
    clock, saved_at = [0.0], [0.0]
    advance, save = Runner.advance, journal.Journal.save

    def slow_advance(self, position, seconds):
        clock[0] += 0.5
        return advance(self, position, 0)

    def noted_save(self):
        saved_at.append(clock[0])
        save(self)

    monkeypatch.setattr(journal, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(Runner, "advance", slow_advance)
    monkeypatch.setattr(journal.Journal, "save", noted_save)
    run(checkpoint=tmp_path)
    gaps = np.diff(saved_at)
    assert gaps.max() <= 10
    assert gaps[:-1].min() >= 9


def test_a_save_does_not_grow_with_the_run(tmp_path):
    def bytes_to_add_one_draw(draws):
        run("compound", draws=draws, chains=1, checkpoint=tmp_path)
        before = snapshot(tmp_path)
        run("compound", draws=draws + 1, chains=1, checkpoint=tmp_path)
        after = snapshot(tmp_path)
        assert sum(name.startswith("state") for name in after) == 1
        return sum(len(file[0]) for name, file in after.items() if before.get(name) != file)

    early = bytes_to_add_one_draw(1)
    assert bytes_to_add_one_draw(200) < early + 500
