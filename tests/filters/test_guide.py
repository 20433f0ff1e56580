"""A guide that is linearised along its own path, and a state that sets an observation's scale."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_sdemem as sd
from pymc_sdemem.analysis.points import parameter_function
from pymc_sdemem.filters.factory import make_filter
from pymc_sdemem.filters.filtering import run_afresh
from pymc_sdemem.filters.problem import Settings
from tests.filters import test_gradient
from tests.filters.test_unbiased import PROPOSALS
from tests.language import linear
from tests.models import panel_of
from tests.oracles import assert_unbiased

GRID, MAX_STEP = np.linspace(-7, 7, 701), 0.3
TIMES = [[0.0, 0.5, 0.7, 1.5], [0.0, 0.8, 1.0], [0.0, 0.2, 0.2, 1.0, 1.4]]


def quadrature(drift, diffusion, start, density, times, values):
    """Carry the Euler chain's density along a grid. `start` is a number or a density."""
    width = GRID[1] - GRID[0]
    points, mass = (GRID, start(GRID) * width) if callable(start) else (np.array([start]), 1.0)
    for gap, y in zip(np.diff(times, prepend=0.0), values, strict=True):
        for step in np.full(count := int(np.ceil(gap / MAX_STEP)), gap / max(count, 1)):
            mean, scale = points + step * drift(points, np), step**0.5 * diffusion(points, np)
            points, mass = GRID, stats.norm.pdf(GRID[:, None], mean, scale) @ mass * width
        mass = mass * (np.ones_like(points) if np.isnan(y) else density(y, points))
    return np.log(mass.sum())


def pulled(x, math):
    return 0.2 - 0.5 * x


#: Drift, diffusion, `x0` and its density, `observe` and its density, and each subject's values.
CASES = {
    "a double well": (
        lambda x, math: 2 * math.tanh(2 * x) - 1.5 * x,
        lambda x, math: 0.7 + 0.2 * math.cos(x),
        (lambda: 0.8, 0.8),
        (lambda x: pm.Normal.dist(x, 0.4), lambda y, x: stats.norm.pdf(y, x, 0.4)),
        [[0.9, -0.4, -1.1, 0.8], [0.5, np.nan, -1.0], [1.0, 1.2, 0.9, 0.1, -0.6]],
    ),
    "counts from a skewed start": (
        lambda x, math: 1 - math.exp(0.5 * x),
        lambda x, math: 0.6,
        (lambda: pm.Gumbel.dist(0.3, 0.4), stats.gumbel_r(0.3, 0.4).pdf),
        (lambda x: pm.Poisson.dist(pt.exp(x)), lambda y, x: stats.poisson.pmf(y, np.exp(x))),
        [[5, 9, 4, 1], [np.nan, 0, 2], [0, 1, 3, 12, 7]],
    ),
    "volatility": (
        pulled,
        lambda x, math: 1.2,
        (lambda: pm.Normal.dist(0.0, 0.8), stats.norm(0, 0.8).pdf),
        (
            lambda x: pm.Normal.dist(0.25, pt.exp(x / 2)),
            lambda y, x: stats.norm.pdf(y, 0.25, np.exp(x / 2)),
        ),
        [[0.25, 0.3, 0.25, -1.0], [0.9, 9.0, -6.0], [0.2, -2.0, 1.5, np.nan, 0.4]],
    ),
    "volatility with heavy tails and a fold": (
        pulled,
        lambda x, math: 0.8,
        (lambda: 0.1, 0.1),
        (
            lambda x: pm.StudentT.dist(4, sigma=0.25 + x * x),
            lambda y, x: stats.t.pdf(y, 4, 0, 0.25 + x * x),
        ),
        [[0.1, 0.0, 1.2, -2.0], [0.3, 5.0, -0.2], [-0.2, 0.5, 0.1, np.nan, 1.4]],
    ),
}


def problem_of(model, point):
    return model["y"].owner.op.cohort.problem, parameter_function(model, [model["y"]])(point)[0]


@cache
def case_of(name):
    drift, diffusion, (x0, start), (observe, density), values = CASES[name]
    subjects = np.repeat(range(len(TIMES)), list(map(len, TIMES)))
    frame = pd.DataFrame({"subject": subjects, "time": np.hstack(TIMES), "y": np.hstack(values)})
    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda x: (drift(x, pt), diffusion(x, pt)),
            observe=observe,
            data=panel_of(frame),
            x0=x0(),
            max_step=MAX_STEP,
        )
    pairs = zip(TIMES, values, strict=True)
    exact = [quadrature(drift, diffusion, start, density, *pair) for pair in pairs]
    return *problem_of(model, {}), np.array(exact)


def estimates(problem, params, *arguments, **settings):
    filter = make_filter(problem, Settings(*arguments, **{"replicates": 40_000} | settings))
    return run_afresh(filter, params, np.random.default_rng(1))


def slow_unless(name, *default):
    return pytest.param(name, marks=() if name in default else pytest.mark.slow)


@pytest.mark.parametrize("name", [slow_unless(x, "a double well", "volatility") for x in CASES])
def test_further_passes_match_quadrature(name):
    problem, params, exact = case_of(name)
    found = {}
    for passes, threshold in (2, 0.0), (2, 1.0), (3, 0.6), (1, 0.0):
        loglik = estimates(problem, params, "guided", 4, passes=passes, threshold=threshold)
        # PyMC keeps constants such as 0.5 in single precision, and takes their logs in it.
        assert_unbiased(loglik, exact, reference_error=1e-7)
        found[passes, threshold] = loglik
    # A further pass linearises the SDE anew, and matched moments do not depend on the path.
    is_same = problem.dynamics.has_linear_sde and bool(problem.dynamics.densities)
    assert np.allclose(found[1, 0.0], found[2, 0.0]) == is_same


@pytest.mark.slow
@pytest.mark.parametrize("name", list(CASES)[1:])
def test_one_particle_after_two_passes_matches_quadrature(name):
    problem, params, exact = case_of(name)
    assert_unbiased(estimates(problem, params, "guided", 1, passes=2), exact, reference_error=1e-7)


@pytest.mark.parametrize("name", [slow_unless(x, "volatility") for x in CASES if "vol" in x])
@pytest.mark.parametrize("proposal", PROPOSALS[1:3])
def test_bridges_to_a_scale_match_quadrature(name, proposal):
    problem, params, exact = case_of(name)
    assert_unbiased(estimates(problem, params, proposal, 4), exact, reference_error=1e-7)


def test_a_second_pass_to_a_scale_finds_a_burst_that_the_models_own_paths_miss():
    problem, params, _ = case_of("volatility")
    guided, plain = (estimates(problem, params, x, 4, passes=2)[:, 1] for x in ("guided", "euler"))
    assert guided.var() < 0.1 * plain.var()


def test_a_second_pass_remembers_no_earlier_run_and_reads_no_other_subject():
    problem, params, _ = case_of("volatility")
    filter = make_filter(problem, Settings("guided", 4, replicates=40, passes=2))
    changed = params.copy()
    changed[:, 0] = np.nan
    first, second, _, last = (
        run_afresh(filter, each, np.random.default_rng(1))
        for each in (params, changed, params + 1, params)
    )
    np.testing.assert_array_equal(first, last)
    np.testing.assert_array_equal(first[:, 1:], second[:, 1:])


@pytest.mark.parametrize("substeps", [pytest.param(None, marks=pytest.mark.slow), 2])
def test_further_passes_leave_a_linear_guide_exact(substeps):
    """The study has a random start, a start time, an accumulator and singular noise."""
    point = {"t0": 0.3, "gain": np.array([0.8, 1.4])}
    problem, params = problem_of(linear.study(substeps or "auto"), point)
    loglik = estimates(problem, params, "guided", replicates=5, passes=3)
    exact = linear.exact_loglik(*point.values(), substeps)
    np.testing.assert_allclose(loglik, np.broadcast_to(exact, loglik.shape), atol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*pm.MvNormal in separate rows")
@pytest.mark.parametrize("build", [test_gradient.large, test_gradient.linear])
def test_further_passes_leave_the_guide_of_a_large_or_dosed_state_exact(build):
    problem, params = test_gradient.problem_of(build, substeps=4)
    once, twice = (estimates(problem, params, "guided", replicates=5, passes=n) for n in (1, 2))
    np.testing.assert_allclose(twice, np.broadcast_to(once[0], twice.shape), atol=1e-8)
