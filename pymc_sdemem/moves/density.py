"""The log density of a state: the compiled prior, and the filters' estimates."""

import math

from pymc_sdemem.kernels.filtering import run_filter
from pymc_sdemem.moves.state import Bank, Chain, Prior, State
from pymc_sdemem.native.routines import (
    allocating_routine,
    call,
    call_vector_function,
    copy_into,
    routine,
)


@allocating_routine
def evaluate_prior(prior: Prior, state: State) -> None:
    """Set a state's prior terms and filter parameters. NaN and errors give zero density."""
    if prior.unrolled:
        copy_into(prior.evaluation.position, state.position)
        call(prior.unrolled, (prior.evaluation, 0, 1))
        values = prior.evaluation.values
    else:
        values = call_vector_function(prior.function, state.position)
    term_unit, unit_logp, shared = prior.term_unit, state.unit_logp, 0.0
    if len(values) == 0:
        shared = math.nan
    for unit in range(len(unit_logp)):
        unit_logp[unit] = shared
    if len(values):
        copy_into(state.params, values[len(term_unit) :])
        for term in range(len(term_unit)):
            if term_unit[term] < 0:
                shared += values[term]
            else:
                unit_logp[term_unit[term]] += values[term]
    state.shared_logp = shared if shared < math.inf else -math.inf
    for unit in range(len(unit_logp)):
        if not unit_logp[unit] < math.inf:
            unit_logp[unit] = -math.inf


@routine
def total_logp(state: State) -> float:
    """Add up a state's log density."""
    total = state.shared_logp
    for unit in range(len(state.loglik)):
        total += state.unit_logp[unit] + state.loglik[unit]
    return total


@routine
def load_params(bank: Bank, replicate: int, state: State) -> None:
    """Give one replicate of each filter the state's parameters."""
    offset = 0
    for i in range(len(bank.filters)):
        params = bank.filters[i].params[replicate]
        copy_into(params, state.params[offset:])
        offset += params.size


@routine
def add_up_units(bank: Bank) -> None:
    """Collect the filters' results."""
    loglik, bank.failed = bank.loglik, 0
    for replicate in range(loglik.shape[0]):
        for unit in range(loglik.shape[1]):
            loglik[replicate, unit] = 0.0
        for i in range(len(bank.filters)):
            filter = bank.filters[i]
            for subject in range(len(filter.unit)):
                loglik[replicate, filter.unit[subject]] += filter.loglik[replicate, subject]
                bank.failed += filter.failed[replicate, subject]


@routine
def run_bank(bank: Bank) -> None:
    """Run the filters."""
    for i in range(len(bank.filters)):
        run_filter(bank.filters[i])
    add_up_units(bank)


@routine
def estimate_given_effects(chain: Chain, state: State) -> None:
    """Give a state its density, with one filter for each subject and `Chain.noise`."""
    evaluate_prior(chain.prior, state)
    if state.shared_logp > -math.inf:
        load_params(chain.bank, 0, state)
        run_bank(chain.bank)
        copy_into(state.loglik, chain.bank.loglik)
        chain.failed += chain.bank.failed
