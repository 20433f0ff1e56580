"""One unit's Newton step, from the log density on a stencil around its present fit.

The stencil is the centre, a step each way along each axis, and along each pair of axes.
"""

import math

import numpy as np

from pymc_sdemem.moves.state import Desk, Laplace
from pymc_sdemem.native.routines import copy_into, helper, routine

#: The stencil's step, in standard deviations. A wide one sees skewness, as a variational fit does.
SPACING = 1.2
#: Curvatures below this count as this, which limits how fast the scale can grow.
LEAST_CURVATURE = 0.15
#: The longest first step, in standard deviations. It grows while steps are cut short.
FIRST_RADIUS = 2.0
#: After the first step, each goes this share of the way, which stops the fit from oscillating.
DAMPING = 0.7
#: A step that loses this much log density is mostly taken back.
FALL = 5.0


def make_stencil(effects: int) -> np.ndarray:
    """List the stencil's points."""
    axes = np.eye(effects)
    pairs = [axes[i] + axes[j] for i in range(effects) for j in range(i)]
    return SPACING * np.vstack(
        [np.zeros((1, effects)), axes, -axes, *pairs, *(-pair for pair in pairs)]
    )


@helper
def _value(laplace: Laplace, point: int, unit: int, with_data: bool) -> float:
    data = laplace.surrogate.loglik[point, unit] if with_data else 0.0
    return laplace.prior[point, unit] + data


@helper
def _bend(laplace: Laplace, point: int, to_opposite: int, unit: int, with_data: bool) -> float:
    """Return minus the second difference through a point, the centre and the opposite point."""
    ends = _value(laplace, point, unit, with_data) + _value(
        laplace, point + to_opposite, unit, with_data
    )
    return 2.0 * _value(laplace, 0, unit, with_data) - ends


@routine
def _factor_precision(
    laplace: Laplace, desk: Desk, unit: int, with_data: bool, share: float
) -> None:
    """Find the lower triangular ``G`` for which ``G.T @ G`` is a share of minus the Hessian.

    The identity, which is the last fit's precision, makes up the rest.
    """
    root, count, width = desk.precision, laplace.group.count[unit], laplace.stencil.shape[1]
    # A prior is usually normal, and one unguarded step then finds it exactly.
    is_guarded = with_data and len(laplace.surrogate.filters) > 0
    least = LEAST_CURVATURE + 0.5 * (1.0 - share) if is_guarded else 1e-12
    for i in range(count):
        own = _bend(laplace, 1 + i, width, unit, with_data)
        root[i, i] = share * own / SPACING**2 + 1.0 - share
        root[i, i] = max(root[i, i] if is_guarded else abs(root[i, i]), least)
        for j in range(i):
            pair, pairs = 1 + 2 * width + i * (i - 1) // 2 + j, width * (width - 1) // 2
            both = _bend(laplace, pair, pairs, unit, with_data)
            other = _bend(laplace, 1 + j, width, unit, with_data)
            root[i, j] = 0.5 * share * (both - own - other) / SPACING**2
    for i in range(count - 1, -1, -1):
        root[i, i] = math.sqrt(max(root[i, i], least))
        for j in range(i):
            # A cross term too large to be one comes from a wall, and is trusted less the larger.
            entry, most = root[i, j] / root[i, i], root[j, j] * (0.9 if is_guarded else 1.0)
            root[i, j] = entry if entry * entry <= most else most / entry
            for k in range(j + 1):
                root[j, k] -= root[i, j] * root[i, k]


@helper
def _divide(factor: np.ndarray, root: np.ndarray, count: int) -> None:
    """Replace `factor` by ``factor @ inv(root)``."""
    for i in range(count):
        for j in range(i, -1, -1):
            for later in range(j + 1, i + 1):
                factor[i, j] -= factor[i, later] * root[later, j]
            factor[i, j] /= root[j, j]


@routine
def _newton_step(laplace: Laplace, desk: Desk, unit: int, share: float) -> None:
    count, width = laplace.group.count[unit], laplace.stencil.shape[1]
    fit, root, step, length = laplace.fit, desk.precision, desk.step, 0.0
    _factor_precision(laplace, desk, unit, True, share)
    for i in range(count - 1, -1, -1):
        rise = _value(laplace, 1 + i, unit, True) - _value(laplace, 1 + width + i, unit, True)
        rise *= share / (2.0 * SPACING)
        for later in range(i + 1, count):
            rise -= root[later, i] * step[later]
        step[i] = rise / root[i, i]
    for i in range(count):
        for j in range(i):
            step[i] -= root[i, j] * step[j]
        step[i] /= root[i, i]
        length += step[i] ** 2
    if not length < math.inf:
        return
    allowed = min(1.0, laplace.radius[unit] / math.sqrt(length))
    allowed = allowed if len(laplace.surrogate.filters) else 1.0
    laplace.radius[unit] *= 4.0 if allowed < 1.0 else 1.0
    for i in range(count):
        laplace.last_centre[unit, i] = fit.centre[unit, i]
        for j in range(i + 1):
            fit.centre[unit, i] += allowed * fit.factor[unit, i, j] * step[j]
    _divide(fit.factor[unit], root, count)
    change = length
    for i in range(count):
        change += (root[i, i] - 1.0) ** 2 / root[i, i]
    if change < laplace.tolerance:
        laplace.radius[unit] = 0.0


@routine
def improve(laplace: Laplace, desk: Desk, unit: int) -> None:
    """Take a Newton step; or go back, if the last one fell; or narrow a stencil that fails."""
    fit, middle, total = laplace.fit, _value(laplace, 0, unit, True), 0.0
    for point in range(laplace.stencil.shape[0]):
        total += _value(laplace, point, unit, True)
    has_fallen = laplace.best[unit] > -math.inf and not middle > laplace.best[unit] - FALL
    if not has_fallen and abs(total) < 1e100:
        share = DAMPING if laplace.best[unit] > -math.inf else 1.0
        laplace.best[unit] = middle
        _newton_step(laplace, desk, unit, share)
        return
    laplace.radius[unit] = FIRST_RADIUS
    for i in range(laplace.group.count[unit]):
        if has_fallen:
            fit.centre[unit, i] += 0.7 * (laplace.last_centre[unit, i] - fit.centre[unit, i])
        for j in range(i + 1 if not has_fallen and abs(middle) < 1e100 else 0):
            fit.factor[unit, i, j] *= 0.2


@routine
def take_prior_variances(laplace: Laplace, desk: Desk, unit: int) -> None:
    """Give the fit the paper's L-ODE covariance: a share of the prior's variances."""
    count, factor = laplace.group.count[unit], laplace.fit.factor[unit]
    _factor_precision(laplace, desk, unit, False, 1.0)
    copy_into(factor, laplace.group.anchor.factor[unit])
    _divide(factor, desk.precision, count)
    for i in range(count):
        variance = 0.0
        for j in range(i + 1):
            variance += factor[i, j] ** 2
            factor[i, j] = 0.0
        fallback = laplace.group.anchor.factor[unit, i, i]
        is_sound = 0.0 < variance < math.inf
        factor[i, i] = math.sqrt(laplace.prior_share * variance) if is_sound else fallback
