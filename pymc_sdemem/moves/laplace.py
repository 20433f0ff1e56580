"""A Gaussian approximation of each unit's effects, given the other coordinates.

Newton's method climbs the log prior plus a deterministic surrogate of the log-likelihood. It takes
its derivatives from a stencil, and all units share each evaluation of the prior.

It starts from fits that warm-up has frozen, blended by the region that the shared coordinates are
in, and each unit stops by its own last step. A unit's result is thus a function of the other
coordinates alone, which is what keeps the moves that use it exact.
"""

import math

from pymc_sdemem.moves.density import evaluate_prior, load_params, run_bank
from pymc_sdemem.moves.mixture import weigh_components
from pymc_sdemem.moves.newton import FIRST_RADIUS, improve, take_prior_variances
from pymc_sdemem.moves.state import Chain, Fit, Laplace, State
from pymc_sdemem.native.routines import copy_into, routine
from pymc_sdemem.native.threads import share_out

#: A region less likely than this does not change the start.
LEAST_ODDS = 0.001
#: A fit as narrow as rounding would put effects exactly on an observation or on their mean. The
#: density there grows without bound as a scale falls to zero, and the chain would never return.
LEAST_RELATIVE_SCALE = 1e-9


@routine
def evaluate_share(laplace: Laplace, thread: int, threads: int) -> None:
    """Evaluate the prior at one thread's share of the stencil, and load the surrogate."""
    desk, stencil = laplace.desks[thread], laplace.stencil
    centre, factor = laplace.fit.centre, laplace.fit.factor
    position, index, count = desk.probe.position, laplace.group.index, laplace.group.count
    copy_into(position, laplace.position)
    for point in range(thread, len(stencil), threads):
        for unit in range(len(count)):
            for i in range(count[unit]):
                value = centre[unit, i]
                for j in range(i + 1):
                    value += factor[unit, i, j] * stencil[point, j]
                position[index[unit, i]] = value
        evaluate_prior(desk.prior, desk.probe)
        copy_into(laplace.prior[point], desk.probe.unit_logp)
        load_params(laplace.surrogate, point, desk.probe)


@routine
def improve_share(laplace: Laplace, thread: int, threads: int) -> None:
    """Improve the fit of one thread's share of the units that are not settled."""
    units = len(laplace.radius)
    for unit in range(units * thread // threads, units * (thread + 1) // threads):
        if laplace.radius[unit] > 0.0:
            improve(laplace, laplace.desks[thread], unit)


@routine
def _start_fit(chain: Chain, laplace: Laplace, state: State) -> None:
    fit, anchor, count = laplace.fit, laplace.group.anchor, laplace.group.count
    copy_into(fit.centre, anchor.centre)
    copy_into(fit.factor, anchor.factor)
    if len(laplace.starts) and laplace.regions.share[0] > 0.0:
        weigh_components(chain, laplace.regions, state)
        # The first region is that of the anchors themselves.
        for part in range(1, len(laplace.starts)):
            odds, start = laplace.regions.odds[part], laplace.starts[part]
            for unit in range(len(count) if odds > LEAST_ODDS else 0):
                for i in range(count[unit]):
                    fit.centre[unit, i] += odds * (start.centre[unit, i] - anchor.centre[unit, i])
                    for j in range(i + 1):
                        change = start.factor[unit, i, j] - anchor.factor[unit, i, j]
                        fit.factor[unit, i, j] += odds * change
    copy_into(laplace.position, state.position)
    copy_into(laplace.last_centre, fit.centre)
    for unit in range(len(count)):
        laplace.best[unit], laplace.radius[unit] = -math.inf, FIRST_RADIUS


@routine
def fit_effects(chain: Chain, laplace: Laplace, state: State, fit: Fit) -> None:
    """Fit the effects in `laplace`, given the rest of the state's position."""
    pool, own, threads = laplace.pool, laplace.own_address, len(laplace.desks)
    _start_fit(chain, laplace, state)
    for _ in range(laplace.iterations):
        share_out(pool, laplace.evaluate_share, own, threads)
        run_bank(laplace.surrogate)
        share_out(pool, laplace.improve_share, own, threads)
        widest = 0.0
        for radius in laplace.radius:
            widest = max(widest, radius)
        if widest == 0.0:
            break
    if laplace.prior_share > 0.0:
        copy_into(laplace.fit.factor, laplace.group.anchor.factor)
        share_out(pool, laplace.evaluate_share, own, threads)
        for unit in range(len(laplace.radius)):
            take_prior_variances(laplace, laplace.desks[0], unit)
    copy_into(fit.centre, laplace.fit.centre)
    copy_into(fit.factor, laplace.fit.factor)
    for unit in range(len(laplace.radius)):
        for i in range(laplace.group.count[unit]):
            least = LEAST_RELATIVE_SCALE * abs(fit.centre[unit, i])
            fit.factor[unit, i, i] = max(fit.factor[unit, i, i], least)


@routine
def ensure_fit(chain: Chain, state: State) -> None:
    """Bring the state's own fit up to date."""
    if not state.is_fitted:
        fit_effects(chain, chain.effects, state, state.fit)
        state.is_fitted = True
