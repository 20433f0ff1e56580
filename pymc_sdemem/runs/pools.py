"""Where segments run on this machine: in this process, or in child processes."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import traceback
from multiprocessing.connection import wait
from typing import Any, Protocol

import cloudpickle
from threadpoolctl import threadpool_limits

from pymc_sdemem.native.threads import available_cores
from pymc_sdemem.runs.runner import Runner
from pymc_sdemem.runs.segments import Position, Segment

#: Before Python 3.13, a process on Windows cannot wait on more pipes than this.
_MOST_WINDOWS_PROCESSES = 61


class Pool(Protocol):
    """Runs up to `capacity` segments at once, ideally of `segment_seconds` each."""

    capacity: int
    segment_seconds: float

    def submit(self, position: Position, seconds: float) -> None:
        """Ask for the segment that starts at a position."""

    def collect(self, timeout: float) -> Segment | None:
        """Return a finished segment, or ``None`` if the time passes without one."""

    def close(self) -> None:
        """Abandon the unfinished segments and release everything."""


def open_local_pool(runner: Runner, processes: int, mp_ctx: Any) -> Pool:
    """Return a pool that runs this many chains at once, and share the cores between them."""
    if multiprocessing.current_process().daemon:
        # A worker of some other pool: it may not have children, and has its share of the cores.
        runner.allow_cores(1)
        return InlinePool(runner)
    if sys.platform == "win32":
        processes = min(processes, _MOST_WINDOWS_PROCESSES)
    cores_each = max(1, available_cores() // max(1, processes))
    runner.allow_cores(cores_each)
    if processes <= 1:
        return InlinePool(runner)
    if mp_ctx is None and sys.platform == "darwin":
        mp_ctx = "spawn"  # Apple's libraries, its BLAS among them, do not survive a fork.
    if mp_ctx is None or isinstance(mp_ctx, str):
        mp_ctx = multiprocessing.get_context(mp_ctx)
    return ProcessPool(runner, processes, mp_ctx, cores_each)


class InlinePool:
    """A `Pool` that works in this process, while it is asked to collect."""

    capacity = 1
    segment_seconds = 0.5

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._requests: list[tuple[Position, float]] = []

    def submit(self, position: Position, seconds: float) -> None:
        """Note the request."""
        self._requests.append((position, seconds))

    def collect(self, timeout: float) -> Segment:
        """Run the requested segment."""
        return self._runner.advance(*self._requests.pop())

    def close(self) -> None:
        """Leave the user's step as it was, so that the same call gives the same draws."""
        self._runner.reset()


class ProcessPool:
    """A `Pool` of child processes, each of which keeps its own copy of the step.

    ``concurrent.futures`` and ``loky`` give a task to any free process, whereas a chain should go
    back to the one that holds its state, which is slow to rebuild. Neither says which task's
    process died. Before Python 3.14 the first cannot end a running task, so Ctrl-C would wait for
    an iteration of any length, and its processes outlive a parent that is killed.
    """

    segment_seconds = 0.5

    def __init__(self, runner: Runner, processes: int, context: Any, cores_each: int) -> None:
        self.capacity = processes
        self._processes: dict[Any, Any] = {}
        self._busy: dict[Any, int] = {}
        inherited = runner if context.get_start_method() == "fork" else None
        pickled = None if inherited else cloudpickle.dumps(runner)
        try:
            for _ in range(processes):
                ours, theirs = context.Pipe()
                process = context.Process(
                    target=_serve, args=(theirs, inherited, cores_each), daemon=True
                )
                process.start()
                theirs.close()
                self._processes[ours] = process
            # With a large argument, `start` would wait for each child in turn to import PyMC, and
            # for ever if the child died first.
            if pickled is not None:
                for connection in self._processes:
                    with contextlib.suppress(ConnectionError):  # `collect` reports a dead process.
                        connection.send_bytes(pickled)
        except BaseException:
            self.close()
            raise
        # A stack, so that a chain goes back to the process that has just returned it.
        self._idle = list(self._processes)

    def submit(self, position: Position, seconds: float) -> None:
        """Send the request to an idle process."""
        connection = self._idle.pop()
        self._busy[connection] = position.chain
        with contextlib.suppress(ConnectionError):  # `collect` reports a dead process.
            connection.send((position, seconds))

    def collect(self, timeout: float) -> Segment | None:
        """Return a segment from any process, or raise the error that it met."""
        ready = wait(list(self._busy), timeout)
        # The longest wait goes first, so that no chain is starved.
        connection = next((each for each in self._busy if each in ready), None)
        if connection is None:
            return None
        chain = self._busy.pop(connection)
        try:
            reply = cloudpickle.loads(connection.recv_bytes())
        except (EOFError, OSError):
            process = self._processes[connection]
            process.join(5)
            raise RuntimeError(
                f"The process running chain {chain} died with exit code {process.exitcode}. "
                "If it ran out of memory, lower `cores`. If it could not start, put the call "
                'under `if __name__ == "__main__":`.'
            ) from None
        if isinstance(reply, BaseException):
            raise reply
        self._idle.append(connection)
        return reply

    def close(self) -> None:
        """End the processes. They hold nothing that needs saving."""
        for process in self._processes.values():
            process.kill()
        for connection, process in self._processes.items():
            process.join()
            connection.close()


def _serve(connection: Any, runner: Runner | None, cores: int) -> None:
    """Answer requests until the parent ends this process or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):
        try:
            if runner is None:
                threadpool_limits(cores)  # Some BLAS libraries crash on this after a fork.
                runner = cloudpickle.loads(connection.recv_bytes())
            while True:
                connection.send_bytes(cloudpickle.dumps(runner.advance(*connection.recv())))
        except Exception as error:
            connection.send_bytes(_pickle_error(error))


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _pickle_error(error: Exception) -> bytes:
    report = "In the chain's process:\n" + "".join(traceback.format_exception(error))
    error.add_note(report)
    try:
        content = cloudpickle.dumps(error)
        cloudpickle.loads(content)
    except Exception:
        content = cloudpickle.dumps(RuntimeError(report))
    return content
