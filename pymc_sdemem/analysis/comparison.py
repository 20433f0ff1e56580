"""Each subject's likelihood with its random effects integrated out, for model comparison."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sdemem.analysis.points import Posterior, position_function
from pymc_sdemem.analysis.population import random_effects
from pymc_sdemem.compat import get_group, set_group
from pymc_sdemem.data.labels import storable_index
from pymc_sdemem.model.target import Target
from pymc_sdemem.steps.groups import place_anchor
from pymc_sdemem.steps.options import read_options
from pymc_sdemem.steps.planning import choose_fit, measure_variances
from pymc_sdemem.steps.plans import Plan
from pymc_sdemem.steps.sampler import Sampler
from pymc_sdemem.steps.warmup import first_plan

#: Noise raises the elpd's error by about half its variance, for each subject.
WANTED_VARIANCE = 0.01
FIRST_DRAWS, MOST_LANES, NEWTON_STEPS = 32, 2**14, 6


def _precise_plan(sampler: Sampler, positions: np.ndarray) -> Plan:
    """Raise the effect draws or the particles, whichever helps more, until the noise is small."""
    options = sampler.options
    plan = first_plan(options)._replace(
        searching=False, effect_draws=options.effect_draws or FIRST_DRAWS
    )
    sampler.configure(plan)
    plan, trials = choose_fit(sampler, plan, positions), positions[:: 1 + len(positions) // 5]
    plan = plan._replace(iterations=max(NEWTON_STEPS, plan.iterations) if plan.iterations else 0)

    def noise(each: Plan) -> tuple[float, Plan]:
        return float(measure_variances(sampler, each, trials).max()), each

    variance, plan = noise(plan)
    if variance > WANTED_VARIANCE and not options.proposal:
        variance, plan = min((variance, plan), noise(plan._replace(proposal="mdb")))
    while variance > WANTED_VARIANCE and not (options.particles and options.effect_draws):
        if plan.particles * plan.effect_draws >= MOST_LANES:
            warnings.warn(
                f"A subject's log-likelihood estimates still have a variance of {variance:.2g}. "
                "Give more `effect_draws` and `particles`.",
                UserWarning,
                stacklevel=3,
            )
            break
        larger = [] if options.particles else [plan._replace(particles=4 * plan.particles)]
        larger += (
            [] if options.effect_draws else [plan._replace(effect_draws=4 * plan.effect_draws)]
        )
        variance, plan = min(map(noise, larger))
    return plan


def compute_log_likelihood(
    idata: Any,
    *,
    proposal: str = "auto",
    particles: int | str = "auto",
    effect_draws: int | str = "auto",
    extend_inferencedata: bool = True,
    progressbar: bool = True,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> Any:
    """Add each subject's log-likelihood, with its random effects integrated out.

    ``az.loo`` and ``az.compare`` then leave out one subject at a time, and so judge how well a
    model predicts a new subject. The integral is IAPM's importance sampler.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit, with all free variables.
    proposal, particles, effect_draws : optional
        As for `IAPM`. By default they are raised until each estimate's standard deviation is below
        0.1.
    extend_inferencedata : bool
        Put the result in the ``log_likelihood`` group of `idata`, or else return it alone.
    progressbar, model, random_seed : optional
        As for `sample_paths`.

    Returns
    -------
    InferenceData, DataTree or xarray.Dataset
        The variable has the likelihood's name. Several likelihoods are added up by subject label,
        under their names joined by ``_``.
    """
    model = pm.modelcontext(model)
    options = read_options(
        "IAPM", proposal=proposal, particles=particles, effect_draws=effect_draws
    )
    posterior, position_at = Posterior(idata, model), position_function(model)
    target = Target(model, model.value_vars, model.initial_point(), normalised=True)
    random_effects(model, target, "integrate out the random effects")
    sampler = Sampler(target, options, 1)
    sampler.seed(np.random.default_rng(random_seed))
    positions = np.array(
        [np.concatenate(position_at(point)) for point in posterior.some_points(200)]
    )
    spread = positions.std(0)
    place_anchor(sampler.integrated, positions.mean(0), np.where(spread > 1e-12, spread, 0.3))
    sampler.configure(_precise_plan(sampler, positions[::5]))
    values = posterior.allocate(len(target.subjects))
    for index, point in posterior.each("Integrating out the effects", progressbar):
        position = np.concatenate(position_at(point))
        if sampler.plan.iterations:  # The draw's own effects are near the mode, even in a funnel.
            sampler.integrated.anchor.centre[:] = position[sampler.integrated.index]
        values[index] = sampler.estimate_afresh(position).loglik
    coords = posterior.coords | {"subject": storable_index(target.subjects)}
    result = xr.Dataset({"_".join(target.likelihood_names): (list(coords), values)}, coords)
    if not extend_inferencedata:
        return result
    if "log_likelihood" in idata:
        replaced = [*target.likelihood_names, *result.data_vars]
        others = get_group(idata, "log_likelihood").drop_vars(replaced, errors="ignore")
        result = others.assign(result.data_vars) if others.data_vars else result
    set_group(idata, "log_likelihood", result)
    return idata
