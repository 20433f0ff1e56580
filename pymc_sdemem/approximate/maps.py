"""Making a transport map from a mode, and improving it by draws.

A map's *fit* is a dict of arrays, which can be saved. `install` compiles the fits for the moves.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from pymc_sdemem.approximate.classes import fit_classes
from pymc_sdemem.approximate.curvature import power
from pymc_sdemem.approximate.metric import Metric, guess_spreads
from pymc_sdemem.approximate.objective import Objective
from pymc_sdemem.approximate.priors import fit_prior, site_scale_slopes
from pymc_sdemem.approximate.sites import (
    LEAST_PENALTY,
    WILDEST,
    Arrays,
    positive_part,
    regress_site,
)
from pymc_sdemem.approximate.subject_modes import find_subject_modes
from pymc_sdemem.moves.groups import Group
from pymc_sdemem.moves.modes import NEAREST, Modes, Whitened, choose_modes, whiten, whiten_gradient
from pymc_sdemem.moves.random import Stream
from pymc_sdemem.moves.skew import UNSKEWED, fit_shape
from pymc_sdemem.moves.state import State
from pymc_sdemem.moves.transport import MAIN, Transport, WhitenedGradient, whiten_effects

#: The prior's share of a subject's mixture, and the least of a mode.
PRIOR_SHARE = 0.1
#: What a map has learnt so far counts as at least this many draws.
MEMORY = 5.0
#: A site follows a shared parameter for about this many standard deviations. It follows those of a
#: non-centred effect all the way.
REACH = 2.5
#: The arrays of a fit whose first axis runs over subjects, and those that have one of sites first.
BY_SUBJECT = (
    "prior_mean",
    "prior_precision",
    "mean_slopes",
    "prior_scale_slopes",
    "site_scale_slopes",
)
BY_SITE = "shares", "origin", "precision", "slope", "response", "residual_centre", "residual_factor"


def _lower_root(factor: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of ``factor @ factor.T``, without squaring its condition."""
    root = np.linalg.qr(factor.mT, "r").mT
    return root * np.where(np.einsum("...ii->...i", root) < 0, -1.0, 1.0)[..., None, :]


def first_fit(
    modes: Modes, objective: Objective, centre: np.ndarray, metric: Metric, rng: np.random.Generator
) -> Arrays:
    """Fit a map to the surrogate around a mode. The metric may leave out all shared parameters."""
    if modes.classes.count == 1:
        return _fit_one_class(modes, objective, centre, metric, rng)
    fits, found = [], fit_classes(objective, modes.classes, centre, metric)
    for position, factor, _ in found:
        (own := copy.copy(metric)).own_factor = factor
        fits.append(_fit_one_class(modes, objective, position, own, rng))
    fit, sites = dict(fits[0]), np.arange(max(len(each["shares"]) for each in fits))
    for each in fits:  # Further sites repeat the last, with no share.
        count = len(each["shares"])
        each |= {name: each[name][sites.clip(max=count - 1)] for name in BY_SITE}
        each["shares"][count:] = 0.0
    for axis, names in enumerate((BY_SUBJECT, BY_SITE)):
        fit |= {name: np.concatenate([each[name] for each in fits], axis) for name in names}
    log_mass = np.logaddexp.reduce([each.log_mass for each in found]).sum()
    return fit | {"log_peak": np.nan_to_num(log_mass + objective.density(centre)[-1])}


def _fit_one_class(
    modes: Modes, objective: Objective, centre: np.ndarray, metric: Metric, rng: np.random.Generator
) -> Arrays:
    effects, structure, size = modes.effects, objective.target.structure, len(centre)
    used, identity, spreads = (
        effects.entries,
        np.eye(effects.width),
        metric.spreads(guess_spreads(centre)),
    )
    loadings = np.zeros((size, metric.effects.width))
    loadings[metric.effects.index[metric.effects.entries]] = metric.own_factor[
        metric.effects.entries
    ]
    rows = loadings[effects.index] * used[..., None]
    factor = _lower_root(np.concatenate([rows, ~used[..., None] * identity], -1))

    is_linked = np.isin(metric.shared, modes.shared) & (effects.width > 0)
    is_linked &= ((structure.family >= 0) | structure.reaches_filter)[metric.shared]
    links, linked = metric.shared[is_linked], metric.factor[is_linked]
    fit = fit_prior(objective, effects, links, centre, spreads)
    prior = fit["prior_mean"], fit["prior_precision"]
    found = find_subject_modes(objective, effects, centre, factor, prior, rng)
    kept = np.isfinite(found.log_mass).any(1)
    origin, factors, log_mass = (each[kept] for each in found)
    shares = np.exp(log_mass - log_mass.max(0)) + PRIOR_SHARE * np.isfinite(log_mass)
    root = _lower_root(factors)
    inverse = np.linalg.inv(root)
    precision = inverse.mT @ positive_part(identity - root.mT @ prior[1] @ root) @ inverse
    slope = (prior[1] @ ((origin - prior[0]) * used)[..., None])[..., 0]

    def with_prior(sites: np.ndarray) -> np.ndarray:
        return np.concatenate([np.zeros_like(sites[:1]), sites])

    is_dense = len(metric.shared) > 0
    fit |= {
        "reference": centre.copy(),
        "log_peak": np.nan_to_num(
            objective.density(centre).sum() + np.linalg.slogdet(root[0])[1].sum()
        ),
        "links": links,
        "reaches_filter": structure.reaches_filter[links],
        "covariance": linked @ linked.T + np.diag(1e-10 * spreads[links] ** 2),
        "reach": np.where(structure.family[links] < 0, REACH * spreads[links], np.inf),
        "site_scale_slopes": site_scale_slopes(objective, effects, links, centre, spreads),
        "gain": np.zeros((effects.width, len(links))),
        "shares": np.vstack(
            [np.full(len(used), PRIOR_SHARE), (1 - PRIOR_SHARE) * shares / shares.sum(0)]
        ),
        "origin": np.concatenate([prior[0][None], origin]),
        "precision": with_prior(precision),
        "slope": with_prior(slope),
        "response": np.zeros((MAIN + len(slope), *used.shape, len(links))),
        "residual_centre": np.zeros((MAIN + len(slope), *used.shape)),
        "residual_factor": np.tile(identity, (MAIN + len(slope), len(used), 1, 1)),
        "shapes": np.tile(UNSKEWED, (len(modes.shared), 1)),
        "centre": centre[modes.shared],
        "factor": _lower_root(metric.factor[np.isin(metric.shared, modes.shared)])
        if is_dense
        else spreads[modes.shared, None],
    }
    count = 3 * (effects.width + int(fit["reaches_filter"].sum()) + 1) * (effects.width > 0)
    around = np.array([metric.draw(objective, centre, rng, 0.5) for _ in range(count)])
    for site in range(MAIN, len(fit["shares"]) if count else MAIN):
        positions = around.copy()
        if site > MAIN:
            steps = factors[site - MAIN] @ rng.normal(0, 0.5, (*used.shape, count))
            positions.T[effects.index[used]] = (origin[site - MAIN][..., None] + steps)[used]
        draws = positions, np.array(list(map(objective.gradient, positions)))
        for _ in range(2):
            regress_site(
                fit, site, effects, draws, np.ones((len(used), count), bool), LEAST_PENALTY
            )
    return fit


def install(modes: Modes, fits: list[Arrays]) -> None:
    """Give the moves a map for each fit."""
    modes.fits, maps = fits, []
    for fit in fits:
        ones = np.zeros((2, *fit["prior_mean"].shape))
        names = "mean_slopes", "prior_scale_slopes", "site_scale_slopes"
        slopes = np.stack([*(fit[name] for name in names), *fit["response"]])
        slopes = slopes.reshape(int(np.prod(slopes.shape[:-1])), slopes.shape[-1])
        terms, links = np.nonzero(slopes)
        gain = np.zeros((modes.effects.width, len(modes.shared)))
        reach, linked = np.ones(len(modes.shared)), np.searchsorted(modes.shared, fit["links"])
        gain[:, linked], reach[linked] = fit["gain"], fit["reach"]
        transport = Transport(
            shared=modes.shared,
            effects=modes.effects,
            classes=modes.classes,
            constants=np.concatenate([fit["prior_mean"][None], ones, fit["slope"]]),
            links=np.column_stack([terms, fit["links"][links]]),
            coefficients=slopes[terms, links],
            gain=gain,
            reach=reach,
            **{
                name: fit[name]
                for name in fit.keys() & Transport.fields.keys() - {"links", "gain", "reach"}
            },
        )
        maps.append(transport)
    modes.maps = maps


def draw_effects(modes: Modes, state: State, positions: np.ndarray, rng: Any) -> None:
    """Give each position effects from the first map, given its shared parameters and classes.

    `state` is scratch.
    """
    effects, whitening, shares = modes.effects, modes.sites[MAIN], modes.fits[0]["shares"][MAIN:]
    limits, used = (shares / shares.sum(0)).cumsum(0)[:-1], effects.entries
    for position, classes in zip(positions, modes.classes.of(positions), strict=True):
        rows = classes * len(used) + np.arange(len(used))
        whitening.site[:] = MAIN + (rng.random(len(used)) > limits[:, rows]).sum(0)
        state.position[:] = position
        whiten_effects(modes.maps[0], state, whitening)
        steps = whitening.fit.factor @ rng.normal(size=(*used.shape, 1))
        position[effects.index[used]] = (whitening.fit.centre + steps[..., 0])[used]
    whitening.site[:] = MAIN


def _stretch(
    draws: np.ndarray, forces: np.ndarray | None, is_own: np.ndarray, memory: float
) -> list[np.ndarray]:
    """Return a centre and a factor for whitened draws, which are the columns that are marked.

    Draws show too narrow a spread until the chain has mixed. Their gradients' inverse covariance is
    then too wide, and for a normal the geometric mean of the two is right (Seyboldt, 2024).
    """
    size, count = draws.shape[-2], is_own.sum(-1)[..., None, None]
    memory += size / 2

    def covariance(values: np.ndarray) -> np.ndarray:
        values = np.nan_to_num(values) * is_own[..., None, :]
        values = values - values.sum(-1, keepdims=True) / np.maximum(count, 1)
        values = np.clip(values, -WILDEST, WILDEST) * is_own[..., None, :]
        return (values @ values.mT + memory * np.eye(size)) / (count + memory)

    spread = covariance(draws)
    if forces is not None:
        half = power(covariance(forces), 0.5, least=0.0)
        inverse = np.linalg.inv(half)
        spread = inverse @ power(half @ spread @ half, 0.5, least=0.0) @ inverse
    centre = (np.nan_to_num(draws) * is_own[..., None, :]).sum(-1) / (count[..., 0] + 1)
    return [centre, np.linalg.cholesky(spread)]


class Draws(NamedTuple):
    """Draws in whitened coordinates, along the last axis, with their forces."""

    map: np.ndarray
    sites: np.ndarray
    shared: np.ndarray
    shared_gradient: np.ndarray | None
    own: np.ndarray
    own_gradient: np.ndarray | None


def _whitened(modes: Modes, state: State, positions: np.ndarray, gradients: np.ndarray) -> Draws:
    point, rows = Whitened(modes), []
    force = WhitenedGradient(np.zeros(len(state.position)), len(modes.shared), modes.effects)
    for state.position[:], force.gradient[:] in zip(positions, gradients, strict=True):
        choose_modes(point, state, NEAREST, True, Stream())
        whiten(point, state)
        whiten_gradient(point, state, force)
        row = point.number, point.whitening.site, point.shared, force.shared, point.effects
        rows.append([np.array(each) for each in (*row, force.effects)])
    return Draws(*(np.stack(column, -1) for column in zip(*rows, strict=True)))


def adapt(
    modes: Modes,
    state: State,
    positions: np.ndarray,
    gradients: np.ndarray,
    for_gradients: bool,
    memory: float = MEMORY,
) -> None:
    """Improve the maps by draws, beside which they count as `memory` more.

    `state` is scratch. Steps with no gradient want the maps wider.
    """

    def whitened() -> Draws:
        install(modes, modes.fits)
        draws = _whitened(modes, state, positions, gradients)
        return draws if for_gradients else draws._replace(shared_gradient=None, own_gradient=None)

    classes, effects = modes.classes, modes.effects
    rows = Group([x[:n] for x, n in zip(effects.index, effects.count, strict=True)] * classes.count)
    is_in_class = np.arange(classes.count)[:, None, None] == classes.of(positions).T

    def by_row(is_at_site: np.ndarray) -> np.ndarray:
        return np.concatenate(list(is_in_class & is_at_site))

    first = whitened()
    visited = [(fit, first.map == n) for n, fit in enumerate(modes.fits) if n in first.map]
    for fit, is_own in visited:
        fit["shapes"][:] = UNSKEWED
        for site in range(MAIN, len(fit["shares"]) if modes.effects.width else MAIN):
            draws = positions[is_own], gradients[is_own]
            regress_site(fit, site, rows, draws, by_row(first.sites == site)[:, is_own], memory)
    _, sites, shared, shared_gradient, own, own_gradient = whitened()
    own = np.tile(own, (classes.count, 1, 1))
    own_gradient = None if own_gradient is None else np.tile(own_gradient, (classes.count, 1, 1))
    for fit, is_own in visited:
        for site in range(MAIN, len(fit["shares"])):
            centre, factor = _stretch(own, own_gradient, by_row(is_own & (sites == site)), memory)
            old = fit["residual_factor"][site]
            fit["residual_centre"][site] += (old @ centre[..., None])[..., 0]
            old[:] = old @ factor
        if fit["factor"].shape[1] > 1:
            centre, factor = _stretch(shared, shared_gradient, is_own, memory)
            fit["centre"] += fit["factor"] @ centre
            fit["factor"][:] = fit["factor"] @ factor
    shared = whitened().shared
    for fit, is_own in visited:
        for shape, values in zip(fit["shapes"], shared[:, is_own], strict=True):
            shape[:] = fit_shape(values, MEMORY)
    _, _, shared, shared_gradient, _, _ = whitened()
    for fit, is_own in visited:
        forces = None if shared_gradient is None else shared_gradient[:, None]
        fit["shapes"][:, 0] = _stretch(shared[:, None], forces, is_own, MEMORY)[1].ravel()
    install(modes, modes.fits)
