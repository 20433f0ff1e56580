"""Random initial states, against quadrature over SciPy's densities."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_sdemem as sd
from tests.language.linear import joint_law
from tests.models import fit, posterior_of
from tests.oracles import MOST_ERRORS, assert_mean, assert_unbiased, moment_scores
from tests.walks import COVARIANCE, TIMES, VALUES, constant_draws, walk, walk_panel

GRID, RATES = (np.arange(-40_000, 40_000) + 0.5) / 4000, np.array([1.0, 0.5, 2.0])
SCALES = np.array([0.3, 0.5, 0.8])
norm = stats.norm


def mixture(s):
    return 0.3 * norm.pdf(GRID, -1, s) + 0.7 * norm.pdf(GRID, 0.5, 0.1)


def shifted(s, size):
    return pm.Exponential.dist(1 / s, size=size) - 0.2


def written_logp(value, s):
    return -abs(value) / s - pm.math.log(2 * s)


#: A distribution, and its density on the grid, given a scale for each subject.
QUICK = {
    "quantiles": (pm.HalfNormal.dist, lambda s: stats.halfnorm.pdf(GRID, 0, s)),
    "density": (lambda s: pm.Wald.dist(s, 1.0), lambda s: stats.invgauss.pdf(GRID, s)),
    "mixture": (
        lambda s: pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(-1, s), pm.Normal.dist(0.5, 0.1)]),
        mixture,
    ),
    "logit-normal": (
        lambda s: pm.LogitNormal.dist(0, s),
        lambda s: np.nan_to_num(norm.pdf(special.logit(GRID), 0, s) / (GRID * (1 - GRID))),
    ),
}
OTHERS = {
    "truncated beyond its support": (
        lambda s: pm.Truncated.dist(pm.Exponential.dist(1 / s), upper=2.0),
        lambda s: stats.truncexpon.pdf(GRID, 2 / s, 0, s),
    ),
    "normal": (lambda s: pm.Normal.dist(0.2, s), lambda s: norm.pdf(GRID, 0.2, s)),
    "log-normal": (
        lambda s: pm.LogNormal.dist(-1, s),
        lambda s: stats.lognorm.pdf(GRID, s, 0, np.exp(-1)),
    ),
    "gamma": (
        lambda s: pm.Gamma.dist(0.9 + s, 4),
        lambda s: stats.gamma.pdf(GRID, 0.9 + s, 0, 0.25),
    ),
    "beta": (lambda s: pm.Beta.dist(2, 3 / s), lambda s: stats.beta.pdf(GRID, 2, 3 / s)),
    "uniform": (lambda s: pm.Uniform.dist(-s, s), lambda s: stats.uniform.pdf(GRID, -s, 2 * s)),
    "t": (lambda s: pm.StudentT.dist(5, sigma=s), lambda s: stats.t.pdf(GRID, 5, 0, s)),
    "half t": (
        lambda s: pm.HalfStudentT.dist(5, sigma=s),
        lambda s: 2 * (GRID > 0) * stats.t.pdf(GRID, 5, 0, s),
    ),
    "weibull": (lambda s: pm.Weibull.dist(2, s), lambda s: stats.weibull_min.pdf(GRID, 2, 0, s)),
    "skew": (
        lambda s: pm.SkewNormal.dist(3, sigma=s),
        lambda s: stats.skewnorm.pdf(GRID, 3, 0, s),
    ),
    "von Mises": (
        lambda s: pm.VonMises.dist(0.5, 1 / s),
        lambda s: (abs(GRID) < np.pi) * stats.vonmises.pdf(GRID, 1 / s, 0.5),
    ),
    "truncated normal": (
        lambda s: pm.TruncatedNormal.dist(0, s, lower=0.1),
        lambda s: stats.truncnorm.pdf(GRID, 0.1 / s, np.inf, 0, s),
    ),
    "truncated": (
        lambda s: pm.Truncated.dist(pm.Logistic.dist(0, s), -0.2, 1.0),
        lambda s: (
            (abs(GRID - 0.4) < 0.6)
            * stats.logistic.pdf(GRID, 0, s)
            / np.diff(stats.logistic.cdf([-0.2, 1], 0, s))
        ),
    ),
    "normal mixture": (
        lambda s: pm.NormalMixture.dist([0.3, 0.7], [-1, 0.5], np.c_[s, [0.1] * 3]),
        mixture,
    ),
    "expression": (lambda s: 0.1 - s * pm.Normal.dist(), lambda s: norm.pdf(GRID, 0.1, s)),
    "nested": (
        lambda s: pm.Normal.dist(pm.Normal.dist(0, s), 0.4),
        lambda s: norm.pdf(GRID, 0, np.hypot(s, 0.4)),
    ),
    "composed": (
        lambda s: pm.CustomDist.dist(s, dist=shifted),
        lambda s: stats.expon.pdf(GRID, -0.2, s),
    ),
    "interpolated": (
        lambda s: pm.Interpolated.dist(np.array([-1.0, 0, 2]), np.array([0.0, 1, 0])),
        lambda s: stats.triang.pdf(GRID, 1 / 3, -1, 3),
    ),
}
CASES = [
    pytest.param(*case, id=name, marks=[pytest.mark.slow] * (name in OTHERS))
    for name, case in (QUICK | OTHERS).items()
]


@pytest.mark.parametrize(("distribution", "density"), CASES)
def test_a_distribution_is_integrated_out_and_drawn_from(distribution, density):
    with pm.Model():
        walk(RATES, x0=distribution(SCALES), substeps="auto")
        weights = np.array([density(s) for s in SCALES]) / 4000
        exact = [
            np.log(
                own
                @ stats.multivariate_normal(y - rate * TIMES, COVARIANCE).pdf(GRID[:, None] + 0 * y)
            )
            for own, y, rate in zip(weights, VALUES, RATES, strict=True)
        ]
        for proposal, particles in ("guided", 4), ("mdb", 4), ("euler", 32):
            found = sd.estimate_loglik(
                {}, proposal=proposal, particles=particles, repeats=8000, random_seed=1
            )
            assert_unbiased(found.values, exact, 1e-4)
        states = sd.predict(constant_draws(600), progressbar=False, random_seed=1)["x"]
    for level in 0.1, 0.5, 0.9:
        quantiles = GRID[(weights.cumsum(1) < level).sum(1)]
        assert_mean(states.values[0, :, ::4] < quantiles, level)
    assert (
        abs(stats.spearmanr(states.values[0, :, 0], states.values[0, :, 4])[0])
        < MOST_ERRORS / 600**0.5
    )


@pytest.mark.parametrize(
    "distribution",
    [
        lambda size: pm.HurdleGamma.dist(0.6, 3, 6, size=size),
        lambda size: pm.Censored.dist(pm.Normal.dist(0, 0.5), 0, None, size=size),
        pytest.param(
            lambda size: pm.Mixture.dist(
                [0.5, 0.5], [pm.DiracDelta.dist(0.2), pm.LogitNormal.dist()], size=size
            ),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["hurdle", "censored", "mixture"],
)
def test_a_start_may_have_a_point_mass(distribution):
    starts = pm.draw(distribution(100_000), random_seed=1)
    with pm.Model():
        walk(RATES, x0=distribution(3), substeps="auto")
        found = sd.estimate_loglik({}, proposal="guided", particles=4, repeats=4000, random_seed=1)
    law = stats.multivariate_normal(VALUES[0] - TIMES, COVARIANCE)
    given = law.pdf(starts[:, None] + 0 * TIMES)
    error = given.std() / given.mean() / 316
    assert_unbiased(found.values[:, 0], np.log(given.mean()), error)


@pytest.mark.parametrize(("proposal", "t0"), [("guided", 0.0), ("mdb", None)])
def test_one_particle_finds_a_start_on_either_side_of_a_fold(proposal, t0):
    panel = sd.Panel(pd.DataFrame({"id": ["a"], "t": 1.0, "y": 1.0}), "id", "t", "y")
    with pm.Model():
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda: (0.0, 0.02),
            observe=lambda x: pm.Normal.dist(abs(x), 0.1),
            data=panel,
            x0=pm.Normal.dist(0.3, 1),
            t0=t0,
        )
        found = sd.estimate_loglik({}, proposal=proposal, particles=1, repeats=20000, random_seed=1)
    prior = norm.pdf(GRID, 0.3, np.hypot(1, 0.02 * (t0 == 0)))
    assert_unbiased(found.values, np.log(prior @ norm.pdf(1, abs(GRID), 0.1) / 4000))


def test_a_stationary_start_has_the_posterior_of_quadrature():
    def loglik(pull):
        start, slope = (np.zeros(1), np.eye(1) / (2 * pull)), -pull * np.eye(1)
        mean, covariance = joint_law(TIMES, start, slope, np.zeros((4, 1)), np.eye(1), 0.0)
        return stats.multivariate_normal(mean, covariance + np.eye(4)).logpdf(VALUES).sum()

    grid = np.linspace(-6, 2, 400)
    weights = np.exp([loglik(np.exp(each)) for each in grid]) * norm.pdf(grid, -1)
    mean = np.average(grid, weights=weights)
    with pm.Model() as model:
        pull = pm.math.exp(pm.Normal("log_pull", -1))
        x0 = pm.Normal.dist(0, (2 * pull) ** -0.5)
        walk(pull, sde=lambda x, rate: (-rate * x, 1.0), x0=x0, sigma=1.0, substeps="auto")
    draws = posterior_of(fit(model, draws=2000))["log_pull"].values
    scores = moment_scores(draws, mean, np.average((grid - mean) ** 2, weights=weights))
    assert np.abs(scores).max() < MOST_ERRORS


def test_the_parameters_of_a_start_are_matched_by_label():
    centres = pd.Series({"a": 0.4, "b": -0.3, "c": 0.0}).rename_axis("subject")
    with pm.Model():
        walk(RATES, x0=pm.Normal.dist(centres, 0.5), substeps="auto")
        found = sd.estimate_loglik({}, proposal="guided", particles=1).values.ravel()
    exact = [
        stats.multivariate_normal(centres[label] + rate * TIMES, COVARIANCE + 0.25).logpdf(y)
        for label, rate, y in zip("cab", RATES, VALUES, strict=True)
    ]
    np.testing.assert_allclose(found, exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    "distribution",
    [
        lambda: pm.Dirichlet.dist([2.0, 3.0]),
        lambda: pm.MvStudentT.dist(4, mu=[0.1, 0.0], scale=[[0.2, 0.1], [0.1, 0.3]]),
        lambda: pm.ZeroSumNormal.dist(0.5, shape=2),
    ],
)
def test_a_joint_start_matches_pymcs_own_draws(distribution):
    starts = pm.draw(distribution(), 100_000, random_seed=1) @ [1.0, 0.3]
    with pm.Model():
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda: ([1.0, 0.0], [0.3, 0.0]),
            observe=lambda x: pm.Normal.dist(x[0] + 0.3 * x[1], 0.2),
            data=walk_panel(),
            x0=distribution(),
        )
        found = sd.estimate_loglik({}, proposal="guided", particles=4, repeats=4000, random_seed=1)
    given = stats.multivariate_normal(VALUES[0] - TIMES, COVARIANCE).pdf(
        starts[:, None] + 0 * TIMES
    )
    assert_unbiased(found.values[:, 0], np.log(given.mean()), given.std() / given.mean() / 316)


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        (lambda: pm.Poisson.dist(3), "continuous, proper"),
        (lambda: pm.Flat.dist(), "continuous, proper"),
        (lambda: pm.CustomDist.dist(0.5, logp=written_logp), "dist="),
        (lambda: pm.Normal.dist([0.0, 1.0]), "3 subjects"),
        (lambda: [pm.MvNormal.dist(np.zeros(3), np.eye(3))], "tie subjects together"),
        (lambda: pm.Normal.dist(shape=3).cumsum(), "passes through"),
        (lambda: {key: pm.Normal.dist() for key in "abc"}, "has no name"),
        (lambda: pm.DiracDelta.dist(0.2), "single point"),
        (lambda: [0.0] * 41, "at most 40"),
    ],
)
def test_a_start_that_cannot_be_integrated_is_refused(x0, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        walk(RATES, x0=x0())
