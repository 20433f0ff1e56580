"""Each observation's share of the log-likelihood, and the gradient of a weighted sum of those.

Both routines take the address of one vector, which holds their inputs and then their result.
"""

import math

import numpy as np

from pymc_sdemem.filters.factory import make_filter
from pymc_sdemem.filters.filtering import run_filter
from pymc_sdemem.filters.layout import Filter
from pymc_sdemem.filters.problem import Settings
from pymc_sdemem.model.cohort import Cohort
from pymc_sdemem.native.routines import copy_into, floats_at, helper, routine
from pymc_sdemem.native.structs import Floats, Floats2, Ints2, Struct
from pymc_sdemem.sde.lanes import Columns


class Estimate(Struct):
    """A filter with a fixed key, which remembers its last inputs and result."""

    filter: Filter
    table: Floats2
    first_column: int  # of the observations in `table`
    obs: Ints2
    shares: Floats
    is_known: bool

    def __init__(self, cohort: Cohort, settings: Settings) -> None:
        problem = cohort.problem._replace(table=cohort.problem.table.copy())
        filter, records = make_filter(problem, settings), len(cohort.records.time)
        filter.noise.key[:] = np.arange(len(cohort.panel.subjects))
        filter.running_loglik, filter.record_weights = np.zeros(records), np.zeros(records)
        super().__init__(
            filter=filter,
            table=problem.table,
            first_column=Columns.of(problem.dynamics).observed,
            obs=cohort.records.obs,
            shares=np.zeros(len(cohort.values)),
        )


@helper
def _take_inputs(estimate: Estimate, memory: np.ndarray) -> None:
    params, obs = estimate.filter.params[0], estimate.obs
    for i in range(params.shape[0]):
        for subject in range(params.shape[1]):
            value = memory[i * params.shape[1] + subject]
            estimate.is_known &= params[i, subject] == value
            params[i, subject] = value
    for row in range(obs.shape[0]):
        for channel in range(obs.shape[1]):
            if obs[row, channel] >= 0:
                value = memory[params.size + obs[row, channel]]
                estimate.is_known &= estimate.table[row, estimate.first_column + channel] == value
                estimate.table[row, estimate.first_column + channel] = value


@helper
def _count_observations(obs: np.ndarray, row: int) -> int:
    count = 0
    for channel in range(obs.shape[1]):
        count += obs[row, channel] >= 0
    return count


@helper
def _share_rises(estimate: Estimate) -> None:
    """Share each rise of the running log-likelihood among the observations that caused it."""
    filter, obs = estimate.filter, estimate.obs
    for subject in range(len(filter.start) - 1):
        before = 0.0
        for row in range(filter.start[subject], filter.start[subject + 1]):
            count = _count_observations(obs, row)
            for channel in range(obs.shape[1]):
                if obs[row, channel] >= 0:
                    rise = (filter.running_loglik[row] - before) / count
                    estimate.shares[obs[row, channel]] = rise if before > -math.inf else 0.0
            before = filter.running_loglik[row] if count else before


@routine
def find_shares(estimate: Estimate, address: int) -> None:
    """Map the parameters and the values to the shares."""
    size, count = estimate.filter.params.size, len(estimate.shares)
    memory = floats_at(address, size + 2 * count)
    _take_inputs(estimate, memory)
    if not estimate.is_known:
        estimate.is_known = True
        run_filter(estimate.filter)
        _share_rises(estimate)
    copy_into(memory[size + count :], estimate.shares)


@routine
def find_slopes(estimate: Estimate, address: int) -> None:
    """Map the parameters, the values and the shares' weights to the parameters' slopes."""
    filter, obs = estimate.filter, estimate.obs
    size, count = filter.params.size, len(estimate.shares)
    memory = floats_at(address, 2 * size + 2 * count)
    _take_inputs(estimate, memory)
    for row in range(obs.shape[0]):
        total = 0.0
        for channel in range(obs.shape[1]):
            if obs[row, channel] >= 0:
                total += memory[size + count + obs[row, channel]]
        filter.record_weights[row] = total / max(_count_observations(obs, row), 1)
    run_filter(filter)
    copy_into(memory[size + 2 * count :], filter.slopes)
