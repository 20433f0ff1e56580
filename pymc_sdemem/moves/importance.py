"""An estimator that integrates out each unit's effects, by importance sampling.

The state holds the uniforms behind the draws, and which draw is *chosen*. Choosing in proportion
to the weights makes the chosen effects an exact draw from the posterior.
"""

import math

import numpy as np
from scipy.stats import qmc

from pymc_sdemem.filters.problem import Settings
from pymc_sdemem.filters.resampling import exponentiate, pick
from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.estimator import Estimator
from pymc_sdemem.moves.filters import load_params, run_filters
from pymc_sdemem.moves.groups import Fit, place, standardise
from pymc_sdemem.moves.laplace import Laplace, fit_effects
from pymc_sdemem.moves.prior import evaluate_prior
from pymc_sdemem.moves.random import Stream, uniform
from pymc_sdemem.moves.state import State
from pymc_sdemem.moves.tails import Tails, cdf, pdf, quantile
from pymc_sdemem.moves.tallies import Tallies
from pymc_sdemem.native.routines import address_of, copy_into, routine
from pymc_sdemem.native.structs import Floats, Floats2, Floats3


class ImportanceSampler(Estimator):
    """Averages over as many draws of the effects in `laplace` as the filters have replicates."""

    laplace: Laplace  # gives the importance density its centre and scale
    tails: Tails
    # Scratch.
    fit: Fit
    probe: State
    y: Floats
    draws: Floats3  # (draw, unit, effect)
    weight: Floats2  # (unit, draw)

    def __init__(
        self,
        target: Target,
        settings: Settings,
        laplace: Laplace,
        tails: Tails,
        rqmc: bool,
        tallies: Tallies,
    ) -> None:
        super().__init__(target, settings, laplace.pool, tallies)
        (units, width), draws = laplace.group.index.shape, settings.replicates
        self.function, self.laplace, self.tails = address_of(estimate_over_effects), laplace, tails
        self.lattice, self.uses_lattice = make_lattice(draws, width), rqmc
        self.fit, self.probe, self.y = Fit(units, width), State(target), np.zeros(width)
        self.draws, self.weight = np.zeros((draws, units, width)), np.zeros((units, draws))


def make_lattice(draws: int, effects: int) -> np.ndarray:
    """Return the Hammersley points."""
    others = qmc.Halton(effects - 1, scramble=False).random(draws) if effects > 1 else []
    return np.column_stack([np.arange(draws) / draws, *np.transpose(others)])[:, :effects]


@routine
def _weigh_draws(sampler: ImportanceSampler, state: State) -> None:
    """Draw effects from the fit, and weigh each by prior times likelihood over density."""
    group, probe, y, log_weight = sampler.laplace.group, sampler.probe, sampler.y, sampler.weight
    copy_into(probe.position, state.position)
    state.shared_logp = -math.inf
    for draw in range(log_weight.shape[1]):
        for unit in range(len(log_weight)):
            density = 1.0
            for i in range(group.count[unit]):
                y[i] = quantile(sampler.tails, state.uniforms[unit, draw, i])
                density *= pdf(sampler.tails, y[i])
            volume = place(group, sampler.fit, unit, y, probe.position)
            log_weight[unit, draw] = math.log(volume / density)
            for i in range(group.count[unit]):
                sampler.draws[draw, unit, i] = probe.position[group.index[unit, i]]
        evaluate_prior(sampler.prior, probe)
        load_params(sampler.filters, draw, probe)
        state.shared_logp = max(state.shared_logp, probe.shared_logp)
        for unit in range(len(log_weight)):
            log_weight[unit, draw] += probe.unit_logp[unit]
    if state.shared_logp > -math.inf:
        sampler.tallies.failed_particles += run_filters(sampler.filters)
    for unit in range(len(log_weight)):
        weight, count = log_weight[unit], log_weight.shape[1]
        for draw in range(count):
            total = weight[draw] + sampler.filters.loglik[draw, unit]
            weight[draw] = total if total < math.inf else -math.inf
        top, total = exponentiate(weight, count)
        state.unit_logp[unit], state.loglik[unit] = 0.0, top + math.log(total / count)
        for draw in range(count):
            weight[draw] /= total


@routine
def estimate_over_effects(sampler: ImportanceSampler, state: State, rng: Stream) -> None:
    """Give a state its density (the paper's Algorithm 7), and choose its effects."""
    group = sampler.laplace.group
    fit_effects(sampler.laplace, state, sampler.fit)
    _weigh_draws(sampler, state)
    for unit in range(len(group.count)):
        weight = sampler.weight[unit]
        chosen = state.chosen[unit] = pick(weight, len(weight), uniform(rng))
        for i in range(group.count[unit]):
            state.position[group.index[unit, i]] = sampler.draws[chosen, unit, i]


@routine
def estimate_around_effects(sampler: ImportanceSampler, state: State) -> None:
    """Give a state its density, after changing its uniforms so that they draw its own effects."""
    group, y = sampler.laplace.group, sampler.y
    fit_effects(sampler.laplace, state, sampler.fit)
    for unit in range(len(group.count)):
        standardise(group, sampler.fit, unit, state.position, y)
        uniforms, chosen = state.uniforms[unit], state.chosen[unit]
        for i in range(group.count[unit]):
            level = cdf(sampler.tails, y[i])
            if sampler.uses_lattice:
                shift = level - uniforms[chosen, i]
                for draw in range(len(uniforms)):
                    uniforms[draw, i] = (uniforms[draw, i] + shift) % 1.0
            uniforms[chosen, i] = level
    _weigh_draws(sampler, state)
