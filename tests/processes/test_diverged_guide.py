"""A guide that has diverged must leave the filter's estimate unbiased."""

import numpy as np
import pytest
from scipy import stats

from examples.benchmarks.process_models import school
from pymc_sdemem.filters.factory import make_filter
from pymc_sdemem.filters.filtering import run_filter
from pymc_sdemem.filters.problem import Settings
from pymc_sdemem.native.random import new_keys
from pymc_sdemem.native.threads import make_thread_pool


@pytest.mark.parametrize("passes", [1, 2])
def test_no_estimate_is_far_above_the_greatest_possible_likelihood(passes):
    model, rng = school()[0], np.random.default_rng(1)
    counts = model.rvs_to_values[model["y"]].eval()
    greatest = stats.poisson.logpmf(counts, counts).sum()
    settings = Settings("guided", 16, passes=passes)
    filter = make_filter(model["y"].owner.op.cohort.problem, settings, make_thread_pool(1))
    estimates = []
    for point in rng.uniform([2, 1, 0.5], [10, 4, 1], (500, 3)):
        filter.params[0, :, 0], filter.noise.key[:] = [*point, 762, 1, 0], new_keys(rng, 1)
        run_filter(filter)
        estimates.append(filter.loglik[0, 0])
    # By Markov's inequality, an unbiased estimate passes this once in exp(20) tries.
    assert -80 < np.max(estimates) < greatest + 20
