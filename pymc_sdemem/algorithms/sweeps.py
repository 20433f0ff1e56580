"""Sharing the work of a sweep among its moves."""

from typing import NamedTuple

import numpy as np

#: Trajectories and the other moves share the work as they travel for it, but neither gets more
#: than so many times the other's.
MOST_FAVOUR = 3.0
#: A sweep with no trajectory has a further shared step for every so many shared coordinates.
COORDINATES_A_STEP = 3
MOST_REFITS = 3.0


class Sweep(NamedTuple):
    """How often a sweep has each move, and its counted work."""

    trajectories: float  # the share of sweeps that have one
    refits: float  # the mean number of further shared steps, which refit the effects
    hyper: int  # the steps of the hyperparameters in a round
    work: float
    rounds: int = 1  # of the moves that need no gradient


class Works(NamedTuple):
    """The counted work of a sweep's parts."""

    estimate: float
    round: float
    paths: float
    gradient: float
    refit: float


def without_trajectories(works: Works, hyper: int, shared: int) -> Sweep:
    """Lay out a sweep of so many shared coordinates, whose rounds repeat the shared step alone."""
    rounds = 1 + shared // COORDINATES_A_STEP
    return Sweep(0.0, 0.0, hyper, works.round + works.paths + (rounds - 1) * works.estimate, rounds)


def with_trajectories(
    works: Works, hyper: int, rounds: int, leapfrogs: float, travel: float, rate: float | None
) -> Sweep:
    """Lay out a sweep whose trajectories `travel` so many times as far as a shared step.

    Their `rate` may be given.
    """
    others = rounds * works.round + works.paths
    trajectory = (leapfrogs + 1) * works.gradient + works.estimate
    favour = np.clip(travel / rounds * others / trajectory, 1 / MOST_FAVOUR, MOST_FAVOUR)
    rate = rate or min(1.0, float(favour * others / trajectory))
    # Steps beyond the two that a normal posterior takes are a sign of sites that fit poorly.
    spare, refit = rate * max(leapfrogs - 2, 0.0) * works.gradient, rounds * works.refit
    # Refits help only where they are cheap enough to be frequent.
    refits = min(MOST_REFITS, float(2 * spare / refit) ** 2) if refit else 0.0
    return Sweep(rate, refits, hyper, float(others + rate * trajectory + refits * refit), rounds)
