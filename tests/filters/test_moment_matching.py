"""Observations with no Gaussian form, against a filter on a grid of states."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_sdemem as sd
from pymc_sdemem.analysis.points import parameter_function
from pymc_sdemem.filters.factory import make_filter
from pymc_sdemem.filters.layout import KALMAN
from pymc_sdemem.filters.problem import Settings
from tests.filters.test_gradient import differences, filtered, gradient_filter
from tests.filters.test_unbiased import estimate
from tests.models import panel_of
from tests.oracles import MOST_ERRORS, assert_unbiased

GAMMA, KEPT, NAN = 0.6, 0.8, np.nan
CUTS = np.array([-3.0, 0.0, 3.0])
REALS = [0.1, 0.9, 1.4, NAN, 0.2, -0.9, -0.6, -1.5]


def ordinal(y, x):
    edges = np.r_[-np.inf, CUTS, np.inf]
    return special.expit(edges[int(y) + 1] - 3 * x) - special.expit(edges[int(y)] - 3 * x)


def gumbel_logp(y, centre):
    z = (y - centre) / 0.3
    return -z - pt.exp(-z) - np.log(0.3)


#: The distribution, its density, and some values.
CASES = {
    "ordinal": (
        lambda x: pm.OrderedLogistic.dist(3 * x, CUTS),
        ordinal,
        [1, 3, 3, NAN, 2, 0, 0, 1],
    ),
    "mixture": (
        lambda x: pm.NormalMixture.dist([0.9, 0.1], x, [0.2, 3.0]),
        lambda y, x: 0.9 * stats.norm.pdf(y, x, 0.2) + 0.1 * stats.norm.pdf(y, x, 3.0),
        [*REALS[:5], 7.0, *REALS[6:]],
    ),
    "zero-inflated": (
        lambda x: pm.ZeroInflatedPoisson.dist(0.7, 10 * pt.exp(x)),
        lambda y, x: 0.3 * (y == 0) + 0.7 * stats.poisson.pmf(y, 10 * np.exp(x)),
        [9, 25, 0, NAN, 14, 3, 0, 12],
    ),
    "skew-normal": (
        lambda x: pm.SkewNormal.dist(mu=x, sigma=0.4, alpha=3),
        lambda y, x: stats.skewnorm.pdf(y, 3, x, 0.4),
        REALS,
    ),
    "custom": (
        lambda x: pm.CustomDist.dist(x, logp=gumbel_logp),
        lambda y, x: stats.gumbel_r.pdf(y, x, 0.3),
        REALS,
    ),
}


def chain(observe, y, x0=0.0):
    """An autoregression in each component, with one Euler step to each record."""
    frame = pd.DataFrame({"subject": 1, "time": np.arange(len(y), dtype=float), "y": y})
    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda x, gamma: ((KEPT - 1) * x, gamma * pt.ones_like(x)),
            observe=observe,
            data=panel_of(frame),
            x0=x0,
            params={"gamma": GAMMA},
            substeps=1,
        )
    return model


def problem_of(model):
    return model["y"].owner.op.cohort.problem, parameter_function(model, [model["y"]])({})[0]


def surrogate(model):
    problem, params = problem_of(model)
    return filtered(make_filter(problem, Settings(method=KALMAN)), params)[0].item()


def grid_loglik(density, y, states=1, points=601):
    axis = np.linspace(-6, 6, points)
    kernel = stats.norm.pdf(axis[:, None], KEPT * axis, GAMMA) * (axis[1] - axis[0])
    grid = np.meshgrid(*[axis] * states, indexing="ij")
    mass = 1.0 * np.isclose(grid, 0).all(0)
    for i, value in enumerate(y):
        for _ in range(states if i else 0):
            mass = np.moveaxis(np.tensordot(kernel, mass, 1), 0, -1)
        mass = mass if np.isnan(value) else mass * density(value, *grid)
    return np.log(mass.sum())


@cache
def solved(case):
    observe, density, y = CASES[case]
    return chain(observe, y), grid_loglik(density, y)


def assert_guided(model, exact):
    """The guide is unbiased, and the variance of its estimate is below a fifth of a blind one's."""
    guided, blind = (np.ravel(estimate(model, each, 8, 20_000)) for each in ("guided", "euler"))
    assert_unbiased(guided, exact, reference_error=1e-6)
    own, other = ((each - each.mean()) ** 2 for each in (guided, blind))
    gap = other / 5 - own
    assert gap.mean() > MOST_ERRORS * gap.std() / np.sqrt(len(gap))


@pytest.mark.parametrize("case", CASES)
def test_the_guide_is_unbiased_and_far_better_than_a_blind_filter(case):
    assert_guided(*solved(case))


@pytest.mark.parametrize("case", CASES)
def test_the_surrogate_is_within_a_tenth_of_a_nat(case):
    model, exact = solved(case)
    assert surrogate(model) == pytest.approx(exact, abs=0.1)


def test_a_density_of_two_predictors_is_guided_in_both():
    def density(y, first, second):
        return special.softmax([0 * first, 3 * first, 3 * (first + second)], 0)[int(y)]

    y = [0, 1, 1, NAN, 2, 2, 0, 0, 1]
    model = chain(
        lambda x: pm.Categorical.dist(logit_p=3 * pt.stack([0, x[0], x[0] + x[1]])), y, [0.0, 0.0]
    )
    exact = grid_loglik(density, y, states=2, points=121)
    assert_guided(model, exact)
    assert surrogate(model) == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize(
    ("observe", "log_density", "y", "span"),
    [
        (
            lambda x: pm.Bernoulli.dist(logit_p=10 * (x - 4)),
            lambda x: special.log_expit(10 * (x - 4)),
            1,
            (0, 8),
        ),
        (
            lambda x: pm.Logistic.dist(x, 1e-5),
            lambda x: stats.logistic.logpdf(30, x, 1e-5),
            30,
            (29.999, 30.001),
        ),
        (
            lambda x: pm.Poisson.dist(1000 * x),
            lambda x: stats.poisson.logpmf(3, 1000 * x),
            3,
            (1e-9, 0.05),
        ),
    ],
    ids=["far from the cut", "far and precise", "next to an impossible state"],
)
def test_the_quadrature_finds_a_posterior_that_is_unlike_the_prediction(
    observe, log_density, y, span
):
    """With one observation, the surrogate's only error is that of the quadrature."""
    x, step = np.linspace(*span, 20_001, retstep=True)
    exact = special.logsumexp(stats.norm.logpdf(x, 0, GAMMA) + log_density(x)) + np.log(step)
    assert surrogate(chain(observe, [NAN, y])) == pytest.approx(exact, abs=0.05)


def test_the_surrogate_is_smooth_where_the_rounds_of_quadrature_change_in_number():
    """Over this range they go from one to several. The gradient must add up to the change."""
    problem, params = problem_of(solved("ordinal")[0])
    gammas, step = np.linspace(0.05, 3.0, 8001, retstep=True)
    many = np.tile(params, (len(gammas), 1, 1))
    many[:, 0, 0] = gammas
    loglik, slopes = filtered(gradient_filter(problem, replicates=len(gammas)), many)
    values, slopes = loglik[:, 0], slopes[:, 0, 0]
    simpson = step / 3 * (slopes[:-2] + 4 * slopes[1:-1] + slopes[2:])
    np.testing.assert_allclose(values[2:] - values[:-2], simpson, atol=1e-6)


def test_many_predictors_and_a_mixture_have_a_gradient():
    def observe(x):
        return pm.NormalMixture.dist(pt.special.softmax(x[:2]), x[2:], [0.5, 2.0])

    problem, params = problem_of(chain(observe, REALS, [0.1, 0.0, 0.2, -0.3]))
    filter = gradient_filter(problem)
    slopes = filtered(filter, params)[1][0]
    np.testing.assert_allclose(slopes, differences(filter, params), rtol=1e-6, atol=1e-6)


def test_an_undefined_state_has_no_surrogate_likelihood():
    problem, params = problem_of(solved("ordinal")[0])
    params[0] = NAN
    assert filtered(make_filter(problem, Settings(method=KALMAN)), params)[0] == -np.inf


def by_hand(y, centre):
    return pt.log(0.2 * pt.exp(-abs(y - centre)) + 0.3 * pt.exp(-abs(y + centre)))


@pytest.mark.parametrize(
    ("observe", "predictors", "components"),
    [
        (lambda x: pm.OrderedLogistic.dist(x[0] + 2 * x[1] - x[2], CUTS), 1, 1),
        (lambda x: pm.Poisson.dist(pt.exp(x[0]) / (1 + x[1] ** 2)), 1, 1),
        (lambda x: pm.Normal.dist(x[0] + x[1], pt.exp(x[2])), 2, 1),
        (lambda x: pm.NormalMixture.dist([0.5, 0.3, 0.2], x[0], [1, 2, 3]), 1, 3),
        (lambda x: pm.CustomDist.dist(x[0] - x[1], logp=by_hand), 1, 2),
    ],
)
def test_the_predictors_and_components_are_read_from_the_density(observe, predictors, components):
    density = problem_of(chain(observe, [1, 2], [0.0] * 3))[0].dynamics.densities[0]
    assert (len(density.predictors.outputs), len(density.components)) == (predictors, components)
