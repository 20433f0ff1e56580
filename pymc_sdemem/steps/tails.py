"""Choosing tails for IAPM's importance density by probing the effects' prior."""

import numpy as np

from pymc_sdemem.moves.density import evaluate_prior
from pymc_sdemem.moves.importance import CAUCHY, NORMAL, STUDENT
from pymc_sdemem.moves.state import Chain, Group
from pymc_sdemem.steps.groups import entries

#: Cauchy tails waste draws along every axis, so only this many effects get them by choice.
FEW_EFFECTS = 3


def choose_tails(
    chain: Chain, group: Group, position: np.ndarray, importance: str | None, is_small: bool
) -> int:
    """Use a normal for a normal prior itself; else a t, or a Cauchy if the prior is heavier.

    A small study's default is a Cauchy too. Its effects often have a long shoulder, on which a t's
    rare draws get weights large enough to hold the chain.
    """
    used, width = entries(group), group.index.shape[1]
    if importance is None and is_small and width <= FEW_EFFECTS:
        return CAUCHY

    def prior(shift: np.ndarray) -> np.ndarray:
        chain.probe.position[:] = position
        chain.probe.position[group.index[used]] += np.broadcast_to(shift, used.shape)[used]
        evaluate_prior(chain.prior, chain.probe)
        return chain.probe.unit_logp.copy()

    with np.errstate(invalid="ignore"):
        if importance == "prior":
            direction = np.sqrt(np.arange(1.0, width + 1))
            line = np.array([prior(step * direction) for step in np.arange(-20.0, 21.0, 4.0)])
            if (np.abs(np.diff(line, 3, axis=0)) <= 1e-10 * np.abs(line).max(0)).all():
                return NORMAL if np.isfinite(line).all() else STUDENT
        for column, axis in enumerate(np.eye(width)):
            for far in (1e6, -1e6):
                power = (prior(far * axis) - prior(10 * far * axis)) / np.log(10)
                if (power[used[:, column]] < 4.99).any():  # the t's density falls as the fifth
                    return CAUCHY
    return STUDENT
