"""IAPM's estimate: each unit's effects are integrated out by importance sampling.

The state holds the uniforms behind the draws, and which draw is *chosen*. Choosing in proportion
to the weights makes the chosen effects an exact draw from the posterior.
"""

import math

import numpy as np
from scipy.stats import qmc

from pymc_sdemem.kernels.resampling import exponentiate, pick
from pymc_sdemem.moves.density import evaluate_prior, load_params, run_bank
from pymc_sdemem.moves.draws import uniform
from pymc_sdemem.moves.laplace import fit_effects
from pymc_sdemem.moves.noise import propose_noise
from pymc_sdemem.moves.standard import place, standardise
from pymc_sdemem.moves.state import NO_UNIT, Chain, Importance, State
from pymc_sdemem.native.routines import call_float, copy_into, helper, routine

#: The distribution of each standard coordinate: normal, t with 4 degrees of freedom, or Cauchy.
NORMAL, STUDENT, CAUCHY = range(3)
EDGE = 2.0**-53


def make_lattice(draws: int, effects: int) -> np.ndarray:
    """Return the Hammersley points."""
    others = qmc.Halton(effects - 1, scramble=False).random(draws) if effects > 1 else []
    return np.column_stack([np.arange(draws) / draws, *np.transpose(others)])[:, :effects]


@helper
def _quantile(importance: Importance, level: float) -> float:
    level = max(EDGE, min(level, 1.0 - EDGE))
    if importance.tails == NORMAL:
        return call_float(importance.normal_quantile, (level, 0))
    if importance.tails == CAUCHY:
        return math.tan(math.pi * (level - 0.5))
    sine = 2.0 * math.sin(math.asin(2.0 * level - 1.0) / 3.0)
    return 2.0 * sine / math.sqrt(max(1.0 - sine * sine, EDGE))


@helper
def _cdf(importance: Importance, y: float) -> float:
    if importance.tails == NORMAL:
        return call_float(importance.normal_cdf, (y, 0))
    if importance.tails == CAUCHY:
        return 0.5 + math.atan(y) / math.pi
    sine = y / math.sqrt(4.0 + y * y)
    return 0.5 + 0.25 * sine * (3.0 - sine * sine)


@helper
def _density(importance: Importance, y: float) -> float:
    if importance.tails == NORMAL:
        return math.exp(-0.5 * y * y) / math.sqrt(2.0 * math.pi)
    if importance.tails == CAUCHY:
        return 1.0 / (math.pi * (1.0 + y * y))
    spread = 1.0 + 0.25 * y * y
    return 0.375 / (spread * spread * math.sqrt(spread))


@routine
def _weigh_draws(chain: Chain, state: State) -> None:
    """Draw effects from the fit, and weigh each by prior times likelihood over density."""
    importance, probe, y = chain.importance, chain.probe, chain.standard[0]
    group, log_weight = importance.laplace.group, importance.log_weight
    copy_into(probe.position, state.position)
    state.shared_logp = -math.inf
    for draw in range(log_weight.shape[1]):
        for unit in range(len(log_weight)):
            density = 1.0
            for i in range(group.count[unit]):
                y[i] = _quantile(importance, state.uniforms[unit, draw, i])
                density *= _density(importance, y[i])
            volume = place(chain, group, importance.fit, probe, unit)
            log_weight[unit, draw] = math.log(volume / density)
            for i in range(group.count[unit]):
                importance.draws[draw, unit, i] = probe.position[group.index[unit, i]]
        evaluate_prior(chain.prior, probe)
        load_params(chain.bank, draw, probe)
        state.shared_logp = max(state.shared_logp, probe.shared_logp)
        for unit in range(len(log_weight)):
            log_weight[unit, draw] += probe.unit_logp[unit]
    if state.shared_logp > -math.inf:
        run_bank(chain.bank)
        chain.failed += chain.bank.failed
    for unit in range(len(log_weight)):
        weight, count = log_weight[unit], log_weight.shape[1]
        for draw in range(count):
            total = weight[draw] + chain.bank.loglik[draw, unit]
            weight[draw] = total if total < math.inf else -math.inf
        top, total = exponentiate(weight, count)
        state.unit_logp[unit], state.loglik[unit] = 0.0, top + math.log(total / count)
        for draw in range(count):
            weight[draw] /= total


@routine
def estimate_over_effects(chain: Chain, state: State) -> None:
    """Give a state its density (the paper's Algorithm 7), and choose its effects."""
    importance, group = chain.importance, chain.importance.laplace.group
    fit_effects(chain, importance.laplace, state, importance.fit)
    _weigh_draws(chain, state)
    for unit in range(len(group.count)):
        weight = importance.log_weight[unit]
        chosen = state.chosen[unit] = pick(weight, len(weight), uniform(chain))
        for i in range(group.count[unit]):
            state.position[group.index[unit, i]] = importance.draws[chosen, unit, i]


@routine
def pin_effects(chain: Chain) -> None:
    """Make the chosen draws equal the current effects, after another step has moved the chain."""
    importance, state, group = chain.importance, chain.current, chain.importance.laplace.group
    fit_effects(chain, importance.laplace, state, importance.fit)
    for unit in range(len(group.count)):
        standardise(chain, group, importance.fit, state, unit)
        uniforms, chosen = state.uniforms[unit], state.chosen[unit]
        for i in range(group.count[unit]):
            level = _cdf(importance, chain.standard[0, i])
            shift = level - uniforms[chosen, i]
            for draw in range(len(uniforms) if importance.lattice.size else 0):
                uniforms[draw, i] = (uniforms[draw, i] + shift) % 1.0
            uniforms[chosen, i] = level
    propose_noise(chain, state, NO_UNIT, 1.0)
    _weigh_draws(chain, state)
