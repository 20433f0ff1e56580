"""Learning the metrics of the Hamiltonian moves, and drawing from the normal that one describes."""

import numpy as np

from pymc_sdemem.algorithms.base import Sampler
from pymc_sdemem.moves.groups import Group
from pymc_sdemem.moves.metric import Metric
from pymc_sdemem.warmup.curvature import LONG_STEP, Probe, adopt, measure, power, rescale, to_step
from pymc_sdemem.warmup.history import effective_draws

#: A draw from the normal is pulled in until it loses at most this log density for each coordinate.
MOST_LOSS = 3.0
#: The force in standard coordinates may have this variance, beyond what chance adds to it.
MOST_FORCE = 2.0
#: A curvature at one position tells as much of the mean curvature as the force at so many.
FORCES_A_CURVATURE = 8


def draw_around(sampler: Sampler, probe: Probe, centre: np.ndarray, count: int) -> np.ndarray:
    """Draw positions from the normal that the sampler's metric describes."""
    metric, rng, draws = sampler.metric, sampler.runtime.generator(), []
    unit, top = sampler.target.structure.unit, probe.density(centre)
    for _ in range(count):
        z, y = rng.normal(size=len(metric.shared)), rng.normal(size=metric.effects.index.shape)
        step, least = to_step(metric, len(centre), z, None), top.sum() - MOST_LOSS * (2 + len(z))
        for share in (1.0, 0.5, 0.25, 0.0):
            if (density := probe.density(draw := centre + share * step)).sum() > least:
                break
        step, least = to_step(metric, len(centre), None, y), density - MOST_LOSS * (2 + y.shape[1])
        for share in (0.5, 0.5, 0.0):
            step[(probe.density(draw + step) < least)[unit]] *= share
        draws.append(draw + step)
    return np.array(draws)


def place_anchors(metric: Metric, groups: list[Group], centre: np.ndarray) -> None:
    """Give each group the mean and the covariance of the metric's normal."""
    effects, count = metric.effects, len(metric.shared)
    loadings = np.zeros((len(centre), count + effects.width))
    loadings[metric.shared, :count] = metric.factor
    by_unit = np.concatenate([metric.response, metric.own_factor], -1)
    loadings[effects.index[effects.entries]] = by_unit[effects.entries]
    for group in groups:
        rows = loadings[group.index] * group.entries[..., None]
        covariance = rows @ rows.mT
        variances = np.einsum("rii->ri", covariance)
        guess = np.where(group.entries, 0.1 * np.maximum(1.0, np.abs(centre[group.index])), 1.0)
        variances[:] = np.where(variances > 0, variances * (1 + 1e-8), guess**2)
        group.anchor.centre[:] = centre[group.index]
        group.anchor.factor[:] = np.linalg.cholesky(covariance)


def _widening(deviations: np.ndarray, trust: float) -> np.ndarray:
    """Return the stretch that goes halfway from the identity to the draws' own covariance.

    The curvature gives too narrow a scale wherever tails are long, and few draws do too. Halfway is
    the scale at which steps suit both the peak and the tails.
    """
    deviations = np.clip(deviations - deviations.mean(-2, keepdims=True), -30.0, 30.0)
    draws, size = deviations.shape[-2:]
    covariance, identity = deviations.mT @ deviations / (draws - 1), np.eye(size)
    weight, full = trust / (trust + 5.0), trust / (trust + 4.0 * size)
    shrunk = full * covariance + (weight - full) * covariance * identity + (1 - weight) * identity
    return power(shrunk, 0.25)


def _widen(metric: Metric, positions: np.ndarray) -> None:
    effects, deviations = metric.effects, positions - positions.mean(0)
    z = np.linalg.solve(metric.factor, deviations[:, metric.shared].T)
    rest = deviations.T[effects.index] - metric.response @ z
    y = np.linalg.solve(metric.own_factor, rest * effects.entries[..., None])
    rescale(metric, _widening(z.T, len(positions)), _widening(y.mT, len(positions)))


def _forces(metric: Metric, slopes: np.ndarray) -> np.ndarray:
    """Turn gradients, one a row, into the forces on the shared standard coordinates."""
    own = slopes[:, metric.effects.index] * metric.effects.entries
    forces = slopes[:, metric.shared] @ metric.factor + np.tensordot(own, metric.response, 2)
    middle = np.median(forces, 0)
    return np.clip(forces, middle - 100.0, middle + 100.0)


def _narrow(metric: Metric, forces: np.ndarray) -> None:
    """Shrink the shared directions in which the force varies far more than in a standard normal.

    That variance is the mean curvature again, but one that noise cannot make small or negative.
    """
    forces = forces - forces.mean(0)
    chance = (1 + np.sqrt(forces.shape[1] / len(forces))) ** 2
    excess = forces.T @ forces / (len(forces) * MOST_FORCE * chance)
    rescale(metric, power(excess, -0.5, least=1.0), np.eye(metric.effects.width))


def _pool_own_curvature(metric: Metric, slopes: np.ndarray, measured: int) -> None:
    """Pool each unit's curvature, `measured` at few positions, with the variance of its force.

    A unit with a wall has a flat density at most positions, and would limit everyone's step.
    """
    effects, weight = metric.effects, FORCES_A_CURVATURE * measured
    forces = metric.own_factor.mT @ (slopes.T[effects.index] * effects.entries[..., None])
    forces = np.clip(forces - np.median(forces, -1, keepdims=True), -30.0, 30.0)
    pooled = (forces @ forces.mT + weight * np.eye(effects.width)) / (len(slopes) + weight)
    rescale(metric, np.eye(len(metric.shared)), power(pooled, -0.5, least=0.5))


def learn_tilt(metric: Metric, positions: np.ndarray, forces: np.ndarray) -> None:
    """Cancel as much of the mean force as stands out from chance. The true one's mean is zero.

    A chain that lingers on one side also has a mean force, and a tilt would hold it there. So
    chance is judged by how well the positions mix, and by at least a standard normal's variance.
    """
    z = np.linalg.solve(metric.factor, positions[:, metric.shared].T).T
    mean, draws = forces.mean(0), np.minimum(effective_draws(z), len(z))
    chance = 3 * np.sum(np.maximum(forces.var(0), 1.0) / draws)
    share = 1 - chance / (mean @ mean) if mean @ mean > chance else 0.0
    metric.tilt[:] = -share * np.linalg.solve(metric.factor.T, mean)


def learn_metrics(sampler: Sampler, positions: np.ndarray, most_work: float) -> None:
    """Fit the metrics to the curvature at some of the positions, and to the spread of them all."""
    metric, plan = sampler.metric, sampler.plan
    work = sampler.count_costs(plan).gradient * (1 + len(metric.shared) + metric.effects.width)
    count = int(min(max(most_work / work, 2), len(positions)))
    some = positions[np.linspace(len(positions) - 1, 0, count).astype(int)]
    adopt(metric, measure(probe := Probe(sampler, plan.gradient), metric, some, LONG_STEP))
    if len(positions) > 10:
        slopes = np.array(list(map(probe.slopes, positions)))
        _pool_own_curvature(metric, slopes, count)
        _widen(metric, positions)
        _narrow(metric, _forces(metric, slopes))
        learn_tilt(metric, positions, _forces(metric, slopes))
    condition_hyperparameters(sampler)


def condition_hyperparameters(sampler: Sampler) -> None:
    """Give the hyperparameters their metric given all else: a block of the whole precision."""
    metric, hyper = sampler.metric, sampler.hyper_metric
    if len(hyper.shared):
        inverse = np.linalg.inv(metric.factor)[:, np.isin(metric.shared, hyper.shared)]
        pulled = np.linalg.solve(metric.own_factor, metric.response @ inverse)
        root = np.vstack([inverse, pulled.reshape(-1, len(hyper.shared))])
        hyper.factor[:] = np.linalg.inv(np.linalg.qr(root, "r"))
