"""Starting chains apart, so that R-hat can reveal a second mode.

``pm.sample`` jitters the start only when it assigns NUTS to everything, so a step must do its own.
It adds U(-1, 1) on the transformed scale, as NUTS gets. A filter is less forgiving than a gradient,
though: one unit in an exponent can make the Euler chain explode, and the search climbs slowly on a
noisy estimate. So each variable keeps as much of its jitter as leaves the filter quiet, or else
leaves the start about as good as it was.
"""

import numpy as np

from pymc_sdemem.algorithms.base import Sampler
from pymc_sdemem.moves.random import new_key
from pymc_sdemem.moves.state import copy_state, total_logp
from pymc_sdemem.warmup.filter_choice import measure_variances
from pymc_sdemem.warmup.initial_state import draw_noise

#: The shares of a variable's jitter that are tried, in turn.
SHARES = 0.25 ** np.arange(8)
#: A filter is quiet if the mean variance of the units' log-likelihood estimates is below this.
QUIET = 1.0
TRIES = 10


def mean_variance(sampler: Sampler, position: np.ndarray) -> float:
    """Measure the variance of the units' log-likelihood estimates, as `QUIET` counts it."""
    return float(measure_variances(sampler, sampler.estimator, position[None]).mean())


def jitter_start(sampler: Sampler, free: np.ndarray) -> None:
    """Move the `free` coordinates of a sampler's state, whose noise must come from keys alone."""
    start, variable_of = sampler.state.blank(), sampler.target.variable_of
    copy_state(start, sampler.state)
    rng = np.random.default_rng(new_key(sampler.runtime.rng) % 2**63)
    jitter = np.where(free, rng.uniform(-1, 1, len(free)), 0.0)

    most_variance = 2 * mean_variance(sampler, start.position)
    least_logp = total_logp(start) - free.sum()

    def try_step(step: np.ndarray) -> bool:
        position = start.position + step
        if not draw_noise(sampler, position, TRIES):
            return False
        noise = mean_variance(sampler, position)
        is_as_good = noise <= most_variance and total_logp(sampler.state) >= least_logp
        if noise <= QUIET or is_as_good:
            copy_state(start, sampler.state)
            return True
        return False

    if not try_step(jitter):
        for variable in np.unique(variable_of[free]):
            for share in SHARES:
                if try_step(share * jitter * (variable_of == variable)):
                    break
    copy_state(sampler.state, start)
