"""The Kalman filter's prediction over single intervals, from given states."""

import ctypes

import numpy as np

from pymc_sdemem.filters.factory import load_kernel
from pymc_sdemem.filters.guide import entries, kalman_kernel
from pymc_sdemem.filters.problem import Problem
from pymc_sdemem.sde.dosing.regimen import reach_kernel
from pymc_sdemem.sde.lanes import Columns, Lanes

WIDTH = 4
_Call = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)


def predict_intervals(
    problem: Problem, rows: np.ndarray, params: np.ndarray, states: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and variances at some records, in so many equal steps from some states.

    All arrays have a row for each of `rows`. The model must have a fixed start.
    """
    dynamics, count = problem.dynamics, len(rows)
    d, size = dynamics.states, -(-count // WIDTH) * WIDTH
    kernel = load_kernel(kalman_kernel, dynamics, WIDTH, False, False)
    table, first = problem.table[np.r_[rows, -1]], Columns.of(dynamics).observed
    table[:, first : first + dynamics.channels] = np.nan

    def by_lane(values: np.ndarray, height: int) -> np.ndarray:
        return np.pad(values.T, ((0, height - values.shape[1]), (0, size - count)))

    lanes = Lanes(
        table=table,
        doses=problem.doses,
        substeps=steps + dynamics.extra_steps,
        step_counts=np.full(count + 1, steps + dynamics.extra_steps),
        gradings=np.ones(count + 1),
        averages=1.0,
        tolerance=problem.grid.tolerance,
        longest_piece=problem.longest_piece,
        first_row=np.arange(size) - 1,
        length=2 * (np.arange(size) < count),
        params=by_lane(params, dynamics.params),
        belief=by_lane(states, entries(d)[0]),
        scratch=np.zeros(kernel.scratch),
        **{name: np.zeros(size) for name in ("reach", "increment", "effort")},
    )
    _Call(load_kernel(reach_kernel, dynamics, WIDTH).address)(lanes.address, 1, count)
    _Call(kernel.address)(lanes.address, 1, count)
    diagonal = d + np.arange(d) * (np.arange(d) + 3) // 2
    return lanes.belief[:d, :count].T, lanes.belief[diagonal, :count].T
