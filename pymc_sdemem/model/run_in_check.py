"""Checking that a nonlinear SDE forgets the normal law from which its steady state starts."""

import warnings
from collections.abc import Sequence

import numpy as np

from pymc_sdemem.data import Panel, Records
from pymc_sdemem.data.doses import REPLACES
from pymc_sdemem.data.records import subject_of_records
from pymc_sdemem.filters.problem import Problem
from pymc_sdemem.filters.step_errors import SKEWNESS, Trials, propagate
from pymc_sdemem.model.cohort import Cohort
from pymc_sdemem.model.events import describe_record
from pymc_sdemem.sde.dosing.steady_state import count_periods
from pymc_sdemem.sde.grid import Grid

#: The steps of a period, and the most steady states that are looked at.
STEPS, MOST_ROWS = 16, 200


def _rows_to_check(problem: Problem, records: Records) -> np.ndarray:
    """Return some of the records at which an approximate steady state begins."""
    rows = np.flatnonzero((records.steady == REPLACES) & (count_periods(problem.dynamics) > 1))
    return rows[:: max(1, -(-len(rows) // MOST_ROWS))]


@np.errstate(all="ignore")
def warn_of_lost_steady_states(cohort: Cohort, matrices: Sequence[np.ndarray]) -> None:
    """Warn if a steady state is not found for some sets of parameters.

    With large noise the moments have no limit even where the SDE has one, which cuts a posterior.
    """
    problem, records = cohort.problem, cohort.records
    if not len(rows := _rows_to_check(problem, records)):
        return
    subject, d = subject_of_records(records)[rows], problem.dynamics.states
    own = np.stack([each.T[subject] for each in matrices], 1)
    law = propagate(problem, Trials(rows, own, own[..., -d:], 0 * own[..., -d:]), STEPS, 1.0)
    for row in rows[np.isnan(law.mean).any((1, 2))][:1]:
        warnings.warn(
            f"The steady state in {describe_record(cohort.panel, records, row)} is not found at "
            "some of the parameters tried, so their likelihood is zero. If large noise is the "
            "cause, it may exist all the same, and the posterior is cut off. Write out the doses "
            "that lead up to it, with ADDL and II.",
            UserWarning,
            stacklevel=3,
        )


def warn_of_unchecked_run_ins(cohort: Cohort) -> None:
    """Warn of any approximate steady state in a fit with Euler's steps.

    Such a fit has no pilot run, so it has no parameters at which to judge the approximation.
    """
    rows = np.flatnonzero(cohort.records.steady == REPLACES)
    periods = count_periods(cohort.trace.dynamics)
    if cohort.grid.scheme == "euler" and periods > 1 and len(rows):
        warnings.warn(
            f"The steady state in {describe_record(cohort.panel, cohort.records, rows[0])} is "
            f"approximate: the SDE is not linear, and has {periods} periods to turn a normal law "
            "into its own. A fit with `substeps` or `max_step` does not check that they suffice. "
            "Leave those out, or write out the doses that lead up to it, with ADDL and II.",
            UserWarning,
            stacklevel=3,
        )


@np.errstate(all="ignore")
def warn_of_short_run_ins(
    problem: Problem, panel: Panel, records: Records, params: np.ndarray
) -> None:
    """Warn if a steady state may lack more skewness than an automatic grid is allowed to.

    A period renews a share of each variance. A third moment is forgotten 1.5 times as fast, and
    is taken to be at most that of a log-normal law, or 1.
    """
    rows, periods = _rows_to_check(problem, records), count_periods(problem.dynamics)
    if not len(rows):
        return
    if problem.grid.scheme == "euler":  # So few of its steps may be unstable.
        problem = problem.on(Grid.even("linearised", STEPS, len(records.time)))
    own, d = params.T[subject_of_records(records)[rows], None], problem.dynamics.states
    unused = np.zeros((len(rows), 1, d))
    law = propagate(problem, Trials(rows, own, own[..., -d:], unused), STEPS, 1.0)
    period = propagate(problem, Trials(rows + 1, own, law.mean, unused), STEPS, 1.0)
    whole, renewed = (np.einsum("ndii->ndi", each.covariance) for each in (law, period))
    kept = np.clip(1 - renewed / whole, 0, 1) ** (1.5 * periods)
    lacking = np.nan_to_num(kept * np.minimum(3 * np.sqrt(whole) / np.abs(law.mean), 1)).max((1, 2))
    if lacking.max() > SKEWNESS:
        warnings.warn(
            f"The steady state in {describe_record(panel, records, rows[lacking.argmax()])} is "
            f"approximate: its noise is large, and {periods} periods are too few for the SDE to "
            "turn a normal law into its own. Write out the doses that lead up to it, with ADDL "
            "and II.",
            UserWarning,
            stacklevel=3,
        )
