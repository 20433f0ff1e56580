"""A panel as flat arrays, in the order in which a filter meets them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_sdemem.data.doses import Doses


class Records(NamedTuple):
    """C-contiguous arrays over R records, sorted by subject and then by time.

    There is a record for each row of the frame, and an inserted one for the end of each infusion
    and for each of NONMEM's additional doses. Below, M counts subjects, C channels and V
    covariates, and S is the highest compartment dosed.

    Attributes
    ----------
    start : int64 array, shape (M + 1,)
        Subject ``m`` has the records ``start[m]:start[m + 1]``.
    time : float64 array, shape (R,)
        The record's time.
    observed : float64 array, shape (R, C)
        NaN where missing.
    censored : float64 array, shape (R, C)
        +1 where the true value is below the one in `observed`, -1 where it is above, else 0.
    covariates : float64 array, shape (R, V)
        Carried forward within a subject. A subject's first value also holds before it is given.
    bolus : float64 array, shape (R, S)
        Added to the state before the same record's observation.
    infusion : float64 array, shape (R, S)
        The total rate on the interval after the record; exactly 0 when no infusion runs.
    obs : int64 array, shape (R, C)
        The position along the ``obs`` coordinate; -1 where missing.
    row : int64 array, shape (R,)
        The position in the frame; -1 for an inserted record.
    """

    start: np.ndarray
    time: np.ndarray
    observed: np.ndarray
    censored: np.ndarray
    covariates: np.ndarray
    bolus: np.ndarray
    infusion: np.ndarray
    obs: np.ndarray
    row: np.ndarray


def build_records(
    subject: np.ndarray,
    time: np.ndarray,
    observed: np.ndarray,
    censored: np.ndarray,
    covariates: np.ndarray,
    doses: Doses,
) -> Records:
    """Sort checked rows into records, adding the end of each infusion."""
    infusions = np.flatnonzero(doses.rate > 0)
    ends = snap_to_rows(subject, time, infusions, doses.end[infusions])

    # The ends come first, so the stable sort puts them before rows at the same time.
    source = np.concatenate([infusions, np.arange(len(time))])
    times = np.concatenate([ends, time])
    order = np.lexsort((times, subject[source]))
    source = source[order]
    row = np.where(order < len(infusions), -1, source).astype(np.int64)
    owner = subject[source]

    def by_record(values: np.ndarray, inserted: float) -> np.ndarray:
        taken = np.ascontiguousarray(values[source])
        taken[row < 0] = inserted
        return taken

    present = ~np.isnan(observed)
    position = np.where(present, present.cumsum(dtype=np.int64).reshape(present.shape) - 1, -1)
    bolus, infusion = _dose_arrays(doses, source, is_end=row < 0)
    return Records(
        start=np.concatenate([[0], np.bincount(owner).cumsum()]).astype(np.int64),
        time=times[order],
        observed=by_record(observed, np.nan),
        censored=by_record(censored, 0),
        covariates=_carry_forward(by_record(covariates, np.nan), owner),
        bolus=bolus,
        infusion=infusion,
        obs=by_record(position, -1),
        row=row,
    )


def snap_to_rows(
    subject: np.ndarray, time: np.ndarray, source: np.ndarray, later: np.ndarray
) -> np.ndarray:
    """Move computed times that miss one of the subject's rows by rounding error onto that row.

    Each of `later` follows from the row at the same place in `source`. Left alone, an infusion
    from 0.1 that lasts 0.2 would leave an interval of 6e-17 after a sample at 0.3.
    """
    if not len(source):
        return later
    order = np.argsort(later)
    rows = pd.DataFrame({"subject": subject, "time": time, "nearest": time}).sort_values("time")
    wanted = pd.DataFrame({"subject": subject[source][order], "time": later[order]})
    matched = pd.merge_asof(wanted, rows, on="time", by="subject", direction="nearest")
    nearest = np.empty_like(later)
    nearest[order] = matched["nearest"]
    rounding = 4 * np.spacing(np.maximum(np.abs(time[source]), np.abs(later)))
    close = (np.abs(nearest - later) <= rounding) & (nearest > time[source])
    return np.where(close, nearest, later)


def _carry_forward(values: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """Fill gaps with the subject's last value or, before there is one, with its first."""
    if not np.isnan(values).any():
        return values
    filled = pd.DataFrame(values).groupby(subject).ffill().groupby(subject).bfill()
    return np.array(filled, dtype=np.float64, order="C")


def _dose_arrays(
    doses: Doses, source: np.ndarray, is_end: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each record's bolus and running infusion rate, by state."""
    amount, rate, state = doses.amount[source], doses.rate[source], doses.state[source]
    shape = (len(source), int(state.max()) + 1)
    bolus, infusion = np.zeros(shape), np.zeros(shape)
    instant = (amount > 0) & (rate == 0)
    bolus[instant, state[instant]] = amount[instant]
    for target in np.unique(state[rate > 0]):
        switch = np.where(is_end, -1, 1) * ((rate > 0) & (state == target))
        idle = switch.cumsum() == 0
        # Restarting the sum at each idle record keeps rounding error out of later infusions.
        total = pd.Series(np.where(idle, 0.0, switch * rate)).groupby(idle.cumsum()).cumsum()
        infusion[:, target] = np.maximum(total.to_numpy(), 0.0)
    return bolus, infusion


def subject_of_records(records: Records) -> np.ndarray:
    """Return each record's subject, as a position."""
    return np.repeat(np.arange(len(records.start) - 1), np.diff(records.start))


def take_records(records: Records, index: np.ndarray, subjects: np.ndarray) -> Records:
    """Select records, which then belong to `subjects`: sorted positions with no gaps."""
    start = np.r_[0, np.cumsum(np.bincount(subjects))]
    return Records(start, *(column[index] for column in records[1:]))


def insert_records(records: Records, before: np.ndarray, like: np.ndarray, times: Any) -> Records:
    """Insert blank records, each with the subject, covariates and infusion of record `like`."""
    index = np.insert(np.arange(len(records.time)), before, like)
    new = np.insert(np.zeros(len(records.time), bool), before, True)
    result = take_records(records, index, subject_of_records(records)[index])
    result.time[new], result.observed[new] = times, np.nan
    result.bolus[new] = result.censored[new] = 0.0
    result.obs[new] = result.row[new] = -1
    return result
