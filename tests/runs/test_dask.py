import logging
import os
import signal

import cloudpickle
import pytest
from pymc.util import get_random_generator, get_state_from_generator

from pymc_sdemem.runs import cluster
from pymc_sdemem.runs.runner import Runner
from pymc_sdemem.runs.segments import Position
from tests.runs.cases import (
    CASES,
    assert_same_draws,
    build,
    count_saves,
    interpreted,
    run,
    uninterrupted,
)
from tests.runs.walk import Walk

distributed = pytest.importorskip("distributed")
QUICK = ["CWPM with NUTS"]
pytestmark = pytest.mark.usefixtures("no_compilation")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path_factory.mktemp("dask"),
            silence_logs=logging.CRITICAL,
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


def test_more_chains_than_threads(client, capsys, iterations_run):
    idata = run(client=client, chains=5, progressbar=True)
    assert capsys.readouterr().out.count("50/50") == 5
    assert not iterations_run
    assert build("walk")[1].spare_cores == 1
    assert_same_draws(idata, run(chains=5))


def test_a_run_moves_between_this_machine_and_the_cluster(client, tmp_path):
    run("compound", draws=3, checkpoint=tmp_path)
    run("compound", draws=10, checkpoint=tmp_path, client=client)
    assert_same_draws(run("compound", checkpoint=tmp_path), uninterrupted("compound"))


def test_an_error_on_a_worker_reaches_the_caller_after_a_save(client, tmp_path):
    step = Walk(model=build("walk")[0], trouble=(5, ZeroDivisionError("in the step")))
    with pytest.raises(ZeroDivisionError, match="in the step"):
        run(step=step, client=client, checkpoint=tmp_path, checkpoint_every=0)
    assert count_saves(tmp_path) >= 5
    assert_same_draws(run(client=client, checkpoint=tmp_path), uninterrupted())


@interpreted()
def fit(seed):
    return run(random_seed=seed, cores=2)


def test_a_task_can_be_a_whole_fit(client):
    assert_same_draws(client.submit(fit, 1).result(), uninterrupted())


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[] if case in QUICK else pytest.mark.slow) for case in CASES]
)
def test_a_killed_worker(client, tmp_path, monkeypatch, case):
    expected = uninterrupted(case)
    client.wait_for_workers(2)
    process_ids = client.run(os.getpid)
    submit, requests = cluster.DaskPool.submit, []

    def submit_and_kill(self, position, seconds):
        submit(self, position, seconds)
        requests.append((position.chain, position.iteration))
        if len(requests) == 25:
            holder = next(iter(client.who_has([self._payload]).values()))[0]
            os.kill(process_ids[holder], getattr(signal, "SIGKILL", signal.SIGTERM))

    monkeypatch.setattr(cluster.DaskPool, "submit", submit_and_kill)
    assert_same_draws(run(case, client=client, checkpoint=tmp_path, checkpoint_every=0), expected)
    assert len(requests) == len(set(requests)) == 100  # No chain went back.
    assert_same_draws(run(case, checkpoint=tmp_path), expected)


def test_a_worker_keeps_its_step_between_segments_and_then_lets_it_go(monkeypatch):
    model, step = build("walk")
    generator = get_state_from_generator(get_random_generator(1))
    payload = cloudpickle.dumps(Runner(step, [generator], tune=5, draws=5))
    monkeypatch.setattr(cluster, "_idle_runners", {})

    first = cluster._advance("run", payload, Position(0, 0, model.initial_point(), None), 0)
    assert cluster._advance("run", b"not needed", first.end, 0).end.iteration == 2

    [(_, timer)] = cluster._idle_runners["run"]
    timer.cancel()
    timer.function()
    assert not cluster._idle_runners
