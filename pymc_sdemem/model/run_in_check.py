"""Checking the steady state of a nonlinear SDE, which starts from a normal law."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_sdemem.data import Panel, Records
from pymc_sdemem.data.doses import REPLACES
from pymc_sdemem.data.records import subject_of_records
from pymc_sdemem.filters.periods import predict_intervals
from pymc_sdemem.filters.problem import Problem
from pymc_sdemem.model.cohort import Cohort
from pymc_sdemem.model.events import describe_record
from pymc_sdemem.sde.dosing.steady_state import count_periods
from pymc_sdemem.sde.grid import Grid
from pymc_sdemem.sde.program import Inputs
from pymc_sdemem.sde.stepping import PROVISIONAL_TOLERANCE

#: The steps of a period, and the most steady states that are looked at.
STEPS, MOST_ROWS = 16, 200
#: A steady state may lack this much skewness.
SKEWNESS = 0.1
WRITE_OUT = "Write out the doses that lead up to it, with ADDL and II."
#: Other steady states are sought from these multiples of each component's size, and count as other
#: if they differ by the second share of it.
OTHER_STARTS, APART = (0.03, 0.3, 3.0, 30.0, -0.3, -3.0), 0.02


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


class _SteadyStates:
    """The laws with which some of a problem's nonlinear steady states begin."""

    def __init__(self, problem: Problem, panel: Panel, records: Records, rows: np.ndarray) -> None:
        if problem.grid.scheme != "adaptive":  # So few of Euler's steps may be unstable.
            grid = Grid.even("adaptive", STEPS, len(records.time))
            problem = problem.on(grid._replace(tolerance=PROVISIONAL_TOLERANCE))
        self.problem = problem._replace(dynamics=replace(problem.dynamics, start=None))
        self.rows, self.subjects = rows, subject_of_records(records)[rows]
        self._panel, self._records, self._start = panel, records, problem.dynamics.start

    def describe(self, position: Any) -> str:
        return f"steady state in {describe_record(self._panel, self._records, self.rows[position])}"

    def own(self, params: np.ndarray) -> np.ndarray:
        """Return each row's parameters, with a central value for any random start."""
        own, start = params.T[self.subjects], self._start
        for each in own if start else ():
            assert start
            values = start.program.run(Inputs([0.0] * start.latents, [], each.tolist(), []))
            each[np.array(start.components) - self.problem.dynamics.states] = values[
                : len(start.components)
            ]
        return own

    def law(self, own: np.ndarray, x0: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and variances to which the search leads, from `x0` if that is given."""
        own, d = own.copy(), self.problem.dynamics.states
        own[:, -d:] = own[:, -d:] if x0 is None else x0
        if (first := self.problem.dynamics.x0_row) is not None:
            own[:, first : first + d] = own[:, first : first + d] if x0 is None else x0
        return predict_intervals(self.problem, self.rows, own, own[:, -d:], STEPS)


def _warn_if_lost(states: _SteadyStates, matrices: Sequence[np.ndarray]) -> None:
    """With large noise the moments have no limit even where the SDE has one."""
    is_lost = np.any([np.isnan(states.law(states.own(each))[0]).any(1) for each in matrices], 0)
    if is_lost.any():
        warnings.warn(
            f"The {states.describe(is_lost.argmax())} is not found at some of the parameters "
            "tried, so their likelihood is zero. If large noise is the cause, it may exist all the "
            f"same, and the posterior is cut off. {WRITE_OUT}",
            UserWarning,
            stacklevel=4,
        )


def _warn_if_skewed(states: _SteadyStates, own: np.ndarray) -> None:
    """Warn if a law may still lack much skewness after its periods.

    A period renews a share of each variance. A third moment is forgotten 1.5 times as fast, and
    is taken to be at most that of a log-normal law, or 1.
    """
    (mean, whole), periods = states.law(own), count_periods(states.problem.dynamics)
    renewed = predict_intervals(states.problem, states.rows + 1, own, mean, STEPS)[1]
    kept = np.clip(1 - renewed / whole, 0, 1) ** (1.5 * periods)
    lacking = np.nan_to_num(kept * np.minimum(3 * np.sqrt(whole) / np.abs(mean), 1)).max(1)
    if lacking.max() > SKEWNESS:
        warnings.warn(
            f"The {states.describe(lacking.argmax())} is approximate: its noise is large, and "
            f"{periods} periods are too few for the SDE to turn a normal law into its own. "
            + WRITE_OUT,
            UserWarning,
            stacklevel=4,
        )


def _check_uniqueness(states: _SteadyStates, own: np.ndarray) -> None:
    """Look for a second stable state. Noise would move paths between the two."""
    dynamics, (mean, variance) = states.problem.dynamics, states.law(own)
    size = np.abs(mean) + np.sqrt(variance) + np.abs(own[:, -dynamics.states :])
    size = np.where(size > 0, size, 1.0)

    def differs(start: np.ndarray, share: float) -> np.ndarray:
        other = states.law(own, start)[0]
        can_reach = (other * mean >= 0).all(1) | dynamics.has_additive_noise
        return can_reach[:, None] & (np.abs(other - mean) > share * size)

    # Where a small change of the start remains, the model conserves something, and keeps that.
    is_isolated = ~differs(mean + 2 * APART * size, APART / 20).any(1)
    for factor in OTHER_STARTS:
        if (is_other := is_isolated & differs(factor * size, APART).any(1)).any():
            message = f"The {states.describe(is_other.argmax())} is one of several stable states"
            if dynamics.noises:
                raise ValueError(f"{message}, and noise can move a path between them. {WRITE_OUT}")
            warnings.warn(
                f"{message}. It is sought from `x0`. {WRITE_OUT}", UserWarning, stacklevel=4
            )
            return


@np.errstate(all="ignore")
def check_steady_states(
    problem: Problem,
    panel: Panel,
    records: Records,
    matrices: Sequence[np.ndarray],
    is_fit: bool = True,
) -> None:
    """Warn of, or refuse, a nonlinear steady state that is wrong at some parameters."""
    rows = np.flatnonzero((records.steady == REPLACES) & (not problem.dynamics.has_linear_sde))
    if not len(rows):
        return
    states = _SteadyStates(problem, panel, records, rows[:: -(-len(rows) // MOST_ROWS)])
    _check_uniqueness(states, states.own(matrices[0]))
    if problem.dynamics.noises:
        _warn_if_skewed(states, states.own(matrices[0]))
        if is_fit:
            _warn_if_lost(states, matrices)
