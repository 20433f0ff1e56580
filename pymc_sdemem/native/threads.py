"""Sharing a compiled job among threads.

The threads are Python's own. Inside `ThreadPool.at_work` they wait in compiled code, and take up a
job within microseconds. The thread that posts a job works on it too, and does all of it if no other
thread comes. Outside, they sleep, and end after a while or before a fork, so no threading runtime
is left to break.

Every counter is read and raised by a sequentially consistent atomic operation, which also orders
the plain accesses around it, as ARM needs. A job is written before `POSTED` rises and read after a
claim, and a share's results are written before `DONE` rises and read after that is seen.
"""

import atexit
import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from threading import Condition, Thread, current_thread
from typing import Any
from weakref import WeakSet

import numpy as np
from numba import types
from numba.extending import intrinsic

from pymc_sdemem.native.routines import address_of, call, routine
from pymc_sdemem.native.structs import Ints, Struct

#: Positions in `ThreadPool.counters`. The first three count shares, and only ever rise.
POSTED, CLAIMED, DONE, DISMISSED = range(4)
#: A thread that has not been needed for this many seconds ends.
PATIENCE = 1.0
MAX_THREADS = 1024


def available_cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ThreadPool(Struct):
    """Threads, and the job that they share: ``function(argument, share, shares)``."""

    threads: int
    pause: int  # the system's function that offers the core to other threads
    counters: Ints
    function: int
    argument: int
    shares: int
    first_share: int

    @cached_property
    def _helpers(self) -> "_Helpers":
        return _Helpers()

    @contextmanager
    def at_work(self) -> Iterator[None]:
        """Keep the other threads ready."""
        try:
            self._helpers.summon(self)
            yield
        finally:
            self._helpers.are_wanted, self.counters[DISMISSED] = False, 1


class _Helpers:
    """The threads of one pool, apart from the caller's."""

    def __init__(self) -> None:
        self.are_wanted = False
        self._threads: set[Thread] = set()
        self._changed = Condition()
        _ALL_HELPERS.add(self)

    def summon(self, pool: ThreadPool) -> None:
        """Wake the threads that sleep, and replace those that have ended."""
        with self._changed:
            self.are_wanted, pool.counters[DISMISSED] = True, 0
            self._threads = set(filter(Thread.is_alive, self._threads))
            while len(self._threads) < pool.threads - 1:
                self._threads.add(thread := Thread(target=self._live, args=(pool,), daemon=True))
                thread.start()
            self._changed.notify_all()

    def end_if_idle(self) -> None:
        """End the threads now, unless they are at work."""
        with self._changed:
            if self.are_wanted:
                return
            leaving, self._threads = self._threads, set()
            self._changed.notify_all()
        for thread in filter(Thread.is_alive, leaving):
            thread.join(PATIENCE)

    def _live(self, pool: ThreadPool) -> None:
        me = current_thread()
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self.are_wanted or me not in self._threads, PATIENCE)
                if not (self.are_wanted and me in self._threads):
                    self._threads.discard(me)
                    return
            _serve(pool)


_ALL_HELPERS: WeakSet[_Helpers] = WeakSet()


def _end_idle_threads() -> None:
    for helpers in list(_ALL_HELPERS):
        helpers.end_if_idle()


atexit.register(_end_idle_threads)
if hasattr(os, "register_at_fork"):
    # A child must not wait for a lock that another thread of its parent held.
    os.register_at_fork(before=_end_idle_threads, after_in_child=_ALL_HELPERS.clear)


def make_thread_pool(threads: int) -> ThreadPool:
    """Make a pool of that many threads, counting the caller's."""
    if sys.platform == "win32":
        pause = ctypes.windll.kernel32.SwitchToThread
    else:
        pause = ctypes.CDLL(None).sched_yield
    if threads > 1:
        address_of(_serve)
    address = ctypes.cast(pause, ctypes.c_void_p).value
    return ThreadPool(threads=threads, pause=address, counters=np.zeros(4))


def _atomic(emit: Any) -> Any:
    def operation(typing_context: Any, counters: Any, position: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            data = context.make_array(counters)(context, builder, args[0]).data
            return emit(builder, builder.gep(data, [args[1]]), args[2])

        return types.int64(counters, types.int64, types.int64), generate

    return intrinsic(operation)


#: Each takes the counters, a position and a value, and returns what the counter held before.
_read = _atomic(lambda builder, at, unused: builder.load_atomic(at, "seq_cst", 8))
_add = _atomic(lambda builder, at, value: builder.atomic_rmw("add", at, value, "seq_cst"))
_increment_if_equal = _atomic(
    lambda builder, at, value: builder.extract_value(
        builder.cmpxchg(at, value, builder.add(value, value.type(1)), "seq_cst"), 0
    )
)


@routine
def _work_or_pause(pool: ThreadPool) -> None:
    counters = pool.counters
    ticket = _read(counters, CLAIMED, 0)
    if ticket >= _read(counters, POSTED, 0):
        call(pool.pause, (0,))
    elif _increment_if_equal(counters, CLAIMED, ticket) == ticket:
        call(pool.function, (pool.argument, ticket - pool.first_share, pool.shares))
        _add(counters, DONE, 1)


@routine
def _serve(pool: ThreadPool) -> None:
    while not _read(pool.counters, DISMISSED, 0):
        _work_or_pause(pool)


@routine
def share_out(pool: ThreadPool, function: int, argument: int, shares: int) -> None:
    """Run every share of a job, and return when all are done."""
    if shares == 1:
        call(function, (argument, 0, 1))
        return
    pool.function, pool.argument, pool.shares = function, argument, shares
    pool.first_share = _read(pool.counters, POSTED, 0)
    _add(pool.counters, POSTED, shares)
    while _read(pool.counters, DONE, 0) < pool.first_share + shares:
        _work_or_pause(pool)
