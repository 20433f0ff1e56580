"""Measuring the surrogate posterior in a metric's coordinates, and fitting the metric to it."""

from itertools import cycle
from typing import NamedTuple

import numpy as np

from pymc_sdemem.algorithms.base import Sampler
from pymc_sdemem.filters.sizes import GRADIENT_COST, MICROSECOND
from pymc_sdemem.moves.filters import FilterSet, load_params, run_filters
from pymc_sdemem.moves.gradient import Surrogate, evaluate_gradient
from pymc_sdemem.moves.metric import Metric
from pymc_sdemem.moves.prior import evaluate_prior
from pymc_sdemem.moves.state import State
from pymc_sdemem.moves.surrogates import surrogate_filters

#: The steps over which the gradient is differenced, in standard coordinates: a short one while the
#: metric is a guess, and then one that is long enough to pass over the surrogate's kinks.
SHORT_STEP, LONG_STEP = 0.01, 0.4
#: Curvatures count as within these limits, which bound how fast a scale can change.
LEAST_CURVATURE, MOST_CURVATURE = 0.1, 1e8
#: The work of calling a probe from Python.
CALL = 20 * MICROSECOND


class Probe:
    """Evaluates the prior plus a surrogate at any position, and counts its work."""

    def __init__(self, sampler: Sampler, surrogate: str) -> None:
        target, self._gradient = sampler.target, sampler.make_gradient(surrogate)
        problems, settings = surrogate_filters(target, surrogate, 1)
        self._filters = FilterSet(target, settings, sampler.runtime.pool, problems)
        self._state, self._surrogate = State(target), Surrogate(target)
        self._cost = sampler.count_costs(sampler.plan._replace(gradient=surrogate)).gradient
        self.work = 0.0

    def density(self, position: np.ndarray) -> np.ndarray:
        """Return the log density of each unit, and then of the rest."""
        state = self._state
        state.position[:] = position
        evaluate_prior(self._gradient.prior, state)
        self.work += self._cost / GRADIENT_COST + CALL
        if state.shared_logp == -np.inf:
            return np.full(len(state.loglik) + 1, -np.inf)
        load_params(self._filters, 0, state)
        run_filters(self._filters)
        return np.append(state.unit_logp + self._filters.loglik[0], state.shared_logp)

    def slopes(self, position: np.ndarray) -> np.ndarray:
        """Return the gradient."""
        self._state.position[:] = position
        evaluate_gradient(self._gradient, self._state, self._surrogate, 1)
        self.work += self._cost + CALL
        return self._gradient.slopes.copy()


class Curvature(NamedTuple):
    """The gradient and minus the Hessian, in standard coordinates."""

    slope: np.ndarray  # (z,)
    own_slope: np.ndarray  # (unit, y)
    shared: np.ndarray  # (z, z)
    own: np.ndarray  # (unit, y, y)
    cross: np.ndarray  # (unit, y, z)


def to_step(metric: Metric, size: int, z: np.ndarray | None, y: np.ndarray | None) -> np.ndarray:
    """Turn standard coordinates into a step of a position of that size. None stands for zeros."""
    step, effects = np.zeros(size), metric.effects
    own = np.zeros(effects.index.shape) if y is None else (metric.own_factor @ y[..., None])[..., 0]
    if z is not None:
        step[metric.shared], own = metric.factor @ z, own + metric.response @ z
    step[effects.index[effects.entries]] = own[effects.entries]
    return step


def _axes(metric: Metric, size: int) -> np.ndarray:
    """List the step along each axis of ``z``, and then along each of ``y`` in all units at once."""
    effects, count = metric.effects, len(metric.shared)
    axes, used = np.zeros((size, count + effects.width)), effects.entries
    axes[metric.shared, :count] = metric.factor
    axes[effects.index[used]] = np.concatenate([metric.response, metric.own_factor], -1)[used]
    return axes.T


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.mT) / 2


def measure(probe: Probe, metric: Metric, positions: np.ndarray, step: float) -> Curvature:
    """Average the gradient and the curvature over some positions."""
    effects, count = metric.effects, len(metric.shared)
    axes, total = _axes(metric, positions.shape[1]), 0.0
    for position, signed in zip(positions, cycle([step, -step])):
        here = probe.slopes(position)
        changes = [(here - probe.slopes(position + signed * axis)) / signed for axis in axes]
        total += np.transpose([here, *changes])
    slopes = np.divide(total, len(positions))
    by_unit = slopes[effects.index] * effects.entries[..., None]
    own = metric.own_factor.mT @ by_unit
    shared = metric.factor.T @ slopes[metric.shared]
    shared += np.tensordot(metric.response, by_unit, ([0, 1], [0, 1]))
    padding = ~effects.entries[..., None] * np.eye(effects.width)
    return Curvature(
        shared[:, 0],
        own[..., 0],
        _symmetric(shared[:, 1 : 1 + count]),
        _symmetric(own[..., 1 + count :]) + padding,
        own[..., 1 : 1 + count],
    )


def power(matrices: np.ndarray, exponent: float, least: float = LEAST_CURVATURE) -> np.ndarray:
    """Raise symmetric matrices to a power, with their eigenvalues made positive and bounded."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices, posinf=1e200, neginf=-1e200))
    return (
        vectors * np.clip(abs(values), least, MOST_CURVATURE)[..., None, :] ** exponent @ vectors.mT
    )


def rescale(metric: Metric, shared: np.ndarray, own: np.ndarray) -> None:
    """Stretch the standard coordinates by a matrix for ``z`` and one for each unit's ``y``."""
    metric.factor[:], metric.response[:] = metric.factor @ shared, metric.response @ shared
    metric.own_factor[:] = metric.own_factor @ own


def adopt(metric: Metric, curvature: Curvature) -> tuple[np.ndarray, np.ndarray]:
    """Make a curvature the identity. Return the gradient in the new ``z`` and ``y``."""
    own = power(curvature.own, -0.5)
    follow = -own @ own @ curvature.cross
    reduced = curvature.shared + np.tensordot(curvature.cross, follow, ([0, 1], [0, 1]))
    shared = power(reduced, -0.5)
    metric.response[:] += metric.own_factor @ follow
    rescale(metric, shared, own)
    slope = curvature.slope + np.tensordot(curvature.own_slope, follow, 2)
    return shared @ slope, (own @ curvature.own_slope[..., None])[..., 0]
