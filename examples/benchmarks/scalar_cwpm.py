"""A baseline: CWPM written by hand for the tumour model alone, in scalar Numba."""

import math
import time

import numpy as np
from numba import njit

D = 10  # Euler steps between observations


@njit(error_model="numpy")
def loglik(t, y, x0, log_beta, th, z, u):
    """Run a modified-bridge filter.

    `th` holds log gamma, log sigma and rho; `z` the normals by time, particle and step; and `u` a
    uniform for each time.
    """
    g2, s2, beta, n = math.exp(2 * th[0]), math.exp(2 * th[1]), math.exp(log_beta), z.shape[1]
    total = -0.5 * (y[0] - x0) ** 2 / s2 - len(y) * 0.5 * math.log(2 * math.pi * s2)
    x, w = np.full(n, x0), np.empty(n)
    for j in range(1, len(y)):
        h = (t[j] - t[j - 1]) / D
        for i in range(n):
            xi, lw = x[i], 0.0
            for k in range(D):
                v = g2 * math.exp(2 * (th[2] - 1) * xi)
                mu, left = beta + 0.5 * (g2 - v), (D - k) * h
                shrink = (v * (left - h) + s2) / (v * left + s2)
                jump = v * (y[j] - xi - mu * left) / (v * left + s2) * h
                jump += math.sqrt(v * shrink * h) * z[j, i, k]
                lw += 0.5 * (z[j, i, k] ** 2 - jump**2 / (v * h) + math.log(shrink))
                xi += mu * h + jump
            lw -= 0.5 * (y[j] - xi) ** 2 / s2
            x[i], w[i] = xi, lw if math.isfinite(lw) else -np.inf
        top = w.max()
        if top == -np.inf:
            return -np.inf
        if n == 1:
            total += top
            continue
        order = np.argsort(x)
        cdf = np.cumsum(np.exp(w[order] - top))
        total += top + math.log(cdf[-1] / n)
        x = x[order[np.searchsorted(cdf, (np.arange(n) + u[j]) / n * cdf[-1])]]
    return total


@njit
def log_prior(p):
    total = -0.5 * (((p[2] - 1) / 0.5) ** 2 + ((p[3] - 3) / 4) ** 2 + (p[5] / 4) ** 2)
    for i in (0, 1, 4, 6):
        total += p[i] - math.exp(2 * p[i]) / 50
    return total


@njit
def log_effect(value, mean, log_sd):
    return -0.5 * ((value - mean) / math.exp(log_sd)) ** 2 - log_sd


@njit
def log_joint(p, x0, lb):
    total = log_prior(p)
    for m in range(len(x0)):
        total += log_effect(x0[m], p[3], p[4]) + log_effect(lb[m], p[5], p[6])
    return total


@njit(error_model="numpy")
def run(t, y, ends, p, x0, lb, n, chol, sweeps, rng):
    subjects = len(x0)
    z, u = rng.standard_normal((len(y), n, D)), rng.random(len(y))
    ll, out, first = np.full(subjects, -np.inf), np.empty((sweeps, 7)), y[ends[:-1]]
    for sweep in range(sweeps):
        for m in range(subjects):
            a, b = ends[m], ends[m + 1]
            x0n = x0[m] + math.exp(p[1]) * rng.standard_normal()
            lbn = lb[m] + math.exp(rng.uniform(-3, 0.7)) * rng.standard_normal()
            zn, un = rng.standard_normal((b - a, n, D)), rng.random(b - a)
            new = loglik(t[a:b], y[a:b], x0n, lbn, p, zn, un)
            ratio = new - ll[m] + log_effect(x0n, p[3], p[4]) - log_effect(x0[m], p[3], p[4])
            ratio += log_effect(lbn, p[5], p[6]) - log_effect(lb[m], p[5], p[6])
            if math.log(rng.random()) < ratio:
                x0[m], lb[m], ll[m], z[a:b], u[a:b] = x0n, lbn, new, zn, un
        # The noise is held; x0 scales with sigma, and log beta with its hyperparameters.
        for move in range(2):
            q, x0n, lbn = p.copy(), x0, lb
            if move == 0:
                q[:3] += chol @ rng.standard_normal(3) * math.exp(rng.uniform(-1, 0.7))
                x0n, jacobian = (
                    first + (x0 - first) * math.exp(q[1] - p[1]),
                    subjects * (q[1] - p[1]),
                )
            else:
                q[5:] += rng.standard_normal(2) * math.exp(rng.uniform(-3.5, 0))
                lbn, jacobian = q[5] + (lb - p[5]) * math.exp(q[6] - p[6]), subjects * (q[6] - p[6])
            lln = np.empty(subjects)
            for m in range(subjects):
                a, b = ends[m], ends[m + 1]
                lln[m] = loglik(t[a:b], y[a:b], x0n[m], lbn[m], q, z[a:b], u[a:b])
            ratio = lln.sum() - ll.sum() + log_joint(q, x0n, lbn) - log_joint(p, x0, lb) + jacobian
            if math.log(rng.random()) < ratio:
                p, x0, lb, ll = q, x0n, lbn, lln
        for _ in range(2):
            for i in range(3, 7):
                q = p.copy()
                q[i] += 2 / math.sqrt(subjects) * rng.standard_normal()
                if math.log(rng.random()) < log_joint(q, x0, lb) - log_joint(p, x0, lb):
                    p = q
        out[sweep] = p
    return out, p, x0, lb


def sample(frame, is_real, sweeps, rng):
    """Return draws on the natural scale, and the seconds taken after a hand-tuned warm-up."""
    t, y = frame["time"].to_numpy(float), frame["log_volume"].to_numpy(float)
    ends = np.r_[0, np.cumsum(frame.groupby("mouse", sort=False).size())]
    p = np.array([0.5, -3, 1, 4, 0, 2, 0] if is_real else [0, -0.7, 1, 3, 0, -1, 0], float)
    x0, lb, chol = y[ends[:-1]], np.full(len(ends) - 1, p[5]), 0.02 * np.eye(3)
    particles, window = (1, 10_000) if is_real else (4, 3000)
    for _ in range(3):
        out, p, x0, lb = run(t, y, ends, p, x0, lb, particles, chol, window, rng)
        chol = np.ascontiguousarray(np.linalg.cholesky(np.cov(out[:, :3].T)))
    start = time.perf_counter()
    out = run(t, y, ends, p, x0, lb, particles, chol, sweeps, rng)[0]
    seconds = time.perf_counter() - start
    out[:, [0, 1, 4, 6]] = np.exp(out[:, [0, 1, 4, 6]])
    return out, seconds
