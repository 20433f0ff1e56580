"""States beyond the size at which matrix algebra is unrolled."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_sdemem as sd
from pymc_sdemem.native.matrices import MOST_UNROLLED
from tests.language.linear import joint_law
from tests.oracles import assert_mean, assert_unbiased, gaussian_loglik, gaussian_smoother
from tests.walks import constant_draws

D, TIMES = MOST_UNROLLED + 2, np.array([0.0, 0.4, 1.0, 2.5])
RNG = np.random.default_rng(0)
CHAIN = np.eye(D, k=-1) - np.diag(np.linspace(1, 2, D))
SYSTEMS = {
    "sparse": (CHAIN, np.eye(D)[:, [0, 3]] * 0.4),
    "dense": (CHAIN + 0.2 * RNG.normal(size=(D, D)), 0.1 * RNG.normal(size=(D, D))),
}
LOADING, START = np.eye(D)[[1, D - 1]], np.linspace(1, 0.2, D)
VALUES = np.array([[0.9, 0.3], [0.7, np.nan], [0.5, 0.1], [0.3, 0.2]])
FRAME = pd.DataFrame(VALUES, columns=["u", "v"]).assign(id=1, t=TIMES)
SLOW = pytest.mark.slow


def law(name, substeps=None):
    slope, diffusion = SYSTEMS[name]
    start = START, 0.04 * np.eye(D)
    return joint_law(
        TIMES, start, slope, np.zeros((4, D)), diffusion @ diffusion.T, 0, None, substeps
    )


def build(sde, to_linear=lambda x: x, x0=pm.Normal.dist, **options):
    return sd.SDEMEMLikelihood(
        "y",
        sde=sde,
        observe=lambda x: [pm.Normal.dist(to_linear(x[i]), 0.2) for i in (1, D - 1)],
        data=sd.Panel(FRAME, "id", "t", ["u", "v"]),
        x0=sd.Shared(x0(START, 0.2)),
        **options,
    )


def estimates(proposal, particles, repeats=3000):
    options = {"proposal": proposal, "particles": particles, "repeats": repeats}
    return sd.estimate_loglik({}, random_seed=1, **options).values


@pytest.mark.parametrize(
    ("name", "substeps"),
    [
        ("sparse", None),
        *(
            pytest.param(*each, marks=SLOW)
            for each in [("dense", None), ("sparse", 3), ("dense", 3)]
        ),
    ],
)
def test_a_linear_model_has_its_likelihood_and_its_paths(name, substeps):
    (slope, diffusion), moments = SYSTEMS[name], law(name, substeps)
    noise = sd.Covariance(diffusion @ diffusion.T) if name == "dense" else diffusion
    exact = gaussian_loglik(*moments, VALUES, LOADING, 0.2)
    with pm.Model():
        build(lambda x: (slope @ x, noise), substeps=substeps or "auto")
        np.testing.assert_allclose(estimates("guided", 1, 2), exact)
        assert_unbiased(estimates("mdb", 8), exact)
        options = {"proposal": "mdb", "particles": 8, "progressbar": False, "random_seed": 1}
        paths = sd.sample_paths(constant_draws(600), TIMES, **options).values.reshape(600, -1)
    mean, covariance = gaussian_smoother(*moments, VALUES, LOADING, 0.2)
    assert_mean(paths, mean)
    assert_mean((paths - mean) ** 2, np.diag(covariance))


@SLOW
def test_noise_keeps_its_size_along_a_chain_whose_covariance_is_all_but_singular():
    chain, noise = np.eye(40, k=-1) - np.eye(40), np.eye(40)[:, :1]
    frame = pd.DataFrame({"id": range(12), "t": np.linspace(25, 33, 12), "y": 0.05})
    with pm.Model():
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda x: (chain @ x, noise),
            observe=lambda x: pm.Normal.dist(x[-1], 0.01),
            data=sd.Panel(frame, "id", "t", "y"),
            x0=[0.0] * 40,
            t0=0.0,
        )
        found = estimates("guided", 1, 1).ravel()
    # The last state's response to noise is a gamma density.
    variances = [integrate.quad(lambda s: stats.gamma.pdf(s, 40) ** 2, 0, t)[0] for t in frame["t"]]
    exact = stats.norm.logpdf(0.05, 0, np.sqrt(np.add(variances, 1e-4)))
    np.testing.assert_allclose(found, exact, atol=1e-6)


@pytest.mark.parametrize("name", ["sparse", pytest.param("dense", marks=SLOW)])
def test_the_exponential_of_a_linear_model_has_the_same_likelihood(name):
    (slope, diffusion), moments = SYSTEMS[name], law(name)

    def sde(x):
        return x * (slope @ pm.math.log(x) + (diffusion**2).sum(1) / 2), x[:, None] * diffusion

    with pm.Model():
        build(sde, pm.math.log, pm.LogNormal.dist)
        # The automatic grid has an error of its own, of a few hundredths.
        assert_unbiased(
            estimates("guided", 4), gaussian_loglik(*moments, VALUES, LOADING, 0.2), 0.01
        )
        states = sd.predict(constant_draws(600), progressbar=False, random_seed=1)["x"]
    logs = np.log(states.values.reshape(600, -1))
    assert_mean(logs, moments[0])
    assert_mean((logs - moments[0]) ** 2, np.diag(moments[1]))
