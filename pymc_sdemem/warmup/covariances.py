"""Learning each group's anchor: the mean and covariance of its coordinates."""

import numpy as np

from pymc_sdemem.moves.groups import Fit, Group, standardise
from pymc_sdemem.moves.laplace import Laplace, fit_effects
from pymc_sdemem.moves.proposals import FREEDOM
from pymc_sdemem.moves.state import State
from pymc_sdemem.native.routines import routine
from pymc_sdemem.native.structs import Floats, Floats2, Floats3, Struct

#: A short window understates a variance. It falls to this share of the old one, or, if that is
#: far too much, to the window's own divided by this.
FASTEST_FALL = 0.05


class Moments(Struct):
    """The sums from which a group's next anchor comes."""

    group: Group
    is_robust: bool  # weigh the draws as in the fit of a t, so that excursions count less
    mass: Floats  # the sum of those weights
    sums: Floats2  # of deviations from the anchor's centre
    products: Floats3
    deviation: Floats  # scratch
    saved = ("is_robust", "mass", "sums", "products")

    def __init__(self, group: Group) -> None:
        rows, width = group.index.shape
        super().__init__(group=group, mass=np.zeros(rows), deviation=np.zeros(width))
        self.sums, self.products = np.zeros((rows, width)), np.zeros((rows, width, width))

    def reset(self, is_robust: bool) -> None:
        """Start a new window."""
        self.mass[:] = self.sums[:] = self.products[:] = 0.0
        self.is_robust = is_robust


@routine
def note_moments(moments: Moments, state: State) -> None:
    """Add a state to the sums."""
    group, deviation = moments.group, moments.deviation
    for row in range(len(group.count)):
        standardise(group, group.anchor, row, state.position, deviation)
        distance = FREEDOM
        for i in range(group.count[row]):
            distance += deviation[i] ** 2
            deviation[i] = state.position[group.index[row, i]] - group.anchor.centre[row, i]
        weight = 1.0 / distance if moments.is_robust and distance < 1e100 else 1.0
        moments.mass[row] += weight
        for i in range(group.count[row]):
            moments.sums[row, i] += weight * deviation[i]
            for j in range(i + 1):
                moments.products[row, i, j] += weight * deviation[i] * deviation[j]


def learn_anchor(moments: Moments, sweeps: int) -> None:
    """Move the anchor to the window's mean and covariance, with correlations shrunk."""
    group, mass = moments.group, moments.mass
    mean, squares = moments.sums / mass[:, None], moments.products / mass[:, None, None]
    covariance = np.tril(squares - mean[:, :, None] * mean[:, None, :], -1)
    variance = np.einsum("rii->ri", squares) - mean**2
    rounding, floor = 1e-10 * mean**2, FASTEST_FALL * group.spreads**2
    floor = np.where(variance > rounding, np.minimum(floor, variance / FASTEST_FALL), floor)
    variance = np.where(group.entries, np.maximum(variance + rounding, floor), 1.0)
    trust = sweeps / (sweeps + 2.0 * group.width**2)
    covariance = trust * (covariance + covariance.mT) + variance[..., None] * np.eye(group.width)
    if np.isfinite(covariance).all() and (variance > 1e-200).all():
        group.anchor.centre[:] += mean
        group.anchor.factor[:] = np.linalg.cholesky(covariance)


def place_anchor(group: Group, position: np.ndarray, spread: np.ndarray) -> None:
    """Centre a group on a position, with a standard deviation for each coordinate."""
    group.anchor.centre[:] = position[group.index]
    group.anchor.factor[:] = spread[group.index][..., None] * np.eye(group.width)


def anchor_at_fit(laplace: Laplace, state: State) -> None:
    """Move a group's anchor to its Laplace fit at a state."""
    anchor, fit = laplace.group.anchor, Fit(*laplace.group.index.shape)
    fit_effects(laplace, state, fit)
    anchor.centre[:], anchor.factor[:] = fit.centre, fit.factor
    state.is_fitted = False
