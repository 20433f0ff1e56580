"""The gradient of the Kalman surrogate against its own finite differences.

Each model holds many features, since it is compiling that takes the time.
"""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import FromFunctionOp

import pymc_sdemem as sd
from pymc_sdemem.analysis.points import parameter_function
from pymc_sdemem.filters.factory import make_filter
from pymc_sdemem.filters.filtering import run_filter
from pymc_sdemem.filters.layout import KALMAN
from pymc_sdemem.filters.problem import Settings
from pymc_sdemem.sde.grid import Grid

SUBJECTS = 6
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:.*pm.MvNormal in separate rows")


def panel(columns, subjects=SUBJECTS, is_dosed=False, **roles):
    """Ragged subjects with gaps, a tie in time, covariates, boluses and infusions."""
    rng, frames = np.random.default_rng(0), []
    for subject in range(subjects):
        count = 7 - subject % 4
        time = 0.2 + np.cumsum(rng.uniform(0.2, 0.7, count) * (np.arange(count) != 2))
        frame = pd.DataFrame({"id": subject, "time": time, "weight": rng.uniform(0.5, 2, count)})
        frame["occasion"], frame["below"] = np.arange(count), rng.integers(-1, 2, count)
        for name, kind in columns.items():
            values = rng.integers(0, 5, count) if kind is int else rng.uniform(0.3, 1.8, count)
            frame[name] = np.where(rng.uniform(size=count) < 0.2, np.nan, values)
        frames.append(frame.assign(below=frame["below"] * frame[name].notna()))
        if is_dosed:
            doses = {"time": time[:2] + 0.05, "dose": [1.0, 0.6], "rate": [0.0, 0.8]}
            frames.append(pd.DataFrame({"id": subject, **doses}))
    roles |= {"dose": "dose", "rate": "rate"} if is_dosed else {}
    frame = pd.concat(frames, ignore_index=True)
    return sd.Panel(frame, "id", "time", list(columns), covariates=["weight", "occasion"], **roles)


def varied(centre, *shape):
    """Values that differ between subjects."""
    rng = np.random.default_rng(abs(int(1000 * centre)))
    return centre * rng.uniform(0.8, 1.2, (SUBJECTS, *shape))


def linear(**steps):
    """Accumulators, arrays, a singular covariance, a normal start, `t0`, doses and an MvNormal.

    An exponent of 0, a base of 1 and a loading of 0 are where a formula has a special case.
    """

    def sde(x, slope, feeds, shock, weight, occasion, base, exponent):
        feed = feeds[occasion.astype("int64")] * weight**exponent * base**weight
        drift = pt.concatenate([slope @ x[:2] + pt.stack([feed, 0.0]), x[:1]])
        loading = pt.concatenate([shock, np.zeros(1)])
        return drift, sd.Covariance(pt.outer(loading, loading))

    def observe(x, error, tie):
        covariance = pt.stack([[error[0], tie], [tie, error[1]]])
        joint = pm.MvNormal.dist(pt.stack([x[0] + tie * x[1], x[2]]), covariance)
        return [joint, pm.LogNormal.dist(x[1], error[0])]

    shock, start = varied(0.4, 2), pm.Normal.dist(varied(0.8), varied(0.3))
    shock[0, 0] = 0.0
    params = {"slope": sd.Shared(pm.Data("slope", np.array([[-3.0, 0.3], [0.9, -0.5]])))}
    params |= {"feeds": varied(0.7, 7), "shock": shock, "error": varied(0.3, 2), "tie": 0.1}
    if "max_step" not in steps:
        steps["t0"] = pt.constant(np.array([-0.2, 0.1, 0.9, 1.3, 0.0, 0.35]))
    return steps | {
        "sde": sde,
        "observe": observe,
        "data": panel({"u": float, "v": float, "w": float}, is_dosed=True),
        "x0": [start, 0.5 * start + pm.Normal.dist(0.1, 0.2), 0.1],
        "params": params | {"base": 1.0, "exponent": 0.0},
        "accumulators": [2],
    }


def counts(**steps):
    """A curved drift with a switch in time, varying noise, a skewed start, and other errors."""

    def sde(x, t, rate, gamma, change, weight):
        growth = pt.switch(t < change, rate, -0.3) * weight + 0.2 * pt.sin(rate * t)
        return growth - 0.4 * x * abs(x), gamma * pt.sqrt(1 + x * x)

    def observe(x, scale, nu):
        return [
            pm.Poisson.dist(scale * pt.exp(x)),
            pm.StudentT.dist(nu, mu=x, sigma=scale),
            pm.Censored.dist(pm.Normal.dist(x, scale), lower=0.3, upper=None),
        ]

    params = {"rate": varied(0.6), "gamma": 0.3, "change": varied(1.1), "scale": varied(0.5)}
    return steps | {
        "sde": sde,
        "observe": observe,
        "data": panel({"n": int, "u": float, "v": float}, censored=[None, None, "below"]),
        "x0": pm.LogNormal.dist(varied(-0.5), 0.4),
        "params": params | {"nu": 4.5},
    }


def coupled(**steps):
    """A covariance and a scale that depend on the state, tables, and a start from a density."""

    def sde(x, t, rate, size, knots, heights):
        flow = rate * x[0] * pt.sigmoid(x[1])
        both = size * (1 + x[0] ** 2)
        drift = [pt.interp(t, knots, heights) - flow, flow - pt.tanh(x[1])]
        return drift, sd.Covariance([[both, -both], [-both, both + size]])

    def observe(x, scale, cuts):
        return [
            pm.Normal.dist(0.1, scale * pt.exp(x[1] / 2)),
            pm.Normal.dist(x[0], scale * pt.sqrt(1 + x[0] ** 2)),
            pm.NegativeBinomial.dist(mu=pt.exp(x[0]), alpha=5 * scale),
            pm.Binomial.dist(6, logit_p=x[1] - cuts[0]),
            pm.OrderedLogistic.dist(x[0], cuts),
        ]

    params = {"rate": varied(0.9), "size": varied(0.05), "scale": varied(0.7)}
    params |= {"knots": sd.Shared(pm.Data("knots", np.array([0.0, 0.8, 1.7, 2.3, 5.0])))}
    params |= {"heights": varied(0.5, 5), "cuts": varied(0.1, 4) + np.arange(4)}
    return steps | {
        "sde": sde,
        "observe": observe,
        "data": panel({"r": float, "u": float, "n": int, "m": int, "k": int}, is_dosed=True),
        "x0": [pm.SkewNormal.dist(mu=varied(0.5), sigma=0.3, alpha=2.0), 0.2],
        "t0": pt.constant(varied(0.3)),
        "params": params,
    }


def curved(**steps):
    """Precise observations of curved means, whose first tangent can lead out of their domain."""

    def observe(x, scale, error):
        return [pm.Normal.dist(pt.log(scale * x), error), pm.StudentT.dist(4, mu=x**3, sigma=error)]

    return steps | {
        "sde": lambda x, level, gamma: (level - x, gamma),
        "observe": observe,
        "data": panel({"u": float, "v": float}),
        "x0": pm.Normal.dist(varied(1.5), 0.5),
        "params": {"level": varied(3.0), "gamma": 1.0, "scale": varied(4.0), "error": 0.05},
    }


def large(is_curved=False, **steps):
    """Matrices in scratch memory, whose loops fill the tape."""

    def sde(x, rates, shock, own):
        flows = rates * (pt.tanh(x) if is_curved else x)
        drift = pt.concatenate([np.zeros(1), flows[:-1]]) - flows
        return drift, sd.Covariance(pt.outer(shock, shock) + own * pt.eye(6))

    return steps | {
        "sde": sde,
        "observe": lambda x, s: [pm.Normal.dist(x[5], s), pm.Normal.dist(x[:3].sum(), s)],
        "data": panel({"u": float, "v": float}),
        "x0": [pm.Normal.dist(varied(1.0), 0.3), 0.1, 0.2, 0.3, 0.4, 0.5],
        "params": {"rates": varied(2.0, 6), "shock": varied(0.2, 6), "own": 0.05, "s": 0.4},
    }


def noiseless():
    """An ODE with a lag, a switch and a wave in time, and errors that are not normal."""

    def sde(x, t, rate, km, change, weight):
        inflow = pt.switch(t < change, rate, 0.1) * weight + 0.1 * pt.sin(rate * t)
        return [inflow - 30 * x[0] / (km + x[0]), 30 * x[0] / (km + x[0]) - x[1]], [0.0, 0.0]

    return {
        "sde": sde,
        "observe": lambda x, km: [pm.Poisson.dist(1 + x[1]), pm.SkewNormal.dist(mu=x[0], alpha=km)],
        "dosing": lambda lag: {1: sd.Dose(lag=lag)},
        "data": panel({"n": int, "u": float}, is_dosed=True),
        "x0": [varied(0.5), 0.2],
        "params": {
            "rate": varied(0.6),
            "km": varied(2.0),
            "change": varied(1.1),
            "lag": varied(0.13),
        },
    }


def outside(**steps):
    """A user's Op, and an operation that runs through Numba."""
    op = FromFunctionOp(lambda x: np.asarray(np.sin(x)), [pt.dscalar], [pt.dscalar], None)

    def sde(x, a, b):
        return op(a) - pt.linalg.det(pt.stack([[b, 0.3], [a, 1.0]])) * x, b

    params = {"a": varied(0.5), "b": varied(0.7)}
    return steps | {
        "sde": sde,
        "data": panel({"u": float}),
        "x0": 0.4,
        "sigma": 0.3,
        "params": params,
    }


@cache
def problem_of(build, scheme="adaptive", tolerance=1e6, **options):
    """The lengths of pieces are constants to the gradient. This tolerance cuts none."""
    with pm.Model() as model:
        variable = sd.SDEMEMLikelihood("y", **{"t0": "first"} | build(**options))
    problem = variable.owner.op.cohort.problem
    if problem.grid.scheme == "adaptive":  # The steps differ in number, and are graded.
        rows = np.arange(len(problem.grid.steps))
        grid = Grid.even(scheme, 1 + rows % 3, len(rows))._replace(tolerance=tolerance)
        grid.grading[:] = 1.0 + 0.5 * (rows % 2)
        problem = problem.on(grid)
    return problem, parameter_function(model, [variable])({})[0]


def filtered(filter, params):
    filter.params[:] = params
    run_filter(filter)
    return filter.loglik.copy(), filter.slopes.copy()


def differences(filter, params, step=1e-4):
    """Central differences of the fourth order. A subject's likelihood has only its own column."""
    rows = []
    for change in step * np.eye(len(params))[:, :, None]:
        values = [filtered(filter, params + i * change)[0][0] for i in (-2, -1, 1, 2)]
        rows.append(np.array([1, -8, 8, -1]) @ values / (12 * step))
    return np.array(rows)


def gradient_filter(problem, **settings):
    return make_filter(problem, Settings(method=KALMAN, has_gradient=True, **settings))


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (linear, {}),
        pytest.param(linear, {"substeps": 3}, marks=slow),
        pytest.param(linear, {"max_step": 0.2}, marks=slow),
        (counts, {}),
        pytest.param(counts, {"scheme": "linearised"}, marks=slow),
        (noiseless, {"tolerance": 1e-11}),
        pytest.param(counts, {"substeps": 3}, marks=slow),
        pytest.param(counts, {"max_step": 0.2}, marks=slow),
        pytest.param(coupled, {}, marks=slow),
        pytest.param(coupled, {"substeps": 2}, marks=slow),
        (curved, {}),
        pytest.param(large, {}, marks=slow),
        pytest.param(large, {"is_curved": True}, marks=slow),
        (large, {"substeps": 4}),
        pytest.param(outside, {}, marks=slow),
    ],
    ids=lambda each: getattr(each, "__name__", None) or "-".join(each) or "auto",
)
def test_the_gradient_matches_finite_differences(build, options):
    problem, params = problem_of(build, **options)
    filter = gradient_filter(problem)
    loglik, slopes = filtered(filter, params)
    assert np.isfinite(loglik).all()
    exact = differences(filter, params)
    print(f"largest error {np.max(abs(slopes[0] - exact) / (1 + abs(exact))):.1e}")
    np.testing.assert_allclose(slopes[0], exact, rtol=1e-6, atol=1e-6)
    np.testing.assert_array_equal(filtered(filter, params)[1], slopes)


def test_a_system_without_a_likelihood_leaves_no_trace_in_the_others_or_in_the_next_run():
    problem, params = problem_of(large, substeps=4)
    filter = gradient_filter(problem, replicates=23)
    assert filter.systems > filter.tile_systems
    broken = np.tile(params, (23, 1, 1))
    broken[::2, :, ::2] = np.nan
    first, (loglik, slopes), last = (filtered(filter, each) for each in (params, broken, params))
    assert (loglik[::2, ::2] == -np.inf).all()
    is_sound = np.isfinite(broken)
    np.testing.assert_array_equal(slopes[is_sound], first[1][is_sound])
    np.testing.assert_array_equal(last[1], np.broadcast_to(first[1][0], slopes.shape))


def test_a_tape_that_is_too_short_gives_no_slopes_and_is_not_overrun():
    problem, params = problem_of(large, substeps=4)
    filter = gradient_filter(problem)
    loglik, slopes = filtered(filter, params)
    lanes, memory = filter.tiles[0].systems, np.zeros(20_000)
    whole, lanes.tape = lanes.tape, memory[:10_000]
    cut_loglik, cut_slopes = filtered(filter, params)
    np.testing.assert_array_equal(cut_loglik, loglik)
    assert np.isnan(cut_slopes).all()
    assert memory[:10_000].any()
    assert not memory[10_000:].any()
    lanes.tape = whole
    np.testing.assert_array_equal(filtered(filter, params)[1], slopes)


@slow
def test_the_tape_holds_the_most_squarings():
    problem, params = problem_of(large)
    stiff = params.copy()
    stiff[0] = 1e55
    loglik, slopes = filtered(gradient_filter(problem), stiff)
    assert np.isfinite(loglik).all()
    assert np.isfinite(slopes).all()
