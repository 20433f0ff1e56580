"""Random models whose posterior is known, for the check of automatic time steps.

Each has one unknown, which is shared or is an effect, so quadrature gives its posterior. The units
of the state and of time, the gaps and the size of the study are all drawn at random.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_sdemem as sd

PRIOR_SCALE = 0.25


class Family(NamedTuple):
    """A model in natural units. `sde`, `loglik` and `draw` take its parameters by name."""

    name: str
    values: dict[str, float]
    unknowns: list[str]
    sde: Callable  # of x, t and the values
    x0: float
    observe: Callable  # of x and the error's scale
    loglik: Callable  # of the data by subject and time, and the values; by subject
    draw: Callable  # of the number of subjects, and the values


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def gaussian(moments, sigma, rng):
    """Return `loglik` and `draw` for a path whose mean and covariance are `moments(**values)`."""

    def law(values):
        mean, covariance = moments(**values)
        return stats.multivariate_normal(mean, covariance + sigma**2 * np.eye(len(mean)))

    return (
        lambda y, **values: np.atleast_1d(law(values).logpdf(y)),
        lambda count, **values: law(values).rvs(count, random_state=rng).reshape(count, -1),
    )


def ou_covariance(times, k, g):
    apart, together = np.abs(np.subtract.outer(times, times)), np.add.outer(times, times)
    return g * g / (2 * k) * (np.exp(-k * apart) - np.exp(-k * together))


#: x as a function of z: its value at 0, its inverse, and its first two derivatives in terms of x.
CHANGES = {
    "exp": (1.0, pt.log, lambda x: x, lambda x: x),
    "shifted exp": (1.5, lambda x: pt.log(x - 0.5), lambda x: x - 0.5, lambda x: x - 0.5),
    "sinh": (0.0, pt.arcsinh, lambda x: pt.sqrt(1 + x * x), lambda x: x),
    "square": (36.0, lambda x: pt.sqrt(x) - 6, lambda x: 2 * pt.sqrt(x), lambda x: 2.0),
    "logistic": (0.5, pm.math.logit, lambda x: x * (1 - x), lambda x: x * (1 - x) * (1 - 2 * x)),
}


def changed_variable(rng, times, sigma):
    """An Ornstein-Uhlenbeck process z, written as the SDE of a function of it."""
    name = rng.choice(list(CHANGES))
    x0, inverse, slope, bend = CHANGES[name]
    k = log_uniform(rng, 0.2, 3)
    values = {"k": k, "level": rng.uniform(0.3, 1.5), "g": log_uniform(rng, 0.05, 0.7) * k**0.5}

    def sde(x, t, k, level, g):
        return slope(x) * k * (level - inverse(x)) + g * g / 2 * bend(x), g * slope(x)

    def moments(k, level, g):
        return level * (1 - np.exp(-k * times)), ou_covariance(times, k, g)

    def observe(x, scale):
        return pm.Normal.dist(inverse(x), scale)

    return Family(name, values, list(values), sde, x0, observe, *gaussian(moments, sigma, rng))


def pulse(rng, times, sigma):
    """A short input into a state that decays, with or without noise."""
    name, width = rng.choice(["box", "bell", "gamma"]), times[-1] * log_uniform(rng, 1e-5, 1e-2)
    centre, k = rng.uniform(0.1, 0.7) * times[0], log_uniform(rng, 0.1, 1) / times[-1]
    width = min(width, centre / 10, (times[0] - centre) / 60)
    values = {"size": 1.0, "k": k, "centre": centre, "width": width}
    noise = rng.choice([0.0, sigma / times[-1] ** 0.5])
    values |= {"g": noise} if noise else {}

    def sde(x, t, size, k, centre, width, g=0.0):
        u = (t - centre) / width
        shape = {
            "box": 0.5 * (abs(u) < 1),
            "bell": pt.exp(-u * u / 2) / np.sqrt(2 * np.pi),
            "gamma": pt.maximum(u, 0) ** 3 * pt.exp(-pt.maximum(u, 0)) / 6,
        }
        return size * shape[name] / width - k * x, g

    def moments(size, k, centre, width, g=0.0):
        s = k * width
        kept = {"box": np.sinh(s) / s, "bell": np.exp(s * s / 2), "gamma": (1 - s) ** -4}[name]
        return size * kept * np.exp(-k * (times - centre)), ou_covariance(times, k, g)

    laws = gaussian(moments, sigma, rng)
    return Family(f"{name} pulse", values, ["size", "k"], sde, 0.0, pm.Normal.dist, *laws)


#: Distributions of an error in the log of the state: as PyMC has them, and as SciPy does.
ERRORS = {
    "normal": (pm.Normal.dist, lambda s: stats.norm(0, s)),
    "student": (lambda m, s: pm.StudentT.dist(4, mu=m, sigma=s), lambda s: stats.t(4, 0, s)),
    "skewed": (
        lambda m, s: pm.SkewNormal.dist(mu=m, sigma=s, alpha=2.0),
        lambda s: stats.skewnorm(2, 0, s),
    ),
}


def ode(rng, times, sigma):
    """Saturable elimination, logistic growth, or a rise that meets a stiff wall."""
    name, error = rng.choice(["saturable", "growth", "wall"]), rng.choice(list(ERRORS))
    sharpness, end = log_uniform(rng, 3, 300), times[-1]
    if name == "saturable":
        values = {"rate": rng.uniform(0.5, 1 + 4 / sharpness) / end, "km": 1 / sharpness}
        x0, drift = 1.0, lambda x, rate, km: -rate * x / (km + x)

        def solution(rate, km):
            return km * special.wrightomega(np.log(1 / km) + (1 - rate * times) / km).real

    elif name == "growth":
        values = {"rate": rng.uniform(1, 3) * np.log(sharpness) / end, "top": sharpness}
        x0, drift = 1.0, lambda x, rate, top: rate * x * (1 - x / top)

        def solution(rate, top):
            return top / (1 + (top - 1) * np.exp(-rate * times))

    else:
        values = {"rate": rng.uniform(1, 4) / end, "push": sharpness / end}
        x0, drift = 1.0, lambda x, rate, push: rate - push * pt.maximum(x - 2, 0)

        def solution(rate, push):
            beyond = np.maximum(times - 1 / rate, 0)
            return np.minimum(1 + rate * times, 2) - rate / push * np.expm1(-push * beyond)

    distribution, law = ERRORS[error][0], ERRORS[error][1](sigma)
    return Family(
        f"{name}, {error}",
        values,
        ["rate"],
        lambda x, t, **own: (drift(x, **own), 0.0),
        x0,
        lambda x, scale: distribution(pt.log(x), scale),
        lambda y, **own: law.logpdf(y - np.log(solution(**own))).sum(1),
        lambda count, **own: np.log(solution(**own)) + law.rvs((count, len(times)), rng),
    )


class Known(NamedTuple):
    """A model, and the posterior mean and standard deviation of its first ``theta``."""

    description: str
    model: pm.Model
    mean: float
    spread: float


def posterior_moments(log_density):
    """Integrate on a grid, and then on ever finer ones around the mass."""
    grid = np.linspace(-6, 6, 241) * PRIOR_SCALE
    for _ in range(3):
        heights = np.array([log_density(x) for x in grid]) - (grid / PRIOR_SCALE) ** 2 / 2
        weights = np.exp(heights - heights.max())
        mean = np.average(grid, weights=weights)
        spread = np.average((grid - mean) ** 2, weights=weights) ** 0.5
        first, last = np.flatnonzero(weights > 1e-12)[[0, -1]]
        grid = np.linspace(grid[max(first - 1, 0)], grid[min(last + 1, len(grid) - 1)], 241)
    return mean, spread


def known_model(seed):
    """Draw a model and its data. The unknown is the log of a factor on one parameter."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(np.exp(rng.normal(0, 1, rng.integers(2, 8)))) * log_uniform(rng, 0.2, 2)
    count, sigma = round(log_uniform(rng, 1, 200)), log_uniform(rng, 0.003, 0.3)
    unit, tick = log_uniform(rng, 1e-6, 1e6), log_uniform(rng, 1e-2, 1e3)
    family = [changed_variable, changed_variable, pulse, ode][seed % 4](rng, times, sigma)
    unknown, is_effect = rng.choice(family.unknowns), rng.random() < 0.3
    count = min(count, 12) if is_effect else count
    y = family.draw(count, **family.values)

    def log_density(theta):
        values = family.values | {unknown: family.values[unknown] * np.exp(theta)}
        return family.loglik(y[:1] if is_effect else y, **values).sum()

    def sde(x, t, unit, tick, **values):
        own = {name: values[name] for name in family.values}
        drift, noise = family.sde(x / unit, t / tick, **own)
        return drift * unit / tick, noise * unit / pt.sqrt(tick)

    frame = pd.DataFrame({"id": np.repeat(range(count), len(times)), "y": y.ravel()})
    panel = sd.Panel(frame.assign(t=np.tile(times * tick, count)), "id", "t", "y")
    # As arrays these are not built into the compiled code, which models of a family then share.
    fixed = family.values | {"unit": unit, "tick": tick, "scale": sigma}
    params = {name: np.full(count, value) for name, value in fixed.items()}
    with pm.Model(coords=panel.coords) as model:
        theta = pm.Normal("theta", 0, PRIOR_SCALE, dims="subject" if is_effect else None)
        sd.SDEMEMLikelihood(
            "y",
            sde=sde,
            observe=lambda x, unit, scale: family.observe(x / unit, scale),
            data=panel,
            x0=family.x0 * unit,
            t0=0,
            params=params | {unknown: params[unknown] * pt.exp(theta)},
        )
    role = "an effect" if is_effect else "shared"
    description = f"{family.name}; {unknown} is {role}; {count} x {len(times)}; error {sigma:.2g}"
    return Known(description, model, *posterior_moments(log_density))
