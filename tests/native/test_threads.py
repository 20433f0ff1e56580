import numpy as np
import pytest

from pymc_sdemem.native.routines import address_of, routine
from pymc_sdemem.native.structs import Ints, Struct
from pymc_sdemem.native.threads import ThreadPool, make_thread_pool, share_out


class Tally(Struct):
    amount: int
    totals: Ints


@routine
def add_amount(tally: Tally, share: int, shares: int) -> None:
    tally.totals[share] += tally.amount * shares


@routine
def count_wrong_totals(pool: ThreadPool, function: int, tally: Tally, at: int, jobs: int) -> int:
    """Each job reads what was written just before it, and is read just after it."""
    wrong, expected = 0, 0
    for job in range(jobs):
        tally.amount = job
        share_out(pool, function, at, len(tally.totals))
        expected += job * len(tally.totals)
        for share in range(len(tally.totals)):
            wrong += tally.totals[share] != expected
    return wrong


@pytest.mark.parametrize(("threads", "shares"), [(1, 3), (2, 1), (2, 2), (3, 7)])
def test_each_share_runs_once_and_its_writes_are_seen(threads, shares):
    pool, jobs = make_thread_pool(threads), 20_000
    for _ in range(2):
        tally = Tally(totals=np.zeros(shares))
        with pool.at_work():
            assert count_wrong_totals(pool, address_of(add_amount), tally, tally.address, jobs) == 0
        assert tally.totals.tolist() == [shares * sum(range(jobs))] * shares
