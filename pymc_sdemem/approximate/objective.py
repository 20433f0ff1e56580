"""The surrogate posterior as a function that Python can call."""

from contextlib import AbstractContextManager, nullcontext

import numpy as np

from pymc_sdemem.filters.sizes import GRADIENT_COST, MICROSECOND
from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.filters import FilterSet, load_params, run_filters
from pymc_sdemem.moves.gradient import Gradient, evaluate_gradient
from pymc_sdemem.moves.groups import Group
from pymc_sdemem.moves.prior import evaluate_prior
from pymc_sdemem.moves.state import State
from pymc_sdemem.moves.surrogates import surrogate_filters
from pymc_sdemem.moves.work import gradient_work
from pymc_sdemem.native.threads import ThreadPool
from pymc_sdemem.sde.control import MOST_TRIES

#: The work of calling an objective from Python.
CALL = 20 * MICROSECOND


class Objective:
    """Evaluates the prior plus a surrogate at any position, and counts its work."""

    def __init__(self, target: Target, effects: Group, surrogate: str, pool: ThreadPool) -> None:
        self.target, self.effects, self.surrogate, self.pool = target, effects, surrogate, pool
        problems, settings = surrogate_filters(target, surrogate, 1)
        self._filters, self._state = FilterSet(target, settings, pool, problems), State(target)
        settings = settings._replace(has_gradient=True)
        self._gradient = Gradient(target, effects, FilterSet(target, settings, pool, problems))
        for filter in self._filters.filters:
            filter.effort = np.zeros(filter.start[-1])
        self._pieces = sum((each.steps + each.grid.splits).sum() for each in problems)
        #: How many times their usual work the filters took at the last `density`. Where an SDE is
        #: stiff, error control cuts its steps into many pieces.
        self._strain = 1.0
        #: A position that strains them more than this counts as impossible.
        self._most_strain = np.inf
        self.cost, self.work = gradient_work(target, effects, problems, settings), 0.0

    @property
    def _uses_threads(self) -> bool:
        return any(len(each.tiles) > 1 for each in self._gradient.filters.filters)

    def at_work(self) -> AbstractContextManager[None]:
        """Keep other threads ready, if the filters are large enough to use them."""
        return self.pool.at_work() if self._uses_threads else nullcontext()

    def avoid_strain(self, usual: np.ndarray, factor: float) -> None:
        """From now on, rule out positions that take so many times the work of a usual one."""
        self.density(usual)
        self._most_strain = factor * self._strain

    def parameters(self, position: np.ndarray) -> np.ndarray:
        """Return the filters' parameters."""
        self._state.position[:] = position
        evaluate_prior(self._gradient.prior, self._state)
        return self._state.params.copy()

    def terms(self, position: np.ndarray) -> np.ndarray:
        """Return the prior's terms, and then the filters' parameters."""
        if not self._gradient.prior.unrolled:
            return self.target.compiled.run(position)
        self.parameters(position)
        return self._gradient.prior.evaluation.values

    def density(self, position: np.ndarray) -> np.ndarray:
        """Return the log density of each subject, and then of the rest."""
        state = self._state
        self.parameters(position)
        self.work += CALL
        if state.shared_logp == -np.inf:
            return np.full(len(state.loglik) + 1, -np.inf)
        load_params(self._filters, 0, state)
        run_filters(self._filters)
        pieces = 0.0
        for filter in self._filters.filters:
            pieces, filter.effort[:] = pieces + np.fmin(filter.effort, MOST_TRIES).sum(), 0.0
        self._strain = max(1.0, pieces / self._pieces)
        self.work += self._strain * self.cost / GRADIENT_COST
        rest = state.shared_logp if self._strain <= self._most_strain else -np.inf
        return np.append(state.subject_logp + self._filters.loglik[0], rest)

    def loglik(self, position: np.ndarray) -> np.ndarray:
        """Return each subject's log-likelihood."""
        with np.errstate(invalid="ignore"):
            return self.density(position)[:-1] - self._state.subject_logp

    def gradient(self, position: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the gradient. Where there are classes, the parts of `density` may have weights."""
        self._state.position[:], self._gradient.weights[:] = position, weights
        evaluate_gradient(self._gradient, self._state)
        self.work += self._strain * self.cost + CALL
        return self._gradient.slopes.copy()
