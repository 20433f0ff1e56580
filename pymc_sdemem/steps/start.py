"""Finding noise, and if need be a filter, that gives a position positive density."""

import numpy as np
from pymc.exceptions import SamplingError

from pymc_sdemem.kernels.proposals import PROPOSALS
from pymc_sdemem.model.diagnosis import explain_zero_likelihood
from pymc_sdemem.moves.density import evaluate_prior, total_logp
from pymc_sdemem.moves.state import copy_state
from pymc_sdemem.moves.subjects import take_accepted
from pymc_sdemem.steps.plans import Plan
from pymc_sdemem.steps.sampler import Sampler

TRIES = 200
#: The particle counts that are tried when one particle does not survive.
MORE_PARTICLES = (16, 256)


def draw_noise(sampler: Sampler) -> bool:
    """Draw noise for the current position until every unit's estimate is positive, if it can."""
    chain, position = sampler.chain, sampler.chain.current.position.copy()
    copy_state(chain.current, sampler.estimate_afresh(position))
    for _ in range(TRIES):
        if total_logp(chain.current) > -np.inf:
            return True
        sampler.estimate_afresh(position)
        chain.log_ratio[:] = chain.current.loglik == -np.inf
        take_accepted(chain)
    return False


def start_plan(sampler: Sampler, plan: Plan) -> None:
    """Put a plan into effect, with another proposal or more particles if it needs and may."""
    options, chain = sampler.options, sampler.chain
    position = chain.current.position.copy()
    evaluate_prior(chain.prior, chain.current)
    params = chain.current.params
    if chain.current.shared_logp + chain.current.unit_logp.sum() == -np.inf:
        raise SamplingError("The priors give the starting point zero density; see model.debug().")
    counts = [] if options.particles else [n for n in MORE_PARTICLES if n > plan.particles]
    proposals = dict.fromkeys([plan.proposal, *([] if options.proposal else PROPOSALS)])
    for particles in (plan.particles, *counts):
        for proposal in proposals:
            sampler.configure(plan._replace(proposal=proposal, particles=particles))
            if draw_noise(sampler):
                return
            chain.current.position[:] = position
    target, failed = sampler.target, chain.current.loglik == -np.inf
    parts = zip(target.cohorts, target.units, target.split_params(params), strict=True)
    cohort, units, matrix = next(part for part in parts if failed[part[1]].any())
    subject = int(np.argmax(failed[units]))
    raise SamplingError(explain_zero_likelihood(cohort, matrix, subject, proposal, particles))
