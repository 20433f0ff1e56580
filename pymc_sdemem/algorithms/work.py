"""Counting the work of the moves, so that tuning never reads a clock."""

from typing import NamedTuple

from pymc_sdemem.filters.problem import Problem, Settings
from pymc_sdemem.filters.sizes import MICROSECOND, count_work
from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.blocks import CARRYING, CENTRED, HYPER, JOINT, LEAP, NON_CENTRED, WALK, Block
from pymc_sdemem.moves.groups import Group
from pymc_sdemem.moves.laplace import can_fit
from pymc_sdemem.moves.leapfrog import Trajectory
from pymc_sdemem.moves.newton import make_stencil
from pymc_sdemem.moves.surrogates import surrogate_filters

#: Newton's method is counted as settling within this many steps.
USUAL_ITERATIONS = 3


class Costs(NamedTuple):
    """The work of each thing that moves are made of."""

    prior: float
    units: float  # of a loop over the units
    filters: float
    estimate: float
    fit: float  # of the Laplace fit of the effects
    prior_fit: float
    centring: float
    prior_gradient: float = 0.0
    gradient: float = 0.0  # of the prior and the surrogate

    def block_move(self, block: Block) -> float:
        """The work of one try of a block."""
        if isinstance(block, Trajectory):
            if block.kind == HYPER:
                return (block.leapfrogs + 1) * self.prior_gradient
            return (block.leapfrogs + 0.5) * self.gradient + self.estimate
        extra = {
            WALK: self.fit + 2 * self.units,
            LEAP: self.prior_fit,
            CARRYING: self.fit,
            JOINT: self.fit + self.units,
            CENTRED: self.centring,
            NON_CENTRED: 2 * self.prior_fit,
        }
        return self.estimate + extra.get(block.kind, 0.0)


def filter_work(problems: list[Problem], settings: Settings) -> float:
    """Count the work of one run of each filter."""
    return sum(count_work(problem, settings) + MICROSECOND for problem in problems)


def count_costs(
    target: Target, settings: Settings, fitted: Group, surrogate: str, iterations: int
) -> Costs:
    """Count for filters with these settings, and for that Laplace fit of a group."""
    prior = MICROSECOND * ((0.05 if target.addresses[0] else 5.0) + 0.004 * target.outputs)
    units = 0.1 * MICROSECOND * len(target.subjects)
    filters, points, fit = filter_work(target.problems, settings), 0, 0.0
    if can_fit(fitted):
        points = len(make_stencil(fitted.width))
        step = points * prior + filter_work(*surrogate_filters(target, surrogate, points))
        fit = min(iterations, USUAL_ITERATIONS) * (step + 0.15 * MICROSECOND * len(target.subjects))
    prior_fit = points * prior + 2 * units
    centring = 2 * (1 + USUAL_ITERATIONS) * ((1 + 2 * fitted.width) * prior + units)
    return Costs(prior, units, filters, filters + prior + units, fit, prior_fit, centring)


def with_gradient(costs: Costs, target: Target, surrogate: str, coordinates: int) -> Costs:
    """Add the costs of a gradient, which takes so many differences if the prior has none."""
    passes = 4 if any(target.pullback[:2]) else 1 + coordinates
    problems, settings = surrogate_filters(target, surrogate, 1)
    filters = filter_work(problems, settings._replace(has_gradient=True))
    prior = passes * costs.prior + 0.1 * costs.units
    return costs._replace(prior_gradient=prior, gradient=prior + filters + 0.2 * costs.units)
