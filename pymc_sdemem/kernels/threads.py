"""Running a filter's tiles on several threads.

These are Python's own threads, each calling compiled code with the GIL released, so no threading
runtime is left to break after a fork. A system's result does not depend on its thread.
"""

import ctypes
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from pymc_sdemem.kernels.filtering import run_share


def available_cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """Keep a pool for each process id: a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(workers, "pymc_sdemem")


@cache
def _callback(threads: int) -> "ctypes._FuncPointer":
    def run(filter: int) -> None:
        pool = _pool(os.getpid(), threads - 1)
        shares = [pool.submit(run_share, filter, i, threads) for i in range(1, threads)]
        run_share(filter, 0, threads)
        for share in shares:
            share.result()

    return ctypes.CFUNCTYPE(None, ctypes.c_int64)(run)


def threaded_runner(threads: int) -> int:
    """Return the address of a function that runs a filter on that many threads."""
    return int(ctypes.cast(_callback(threads), ctypes.c_void_p).value or 0)
