"""Groups of coordinates, and what warm-up learns about each: its shape and its step sizes."""

from collections.abc import Sequence

import numpy as np

from pymc_sdemem.moves.state import (
    CONTRACTION,
    LANGEVIN,
    ONE_AXIS,
    PLAIN,
    WALK,
    Fit,
    Group,
    Mixture,
)

#: The ladder.
SIZES = np.array([1.0, 0.8, 0.55, 0.3, 0.12, 0.03, 1.7, 16.0])
SHAPES = np.array([*[CONTRACTION] * 6, WALK, ONE_AXIS])
#: MALA reads each rung as a step size.
LANGEVIN_SIZES = np.array([1.4, 1.1, 0.8, 0.4, 0.17, 0.04, 0.65, 1.2])
FIRST_WEIGHTS = np.array([0.25, 0.1, 0.1, 0.1, 0.1, 0.05, 0.15, 0.15])
#: Each rung keeps this weight beside the best one's 1, in case the chain finds a tight corner.
LEAST_WEIGHTS = np.array([0.04, 0.04, 0.1, 0.15, 0.04, 0.04, 0.2, 0.4])
#: A short window understates a variance. It falls to this share of the old one, or, if that is
#: far too much, to the window's own divided by this.
FASTEST_FALL = 0.05
#: Of a mixture, counting the anchor.
MOST_COMPONENTS = 7
TALLIES = ("tries", "gain", "jumps", "mass", "sums", "products")


def make_fit(rows: int, width: int) -> Fit:
    """Make the identity map."""
    return Fit(centre=np.zeros((rows, width)), factor=np.tile(np.eye(width), (rows, 1, 1)))


def make_group(rows: Sequence[np.ndarray], kind: int = PLAIN) -> Group:
    """Make a group from each row's coordinates."""
    width, rungs = max(map(len, rows)), (len(rows), len(SIZES))
    index = np.zeros((len(rows), width))
    for row, coordinates in zip(index, rows, strict=True):
        row[: len(coordinates)] = coordinates
    return Group(
        index=index,
        count=list(map(len, rows)),
        anchor=make_fit(len(rows), width),
        size=LANGEVIN_SIZES if kind == LANGEVIN else SIZES,
        shape=SHAPES,
        weight=np.tile(FIRST_WEIGHTS, (len(rows), 1)),
        tries=np.zeros(rungs),
        gain=np.zeros(rungs),
        jumps=np.zeros(width),
        mass=np.zeros(len(rows)),
        sums=np.zeros(index.shape),
        products=np.zeros((*index.shape, width)),
    )


def make_mixture(coordinates: np.ndarray) -> Mixture:
    """Make a mixture with no components yet."""
    share = np.zeros(MOST_COMPONENTS)
    return Mixture(parts=make_group([coordinates] * len(share)), share=share, odds=share.copy())


def entries(group: Group) -> np.ndarray:
    """Mark the entries of `Group.index` that are not padding."""
    return np.arange(group.index.shape[1]) < group.count[:, None]


def spreads(group: Group) -> np.ndarray:
    """Return the standard deviation of each entry under the anchor."""
    return np.sqrt((group.anchor.factor**2).sum(-1))


def place_anchor(group: Group, position: np.ndarray, spread: np.ndarray) -> None:
    """Centre a group on a position, with a standard deviation for each coordinate."""
    group.anchor.centre[:] = position[group.index]
    group.anchor.factor[:] = spread[group.index][..., None] * np.eye(group.index.shape[1])
    forget(group)


def forget(group: Group) -> None:
    """Start a new window."""
    for name in TALLIES:
        getattr(group, name)[:] = 0.0


def learn_shape(group: Group, sweeps: int) -> None:
    """Move the anchor to the window's mean and covariance, with correlations shrunk."""
    width, used = group.index.shape[1], entries(group)
    mean, squares = group.sums / group.mass[:, None], group.products / group.mass[:, None, None]
    covariance = np.tril(squares - mean[:, :, None] * mean[:, None, :], -1)
    variance = np.einsum("rii->ri", squares) - mean**2
    rounding, floor = 1e-10 * mean**2, FASTEST_FALL * spreads(group) ** 2
    floor = np.where(variance > rounding, np.minimum(floor, variance / FASTEST_FALL), floor)
    variance = np.where(used, np.maximum(variance + rounding, floor), 1.0)
    trust = sweeps / (sweeps + 2.0 * width**2)
    covariance = trust * (covariance + covariance.mT) + variance[..., None] * np.eye(width)
    if np.isfinite(covariance).all() and (variance > 1e-200).all():
        group.anchor.centre[:] += mean
        group.anchor.factor[:] = np.linalg.cholesky(covariance)


def learn_ladder(group: Group) -> None:
    """Weigh each rung by the square of its expected squared jump. Rows borrow from each other."""
    if not group.tries.any():
        return
    overall = group.gain.sum() / group.tries.sum()
    pooled = (group.gain.sum(0) + overall) / (group.tries.sum(0) + 1)
    score = (group.gain + 2 * pooled) / (group.tries + 2) + 1e-12 / group.size
    weight = (score / score.max(1, keepdims=True)) ** 2 + LEAST_WEIGHTS
    group.weight[:] = weight / weight.sum(1, keepdims=True)
