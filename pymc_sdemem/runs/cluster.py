"""Segments as Dask tasks.

A task carries the position it starts from and returns the one it ends at, so workers need no disk
and hold nothing that matters. When one is lost, the scheduler runs its task again elsewhere.
"""

import queue
import threading
import uuid
from typing import Any

import cloudpickle

from pymc_sdemem.runs.runner import Runner
from pymc_sdemem.runs.segments import Position, Segment

# Unpickling a step can take seconds, so a worker keeps it between tasks. A timer discards it, as
# a client that is killed cannot ask for that.
_KEEP_SECONDS = 60.0
_idle_runners: dict[str, list[tuple[Runner, threading.Timer]]] = {}
_idle_lock = threading.Lock()
_unpickling_lock = threading.Lock()


def check_client(client: Any) -> None:
    """Refuse anything but a blocking Dask client."""
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            "client= needs dask.distributed. Install it with: pip install 'pymc-sdemem[dask]'"
        ) from error
    if not isinstance(client, Client):
        raise TypeError(
            f"Expected client to be a dask.distributed.Client; got a {type(client).__name__}. "
            "For a cluster, pass Client(cluster)."
        )
    if client.asynchronous:
        raise ValueError("Expected a blocking client; got one with asynchronous=True.")


class DaskPool:
    """A `Pool` on the workers of a Dask cluster."""

    # Long enough to hide the round trip through the scheduler.
    segment_seconds = 2.0

    def __init__(self, runner: Runner, client: Any) -> None:
        self.capacity = len(runner.generators)
        self._client = client
        self._run = uuid.uuid4().hex
        self._futures: set[Any] = set()
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        runner.allow_cores(1)
        # Unlike scattered data, the result of a task is made again if its worker is lost.
        self._payload = client.submit(
            bytes, cloudpickle.dumps(runner), key=f"sdemem_step-{self._run}"
        )

    def submit(self, position: Position, seconds: float) -> None:
        """Submit the segment as a task."""
        key = f"sdemem_segment-{self._run}-{position.chain}-{position.iteration}"
        future = self._client.submit(_advance, self._run, self._payload, position, seconds, key=key)
        self._futures.add(future)
        future.add_done_callback(self._finished.put)

    def collect(self, timeout: float) -> Segment | None:
        """Return the result of the task that finished first, or raise its error."""
        try:
            future = self._finished.get(timeout=timeout)
        except queue.Empty:
            return None
        self._futures.remove(future)
        return future.result()

    def close(self) -> None:
        """Let the scheduler forget this run's tasks."""
        for future in [*self._futures, self._payload]:
            future.release()


def _advance(run: str, payload: bytes, position: Position, seconds: float) -> Segment:
    """Run one segment on a worker, with a runner that no other thread is using."""
    runner = _take_runner(run)
    if runner is None:
        with _unpickling_lock:
            runner = cloudpickle.loads(payload)
    segment = runner.advance(position, seconds)
    _keep_runner(run, runner)
    return segment


def _take_runner(run: str) -> Runner | None:
    with _idle_lock:
        if not _idle_runners.get(run):
            return None
        runner, timer = _idle_runners[run].pop()
    timer.cancel()
    return runner


def _keep_runner(run: str, runner: Runner) -> None:
    def discard() -> None:
        with _idle_lock:
            kept = [entry for entry in _idle_runners.pop(run, []) if entry[1] is not timer]
            if kept:
                _idle_runners[run] = kept

    timer = threading.Timer(_KEEP_SECONDS, discard)
    timer.daemon = True
    with _idle_lock:
        _idle_runners.setdefault(run, []).append((runner, timer))
    timer.start()
