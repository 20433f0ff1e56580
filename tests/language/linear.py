"""The joint law of a linear SDE's states, and a study that uses the whole language at once."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg, stats

import pymc_sdemem as sd


def transition(slope, offset, noise, gap):
    """Van Loan's method."""
    d = len(slope)
    joined = linalg.expm(np.block([[-slope, noise], [0 * slope, slope.T]]) * gap)
    shift = linalg.expm(np.block([[slope, offset[:, None]], [np.zeros(d + 1)]]) * gap)[:d, d]
    return joined[d:, d:].T, shift, joined[d:, d:].T @ joined[:d, d:]


def joint_law(times, start, slope, offsets, noise, t0, kept=None, substeps=None):
    """Mean and covariance of the states. `offsets` and `kept` have a row for each interval."""
    (mean, covariance), d = start, len(slope)
    for i, time in enumerate(times):
        gap = max(time - max(t0, times[i - 1] if i else -np.inf), 0)
        if substeps:
            step, matrix, shift, spread = gap / substeps, np.eye(d), np.zeros(d), 0 * noise
            for _ in range(substeps):
                one = np.eye(d) + step * slope
                matrix, shift = one @ matrix, one @ shift + step * offsets[i]
                spread = one @ spread @ one.T + step * noise
        else:
            matrix, shift, spread = transition(slope, offsets[i], noise, gap)
        matrix = matrix * (1 if kept is None else kept[i])
        cross = matrix @ covariance[-d:]
        mean = np.r_[mean, matrix @ mean[-d:] + shift]
        covariance = np.block([[covariance, cross.T], [cross, cross[:, -d:] @ matrix.T + spread]])
    return mean[d:], covariance[d:, d:]


NAN, TIMES, OCCASION = np.nan, np.array([0.0, 0.6, 1.0, 1.7, 2.5]), np.array([0, 0, 1, 1, 1])
VALUES = np.array(
    [
        [[0.7, 0.1], [1.2, NAN], [NAN, NAN], [1.1, 1.0], [NAN, 0.5]],
        [[1.4, -0.2], [0.6, 0.3], [1.0, 0.2], [NAN, 0.8], [0.2, 0.4]],
    ]
)
SLOPE, LOADING = (
    np.array([[-1.0, 0.3, 0], [0.2, -0.5, 0], [1, 0, 0]]),
    np.array([[1, 0.5, 0], [0, 0, 1]]),
)
NOISE = np.outer([0.4, -0.2, 0], [0.4, -0.2, 0])
ERROR, SPREAD = np.array([[0.16, 0.06], [0.06, 0.09]]), np.array([[0.2, 0.05], [0.05, 0.1]])
CENTRES, FEEDS = np.array([[0.5, 0.1], [1.0, 0.0]]), np.array([[0.5, 1.0], [0.8, -0.3]])


def frame_of(values=VALUES):
    frame = pd.DataFrame(values.reshape(-1, 2), columns=["u", "v"])
    return frame.assign(id=np.repeat(["p", "q"], 5), t=np.tile(TIMES, 2), k=np.tile(OCCASION, 2))


def sde(x, k, slope, feeds, noise):
    feed = pt.stack([feeds[k.astype("int64")], 0.0, 0.0])
    return slope @ x + feed, sd.Covariance(noise)


@cache
def study(substeps="auto", accumulators=(2,), spread=1.0):
    """`gain` scales each subject's feeds, and `t0` may fall on either side of two records."""
    panel = sd.Panel(frame_of(), "id", "t", ["u", "v"], covariates="k")
    with pm.Model(coords=panel.coords) as model:
        t0, gain = pm.Uniform("t0", -0.5, 0.9), pm.Normal("gain", 1, 0.5, dims="subject")
        start = pm.MvNormal.dist(CENTRES, spread * SPREAD)
        params = {"slope": sd.Shared(pm.Data("slope", SLOPE)), "noise": sd.Shared(NOISE)}
        sd.SDEMEMLikelihood(
            "y",
            sde=sde,
            observe=lambda x: pm.MvNormal.dist(LOADING @ x, ERROR),
            data=panel,
            x0=[start[:, 0], start[:, 1], 0.0],
            params=params | {"feeds": gain[:, None] * FEEDS},
            t0=t0,
            accumulators=accumulators,
            substeps=substeps,
        )
    return model


def states_law(subject, t0, gain, times=TIMES, substeps=None):
    """The law at times that include the study's."""
    before = np.maximum(np.searchsorted(TIMES, times) - 1, 0)
    seen = TIMES[~np.isnan(VALUES[subject]).all(1)]
    kept = [[1, 1, not (i and times[i - 1] in seen)] for i in range(len(times))]
    offsets = np.outer(gain * FEEDS[subject, OCCASION[before]], [1, 0, 0])
    start = np.r_[CENTRES[subject], 0], linalg.block_diag(SPREAD, 0)
    return joint_law(times, start, SLOPE, offsets, NOISE, t0, np.array(kept), substeps)


def values_law(subject, t0, gain, substeps=None):
    """The mean and covariance of a subject's values that are not missing."""
    mean, covariance = states_law(subject, t0, gain, substeps=substeps)
    seen, design = ~np.isnan(VALUES[subject].ravel()), np.kron(np.eye(5), LOADING)
    total = design @ covariance @ design.T + np.kron(np.eye(5), ERROR)
    return (design @ mean)[seen], total[seen][:, seen]


def seen_values(subject):
    return VALUES[subject][~np.isnan(VALUES[subject])]


def exact_loglik(t0, gains, substeps=None):
    laws = [values_law(i, t0, gain, substeps) for i, gain in enumerate(gains)]
    return [stats.multivariate_normal(*law).logpdf(seen_values(i)) for i, law in enumerate(laws)]


def without_gain(subject, t0):
    """The log-likelihood with `gain` integrated out, and the gain's mean and variance."""
    (base, covariance), (mean, _) = (values_law(subject, t0, gain) for gain in (0.0, 1.0))
    slope, y = mean - base, seen_values(subject)
    total = covariance + 0.25 * np.outer(slope, slope)
    weights = 0.25 * np.linalg.solve(total, slope)
    loglik = stats.multivariate_normal(mean, total).logpdf(y)
    return loglik, 1 + weights @ (y - mean), 0.25 * (1 - weights @ slope)
