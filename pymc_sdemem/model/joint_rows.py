"""Checking that values with correlated errors share a row."""

import warnings
from typing import Any

import numpy as np

from pymc_sdemem.data import Panel
from pymc_sdemem.data.records import subject_of_records
from pymc_sdemem.tracing.observations import joint_normal_of


def warn_of_split_rows(distributions: list[Any], panel: Panel) -> None:
    """Warn if columns of one ``pm.MvNormal`` are measured at one time, but in no one row."""
    records, joints = panel.records, list(map(joint_normal_of, distributions))
    subject = subject_of_records(records)
    firsts = np.flatnonzero(np.r_[True, (np.diff(subject) != 0) | (np.diff(records.time) != 0)])
    for joint in dict.fromkeys(each for each in joints if each is not None):
        is_seen = records.obs[:, [each is joint for each in joints]] >= 0
        in_all = np.logical_or.reduceat(is_seen, firsts).sum(1)
        for row in firsts[np.maximum.reduceat(is_seen.sum(1), firsts) < in_all][:1]:
            warnings.warn(
                f"Subject {panel.subjects.tolist()[subject[row]]!r} has the columns of a "
                f"pm.MvNormal in separate rows at time {records.time[row]:g}. Errors are "
                "correlated within a row only: put values that were measured together in one.",
                UserWarning,
                stacklevel=3,
            )
