"""The moves of MPM and particle Gibbs, which pass through one latent path for each subject."""

import math

from pymc_sdemem.kernels.smoothing import weigh_paths
from pymc_sdemem.moves.density import (
    add_up_units,
    evaluate_prior,
    load_params,
    run_bank,
    total_logp,
)
from pymc_sdemem.moves.draws import new_key, uniform
from pymc_sdemem.moves.noise import propose_noise
from pymc_sdemem.moves.state import EVERY_UNIT, NO_UNIT, Bank, Chain, copy_state
from pymc_sdemem.native.routines import copy_into, routine

#: A slice starts this many standard deviations wide, and may step out this many times.
SLICE_WIDTH, SLICE_STEPS = 3.0, 16


@routine
def _run(chain: Chain, bank: Bank, conditional: bool, draw_path: bool) -> None:
    """Filter at the current state: with its own noise, or with new noise around the path."""
    propose_noise(chain, chain.current, EVERY_UNIT if conditional else NO_UNIT, 0.0)
    load_params(bank, 0, chain.current)
    for i in range(len(bank.filters)):
        filter = bank.filters[i]
        filter.conditional, filter.draw_path, filter.path_key = (
            conditional,
            draw_path,
            new_key(chain),
        )
    run_bank(bank)
    for i in range(len(bank.filters)):
        bank.filters[i].conditional = bank.filters[i].draw_path = False


@routine
def draw_path(chain: Chain) -> None:
    """Draw a path from the current particle system."""
    _run(chain, chain.bank, False, True)


@routine
def redraw_path(chain: Chain) -> None:
    """Replace the path by a conditional particle filter and backward sampling."""
    _run(chain, chain.path_bank, True, True)
    chain.failed += chain.path_bank.failed


@routine
def redraw_particles(chain: Chain) -> None:
    """Draw a new particle system given the path, and keep its noise and its estimate."""
    _run(chain, chain.bank, True, False)
    copy_into(chain.current.loglik, chain.bank.loglik)
    chain.failed += chain.bank.failed


@routine
def _logp_given_path(chain: Chain, axis: int, distance: float) -> float:
    """Propose a step along an axis, and return its log density given the path."""
    group, proposed, bank = chain.observation, chain.proposed, chain.bank
    for i in range(group.count[0]):
        at = group.index[0, i]
        proposed.position[at] = (
            chain.current.position[at] + distance * group.anchor.factor[0, i, axis]
        )
    evaluate_prior(chain.prior, proposed)
    load_params(bank, 0, proposed)
    for i in range(len(bank.filters)):
        weigh_paths(bank.filters[i])
    add_up_units(bank)
    copy_into(proposed.loglik, bank.loglik)
    return total_logp(proposed)


@routine
def slice_observation_parameters(chain: Chain) -> None:
    """Update, given the path, what enters only the observation density (Neal, 2003)."""
    copy_state(chain.proposed, chain.current)
    chain.proposed.is_fitted = False
    for axis in range(chain.observation.count[0]):
        level = _logp_given_path(chain, axis, 0.0) + math.log(uniform(chain))
        if not abs(level) < math.inf:
            continue
        low = -SLICE_WIDTH * uniform(chain)
        high, steps_down = low + SLICE_WIDTH, int(SLICE_STEPS * uniform(chain))
        for _ in range(steps_down):
            if not _logp_given_path(chain, axis, low) >= level:
                break
            low -= SLICE_WIDTH
        for _ in range(SLICE_STEPS - 1 - steps_down):
            if not _logp_given_path(chain, axis, high) >= level:
                break
            high += SLICE_WIDTH
        while True:
            distance = low + (high - low) * uniform(chain)
            if _logp_given_path(chain, axis, distance) >= level:
                break
            low, high = (distance, high) if distance < 0.0 else (low, distance)
        copy_state(chain.current, chain.proposed)
