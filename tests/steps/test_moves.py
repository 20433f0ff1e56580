"""Single moves, on their own."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import signal, stats

import pymc_sdemem as sd
from examples.tumour_growth import build_model, simulate_study
from pymc_sdemem.algorithms.base import Runtime
from pymc_sdemem.algorithms.cwpm import CWPMSampler
from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.blocks import CARRYING, MARGINAL, WHOLE
from pymc_sdemem.moves.mixture import propose_from_mixture
from pymc_sdemem.moves.noise import estimate_afresh
from pymc_sdemem.moves.paths import draw_path, renew_noise
from pymc_sdemem.moves.proposals import FORMS, FREEDOM, ONE_AXIS, SIZES
from pymc_sdemem.moves.shared import weigh_proposal
from pymc_sdemem.moves.state import State, copy_state, total_logp
from pymc_sdemem.sde.grid import Grid
from pymc_sdemem.warmup.curvature import Probe, adopt, measure
from pymc_sdemem.warmup.history import effective_draws
from pymc_sdemem.warmup.mixtures import fit_mixture
from pymc_sdemem.warmup.schedule import WarmUp
from tests.oracles import MOST_ERRORS


def warmed_up(method):
    step = method(model=build_model(simulate_study(4, 120), substeps=2), sweeps=3, proposal="mdb")
    sampler = step.algorithm(step._target, step._options, Runtime())
    sampler.runtime.seed(np.random.default_rng(0))
    warm_up = WarmUp(sampler)
    warm_up.begin(step._target.start)
    for _ in range(400):
        warm_up.iterate()
    return sampler


@pytest.mark.parametrize(
    ("method", "kind", "name"),
    [(sd.CWPM, CARRYING, "sigma"), (sd.CWPM, CARRYING, "sigma_x0"), (sd.IAPM, MARGINAL, "sigma")],
)
def test_a_scale_below_rounding_is_no_trap(method, kind, name):
    """The marginal likelihood levels off as a scale falls, so the prior's Jacobian decides."""
    sampler = warmed_up(method)
    state, proposed, target = sampler.state, sampler.state.blank(), sampler.target
    move, rng = sampler.moves.shared, sampler.runtime.rng
    assert total_logp(state) > -np.inf
    for log_scale in np.arange(-30.0, -80.0, -0.1):
        copy_state(proposed, state)
        proposed.position[target.bounds[target.labels.index(name)]] = log_scale
        assert weigh_proposal(move, state, proposed, kind, 0.0, rng) < log_scale + 10


@pytest.mark.parametrize("choice", np.flatnonzero(FORMS != ONE_AXIS).tolist())
def test_a_step_by_a_mixture_keeps_a_normal_target(choice):
    """The mixture is unlike the target, so that a wrong ratio would show."""
    step, rng = sd.CWPM(model=build_model(simulate_study(2))), np.random.default_rng(choice)
    sampler = step.algorithm(step._target, step._options, Runtime())
    sampler.runtime.seed(rng)
    state, block = sampler.state, sampler.blocks[1]
    at, parts = block.coordinates, block.mixture.components.anchor
    size, form = float(SIZES[choice]), int(FORMS[choice])
    block.mixture.share[:3] = 0.2, 0.5, 0.3
    parts.centre[1:3, :2] = [[1.0, 0.5], [-1.0, 0.0]]
    parts.factor[1:3, :2, :2] = [[[0.3, 0], [0.2, 0.4]], [[2.0, 0], [-1.0, 0.7]]]
    changes = []
    for x in rng.normal(size=(20_000, len(at))):
        state.position[at] = x
        log_ratio = propose_from_mixture(block.mixture, size, form, state, sampler.runtime.rng)
        y = state.position[at]
        chance = np.exp(min(0.0, log_ratio + (x @ x - y @ y) / 2))
        changes.append(chance * np.r_[y - x, y**2 - x**2])
    assert (np.abs(stats.ttest_1samp(changes, 0).statistic) < MOST_ERRORS).all()


def test_the_fit_of_a_mixture_finds_its_components():
    rng, count = np.random.default_rng(0), 4000
    parts = [stats.multivariate_t([c, 0], s**2, FREEDOM, seed=rng) for c, s in [(0, 0.5), (6, 1)]]
    draws = np.vstack([parts[0].rvs(3 * count // 4), parts[1].rvs(count // 4)])
    share, centres, factors = fit_mixture(draws, 2, count)
    # A t's standard deviation is 1.4 times its scale, and its fit is no noisier than the mean.
    error = MOST_ERRORS * np.sqrt(2 / (count // 4))
    np.testing.assert_allclose(share, [0.75, 0.25], atol=MOST_ERRORS * np.sqrt(3 / 16 / count))
    np.testing.assert_allclose(centres, [[0, 0], [6, 0]], atol=error)
    np.testing.assert_allclose(factors, [0.5 * np.eye(2), np.eye(2)], atol=error)


def test_trajectories_are_exact_in_a_normal_posterior():
    """The data tell of each level alone, and all variances are known."""
    frame = pd.DataFrame(
        {"i": range(200), "t": 1.0, "y": np.random.default_rng(0).normal(size=200)}
    )
    with pm.Model():
        level = pm.Normal("level", pm.Normal("mean"), shape=200)
        panel = sd.Panel(frame, "i", "t", "y")
        sd.SDEMEMLikelihood("y", sde=lambda: (0.0, 1.0), data=panel, x0=level, t0=0.0, sigma=0.5)
        step = sd.CWPM()
    sampler = step.algorithm(step._target, step._options, Runtime())
    sampler.runtime.seed(np.random.default_rng(0))
    sampler.configure(sampler.first_plan())
    sampler.adopt(np.random.default_rng(1).normal(size=201))
    probe, metric = Probe(sampler, "kalman"), sampler.metric
    adopt(metric, measure(probe, metric, np.zeros((1, 201)), 0.1))
    for block in sampler.rated:
        block.rate = float(block.kind == WHOLE)
    sampler.run(20)
    assert sampler.runtime.tallies.shared.mean == pytest.approx(1.0, abs=1e-6)


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_effective_draws_agree_with_arviz(correlation):
    values = signal.lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(8, 4000)))
    theirs = [
        float(az.ess(each[None], method="identity")) for each in stats.rankdata(values, axis=1)
    ]
    ours = effective_draws(np.c_[values.T, np.ones(4000)])
    np.testing.assert_allclose(ours, [*theirs, 1.0], rtol=0.05)


@pytest.mark.slow
def test_a_conditional_filter_keeps_its_path_where_rounding_errors_grow():
    def lorenz(x, r):
        return [10 * (x[1] - x[0]), x[0] * (r - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    rng, x, rows = np.random.default_rng(0), np.array([1.0, 1.0, 20.0]), []
    for i in range(400):
        rows.append((0, 0.2 * i, *rng.normal(x)))
        for _ in range(80):
            x = rng.normal(x + 0.0025 * np.array(lorenz(x, 28)), 0.1)
    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda x, r: (lorenz(x, r), [2.0, 2.0, 2.0]),
            params={"r": pm.Normal("r", 28, 3)},
            data=sd.Panel(pd.DataFrame(rows, columns=list("itabc")), "i", "t", list("abc")),
            x0=[1.0, 1.0, 20.0],
            observe=lambda x: [pm.Normal.dist(x[i], 1.0) for i in range(3)],
        )
    target = Target(model, model.value_vars, model.initial_point())
    target.use_grids([Grid.even("adaptive", 6, len(rows))._replace(tolerance=1e-2)])
    sampler = CWPMSampler(target, CWPMSampler.read_options(), Runtime())
    sampler.runtime.seed(rng)
    plan = sampler.first_plan()._replace(is_conditional=True, particles=8)
    estimator, state, stream = sampler.make_estimator(plan), State(target), sampler.runtime.rng
    move, state.position[:] = sampler.make_path_move(plan, estimator), 28.0
    estimate_afresh(estimator, state, stream)
    for _ in range(3):
        renew_noise(move, state, stream)
    chosen, loglik = estimator.filters.filters[0].path_state.copy(), state.loglik.copy()
    draw_path(estimator, state, stream)
    np.testing.assert_allclose(estimator.filters.filters[0].path_state, chosen, atol=1e-8)
    np.testing.assert_allclose(estimator.filters.loglik[0], loglik)
