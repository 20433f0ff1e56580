"""Finding a state of positive density: its noise, and if need be another filter."""

import numpy as np
from pymc.exceptions import SamplingError

from pymc_sdemem.algorithms.base import Plan, Sampler
from pymc_sdemem.filters.proposals import PROPOSALS
from pymc_sdemem.model.diagnosis import explain_zero_likelihood
from pymc_sdemem.moves.estimator import Estimator
from pymc_sdemem.moves.noise import estimate_afresh
from pymc_sdemem.moves.prior import Prior, evaluate_prior
from pymc_sdemem.moves.state import Selection, State, copy_state, copy_units, total_logp

TRIES = 200
#: The particle counts that are tried when one particle does not survive.
MORE_PARTICLES = (16, 256)


def draw_noise(
    sampler: Sampler, estimator: Estimator, state: State, position: np.ndarray, tries: int = TRIES
) -> bool:
    """Go to a position, and draw noise until every unit's estimate is positive, if it can."""
    trial, dead, rng = state.blank(), Selection(sampler.target), sampler.runtime.rng
    state.position[:], state.is_fitted = position, False
    estimate_afresh(estimator, state, rng)
    for _ in range(tries):
        if total_logp(state) > -np.inf:
            return True
        copy_state(trial, state)
        trial.position[:] = position
        estimate_afresh(estimator, trial, rng)
        dead.includes[:] = state.loglik == -np.inf
        copy_units(state, trial, dead)
    return False


def start_plan(sampler: Sampler, plan: Plan) -> None:
    """Put a plan into effect, with another proposal or more particles if it needs and may."""
    options, target, state = sampler.options, sampler.target, sampler.state
    position = state.position.copy()
    evaluate_prior(Prior(target), state)
    if state.shared_logp + state.unit_logp.sum() == -np.inf:
        raise SamplingError("The priors give the starting point zero density; see model.debug().")
    counts = [] if options.particles else [n for n in MORE_PARTICLES if n > plan.particles]
    proposals = dict.fromkeys([plan.proposal, *([] if options.proposal else PROPOSALS)])
    for particles in (plan.particles, *counts):
        if particles in counts:  # A conditional plan's estimate would still have only one.
            plan = plan._replace(is_conditional=sampler.filter_kinds[0])
        for proposal in proposals:
            sampler.configure(plan._replace(proposal=proposal, particles=particles))
            if draw_noise(sampler, sampler.estimator, sampler.state, position):
                return
    failed = sampler.state.loglik == -np.inf
    parts = zip(target.cohorts, target.units, target.split_params(state.params), strict=True)
    cohort, units, matrix = next(part for part in parts if failed[part[1]].any())
    subject = int(np.argmax(failed[units]))
    raise SamplingError(explain_zero_likelihood(cohort, matrix, subject, proposal, particles))
