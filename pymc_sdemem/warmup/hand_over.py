"""Giving a chain what the search found: its position, its metrics and its first proposals."""

import numpy as np

from pymc_sdemem.algorithms.base import Plan, Sampler
from pymc_sdemem.warmup.climb import Climb, guess_metric
from pymc_sdemem.warmup.curvature import Probe
from pymc_sdemem.warmup.gradient_choice import choose_gradient
from pymc_sdemem.warmup.initial_state import draw_noise
from pymc_sdemem.warmup.metrics import (
    condition_hyperparameters,
    draw_around,
    learn_metrics,
    place_anchors,
)
from pymc_sdemem.warmup.search import USUAL_WORK, Search
from pymc_sdemem.warmup.step_sizes import FIRST_LEARNING_RATE

#: The draws around the mode that choose the surrogate, and those of them that choose the filter.
DRAWS, FOR_THE_FILTER = 6, 3
TRIES = 20


def hand_over(sampler: Sampler, search: Search, stays: bool) -> tuple[Plan, np.ndarray]:
    """Return the plan to start from, and positions for which to choose its filter.

    The chain keeps its position if it `stays`, or if the search has found none that is possible.
    """
    position, metric, plan = sampler.state.position.copy(), sampler.metric, sampler.plan
    centre, positions = np.where(sampler.target.owned, search.mode, position), position[None]
    if search.has_mode:
        draws = draw_around(sampler, Probe(sampler, plan.gradient), centre, DRAWS)
        name = choose_gradient(sampler, draws)
        if sampler.count_costs(plan._replace(gradient=name)) > sampler.count_costs(plan):
            climb = Climb(probe := Probe(sampler, name), metric, sampler.target.structure, centre)
            climb.polish(USUAL_WORK)
            centre, draws = climb.centre, draw_around(sampler, probe, climb.centre, DRAWS)
        sampler.plan = plan = plan._replace(gradient=name)
        learn_metrics(sampler, draws, USUAL_WORK / 4)
        if not stays and draw_noise(sampler, sampler.estimator, sampler.state, draws[0], TRIES):
            position, positions = draws[0], draws[:FOR_THE_FILTER]
        else:
            centre = position
    else:
        guess_metric(metric, position)
    condition_hyperparameters(sampler)
    place_anchors(metric, sampler.groups(), centre)
    for block in sampler.trajectories:
        block.learning_rate = FIRST_LEARNING_RATE
    sampler.state.position[:] = position
    return plan, positions
