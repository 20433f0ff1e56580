"""The choices that warm-up makes about the filters, and the work that follows from them."""

from typing import NamedTuple

import numpy as np

from pymc_sdemem.kernels.factory import (
    MAX_BYTES,
    MICROSECOND,
    Problem,
    Settings,
    check_memory,
    count_work,
    make_filter,
)
from pymc_sdemem.kernels.layout import KALMAN, MEAN_PATH, Noise
from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.state import Bank
from pymc_sdemem.native.threads import ThreadPool
from pymc_sdemem.steps.options import Options

#: Deterministic stand-ins for the likelihood: how each runs, and its most substeps.
SURROGATES = {
    "coarse-kalman": (Settings(method=KALMAN), 1),
    "medium-kalman": (Settings(method=KALMAN), 3),
    "kalman": (Settings(method=KALMAN), np.inf),
    "ode": (Settings("euler", method=MEAN_PATH), np.inf),
    "mdb": (Settings("mdb", method=MEAN_PATH), 1),
}

KALMAN_SURROGATES = [name for name in SURROGATES if "kalman" in name]
#: Newton's method is counted as settling within this many steps.
USUAL_ITERATIONS = 3

#: A filter for each likelihood.
Filters = list[tuple[Problem, Settings]]


class Plan(NamedTuple):
    """How a chain filters. Every sampler starts out `searching`, as CWPM with default noise."""

    searching: bool
    proposal: str
    particles: int
    effect_draws: int
    surrogate: str  # a key of `SURROGATES`, or "none"
    iterations: int  # of Newton's method


def particle_filters(target: Target, options: Options, plan: Plan) -> tuple[Filters, Filters]:
    """Describe the filters of `Chain.bank` and of `Chain.path_bank`."""
    main, others = Settings(plan.proposal, plan.particles), []
    if not plan.searching:
        stores = options.uses_paths or options.correlation.keep > 0
        main = main._replace(replicates=plan.effect_draws, paths=options.uses_paths)
        if options.method == "ParticleGibbs":
            main, others = main._replace(particles=1), [(each, main) for each in target.problems]
        main = main._replace(stores_noise=stores)
    return [(problem, main) for problem in target.problems], others


def surrogate_filters(target: Target, name: str, points: int) -> Filters:
    """Describe the filters that evaluate a surrogate on a stencil."""
    if name == "none":
        return []
    settings, most = SURROGATES[name]
    problems = [each._replace(substeps=int(min(each.substeps, most))) for each in target.problems]
    return [(problem, settings._replace(replicates=points)) for problem in problems]


def check_plan(target: Target, options: Options, plan: Plan) -> None:
    """Refuse a plan that needs too much memory."""
    main, others = particle_filters(target, options, plan)
    for each in main + others:
        check_memory(*each)
    needed = 8 * plan.effect_draws * (3 * len(target.owned) + 2 * len(target.param_unit))
    if needed > MAX_BYTES:
        raise ValueError(
            f"{plan.effect_draws:,} effect draws need {needed / 2**30:.1f} GiB, above the limit of "
            f"{MAX_BYTES / 2**30:g} GiB."
        )


def make_bank(target: Target, filters: Filters, rows: int, noise: Noise, pool: ThreadPool) -> Bank:
    """Build filters that share one `Noise`."""
    built = [make_filter(problem, settings, pool) for problem, settings in filters]
    for stream, (filter, units) in enumerate(zip(built, target.units, strict=False)):
        filter.noise, filter.unit, filter.stream = noise, units, stream
    return Bank(filters=built, loglik=np.zeros((rows, len(target.subjects))))


def filter_work(filters: Filters) -> float:
    """Count the work of one run of each filter."""
    return sum(count_work(*each) + MICROSECOND for each in filters)


def prior_work(target: Target) -> float:
    """Count the work of evaluating the prior."""
    return MICROSECOND * ((0.05 if target.addresses[0] else 4.0) + 0.004 * target.outputs)


def fit_work(target: Target, plan: Plan, points: int) -> float:
    """Count the work of a Laplace fit on a stencil of that many points."""
    surrogate = filter_work(surrogate_filters(target, plan.surrogate, points))
    newton = 0.15 * MICROSECOND * len(target.subjects)
    steps = min(plan.iterations, USUAL_ITERATIONS)
    return steps * (points * prior_work(target) + surrogate + newton)
