"""A quick fit, by the Laplace approximation."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.exceptions import SamplingError
from pytensor.graph.traversal import ancestors

from pymc_sdemem.algorithms.options import count
from pymc_sdemem.algorithms.roles import MOST_DENSE, Roles
from pymc_sdemem.analysis.building.audit import audit
from pymc_sdemem.analysis.building.determinacy import Determinacy
from pymc_sdemem.analysis.building.integrals import whole_target
from pymc_sdemem.analysis.building.naturals import Naturals, coordinate_names
from pymc_sdemem.approximate.maps import draw_effects, first_fit, install
from pymc_sdemem.approximate.marginal import Marginal
from pymc_sdemem.approximate.metric import Metric
from pymc_sdemem.approximate.objective import Objective
from pymc_sdemem.approximate.optimum import NEAR_ENOUGH, Optimum
from pymc_sdemem.approximate.search import Search
from pymc_sdemem.compat import get_group, result_of, set_group
from pymc_sdemem.filters.sizes import MAX_BYTES
from pymc_sdemem.model.grid_record import record_grid
from pymc_sdemem.model.likelihood import check_count
from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.modes import Modes
from pymc_sdemem.moves.saving import load
from pymc_sdemem.moves.state import State
from pymc_sdemem.native.threads import MAX_THREADS, available_cores, make_thread_pool
from pymc_sdemem.warmup.blas import one_blas_thread

#: Modes are compared once they are this many standard errors from their tops. A second is worth a
#: warning if it is lower than the best by less than that.
ROUGHLY, RIVAL = 0.1, 3.0
#: The step of the delta method's differences, in standard errors.
DELTA = 1e-4
#: The effects of all subjects are stepped at once, with so many draws of random signs.
SIGNS = 4


def make_objective(model: pm.Model, caller: str, threads: int = 1) -> Objective:
    """Return the surrogate posterior of a whole model, with all its constants."""
    target = whole_target(model, caller)
    if not (roles := Roles(target)).is_dense:
        raise ValueError(
            f"{caller} takes at most {MOST_DENSE} shared parameters, and the model has "
            f"{roles.shared.sum():,}, in {target.describe(roles.shared)}. Use pm.sample."
        )
    return Objective(target, roles.by_subject(roles.effects), "kalman", make_thread_pool(threads))


def _find_optima(marginal: Marginal, starts: int, rng: Any) -> list[tuple[Optimum, Metric]]:
    """Return each mode that the search finds, with the search's metric; the highest first."""
    objective, target = marginal.objective, marginal.objective.target
    search, found = Search(target.start.copy(), marginal.shared, target.owned), []
    while not search.is_done and search.successes < starts:
        metric = Metric(marginal.shared, objective.effects)
        search.try_next_start(objective, metric, target.start, rng)
    for mode in search.modes:
        load(metric := Metric(marginal.shared, objective.effects), mode["metric"])
        (optimum := Optimum(marginal, mode["centre"], metric)).rise(ROUGHLY)
        found += [(optimum, metric)] * bool(optimum.top.value > -np.inf)
    if not found:
        raise SamplingError(
            "The Kalman filter's likelihood is zero at every start. Give the variables an "
            "`initval` nearer the data, or use pm.sample, which names a subject that no path can "
            "explain."
        )
    return sorted(found, key=lambda each: -each[0].top.value)


def _rivals(best: Optimum, others: list[Optimum], names: list[str]) -> list[str]:
    messages, errors = [], np.linalg.norm(best.metric.factor, axis=1)
    for other in others:
        apart = abs(other.top.position - best.top.position)[best.metric.shared] / errors
        if (drop := best.top.value - other.top.value) < RIVAL and apart.max() > 2:
            messages.append(
                f"There is a second mode, lower by only {drop:.1f} in log density, which differs "
                f"most in {names[apart.argmax()]!r}. The fit describes the higher one alone."
            )
    return messages


def _unintegrated(model: pm.Model, target: Target) -> list[str]:
    """Tell of variables that have a population, and that maximum likelihood does not integrate."""
    names = [target.labels[i] for i in np.unique(target.variable_of[target.structure.subject < 0])]
    return [
        f"{name!r} has a prior with parameters of its own, but is not a random effect of single "
        "subjects. So it is optimised, and not integrated out."
        for name in names
        if set(ancestors(model[name].owner.inputs)) & set(model.free_RVs)
    ]


def _draw(optimum: Optimum, factor: np.ndarray, draws: int, rng: Any) -> np.ndarray:
    """Draw shared parameters from the normal, and effects given those from the transport map."""
    metric, objective, centre = optimum.metric, optimum.marginal.objective, optimum.top.position
    classes, limits = optimum.marginal.classes, optimum.top.chances.cumsum(0)[:-1]
    positions, modes = np.tile(centre, (draws, 1)), Modes(metric.shared, metric.effects, classes)
    for position in positions if classes.count > 1 else ():
        position[:] = classes.given(centre, (rng.random(limits.shape[1]) > limits).sum(0))
    positions[:, metric.shared] += rng.normal(size=(draws, len(factor))) @ factor.T
    if metric.effects.width:
        install(modes, [first_fit(modes, objective, centre, metric, rng)])
        draw_effects(modes, State(objective.target), positions, rng)
    return positions


def _delta_steps(metric: Metric, projection: np.ndarray, size: int, rng: Any) -> np.ndarray:
    """List steps whose outer products add up to the covariance, in each subject's own block."""
    steps = [metric.step(size, z, None) for z in projection.T]
    for axis in np.eye(metric.effects.width).repeat(SIGNS, 0):
        signs = rng.choice([-1.0, 1.0], (len(metric.effects.count), 1))
        steps.append(metric.step(size, None, signs * axis / np.sqrt(SIGNS)))
    return np.reshape(steps, (-1, size))


def _package(
    model: pm.Model, optimum: Optimum, judged: Determinacy, draws: np.ndarray, rng: Any
) -> tuple[Any, xr.Dataset, xr.Dataset]:
    """Return the result with its draws, and the estimates and standard errors."""
    metric, centre, target = optimum.metric, optimum.top.position, optimum.marginal.objective.target
    steps = _delta_steps(metric, judged.projection(metric.factor), len(centre), rng)
    lost = np.eye(len(centre))[metric.shared[judged.lost]]
    values = Naturals(model, target)(
        np.vstack([draws, centre, centre + DELTA * steps, centre + lost])
    )
    for name, cohort in zip(target.likelihood_names, target.cohorts, strict=True):
        record_grid(model, name, cohort.grid)
    result = result_of(model, {name: each[: len(draws)] for name, each in values.items()})
    estimates = get_group(result, "posterior").isel(chain=0, draw=0, drop=True).copy(deep=True)
    errors, estimates.attrs = estimates.astype(float), {}
    for name, each in values.items():
        top, moved, unknown = np.split(each[len(draws) :].astype(float), [1, 1 + len(steps)])
        error = np.sqrt(((moved - top) ** 2).sum(0)) / DELTA
        estimates[name].values = each[len(draws)].copy()
        errors[name].values = np.where((unknown != top).any(0), np.nan, error)
    errors.attrs = {}
    return result, estimates, errors


@one_blas_thread
def fit_laplace(
    draws: int = 1000,
    priors: bool = True,
    *,
    starts: int = 3,
    check: bool = True,
    threads: int | str = "auto",
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> Any:
    """Fit a model quickly, with the paths and the random effects integrated out approximately.

    A Kalman filter integrates out each path, and Laplace's method each subject's effects. Classes
    are summed over. The shared parameters are optimised on PyMC's unconstrained scale, where their
    posterior is taken to be normal. For a linear model with normal errors and effects, the
    likelihood is exact.

    Parameters
    ----------
    draws : int
        The approximate draws in the result.
    priors : bool
        With False the fit is by maximum likelihood, and the shared parameters keep only their
        supports. Their priors then serve only to find starting values.
    starts : int
        The search goes on until so many starts have reached the best modes, if that is affordable.
    check : bool
        Whether to weigh some draws by the exact likelihood, and warn if the fit is poor.
    threads : int or "auto"
        Threads over subjects in the optimisation; by default one for each core. They do not change
        the result. Use 1 where several fits run at once.
    model, random_seed : optional
        As for `estimate_loglik`.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``, with one chain. The groups ``estimates`` and ``standard_errors`` hold
        each variable on its own scale, and effects at their conditional modes, in each subject's
        likeliest class. A parameter that the
        data leave undetermined has the error NaN. ``estimates.attrs`` holds the approximate
        marginal ``loglik``, the number of shared ``parameters``, and the check's ``verdict``:
        "trusted", "doubted" or "unchecked". The check adds the ``pareto_k`` of its weights, the
        ``largest_shift`` that they give a mean, in standard errors, and the ``loglik_error`` with
        its ``loglik_error_mcse``.

    Warns
    -----
    UserWarning
        If the check doubts the fit, if there is a second mode, or if parameters cannot be told
        apart or end at a bound.
    """
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    for name, value in ("priors", priors), ("check", check):
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"`{name}` must be True or False; got {value!r}.")
    starts = check_count("starts", starts, 12)
    threads = count("threads", threads, MAX_THREADS) or available_cores()
    marginal = Marginal(make_objective(model, "fit_laplace", threads), bool(priors))
    target = marginal.objective.target
    draws = check_count("draws", draws, MAX_BYTES // 32 // len(target.owned))
    with marginal.objective.at_work():
        (best, searched), *others = _find_optima(marginal, starts, rng)
        best.measure()
    names = coordinate_names(model, target, marginal.shared)
    judged = Determinacy(model, best, np.linalg.norm(searched.factor, axis=1))
    factor = judged.factor(best.metric.factor)
    result, estimates, errors = _package(model, best, judged, _draw(best, factor, draws, rng), rng)
    doubts = _rivals(best, [each for each, _ in others], names)
    if best.distance > NEAR_ENOUGH + 0.1 * np.sqrt(len(names)) and not judged.lost:
        doubts.append(f"The optimiser stopped {best.distance:.1f} standard errors from the top.")
    attrs = {"loglik": float(best.top.value - best.top.prior), "parameters": len(names)}
    if check:
        *figures, causes = found = audit(best, judged.projection(best.metric.factor), names, rng)
        attrs |= dict(zip(found._fields, figures, strict=False))
        advice = "Use pm.sample for the posterior, and estimate_loglik for the likelihood."
        doubts += [f"The Laplace fit should not be trusted: {'; '.join(causes)}. {advice}"] * bool(
            causes
        )
    verdict = "doubted" if doubts else "trusted" if check else "unchecked"
    method = "posterior mode" if priors else "maximum likelihood"
    set_group(result, "estimates", estimates.assign_attrs(attrs, method=method, verdict=verdict))
    set_group(result, "standard_errors", errors)
    for message in (*([] if priors else _unintegrated(model, target)), *judged.messages, *doubts):
        warnings.warn(message, UserWarning, stacklevel=3)
    return result
