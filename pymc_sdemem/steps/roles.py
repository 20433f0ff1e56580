"""Deciding which move updates which coordinates."""

from typing import NamedTuple

import numpy as np

from pymc_sdemem.model.structure import SHARED
from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.state import CARRYING, JOINT, LANGEVIN, NON_CENTRED, PLAIN
from pymc_sdemem.steps.options import CORRELATIONS, Options

#: The most coordinates in a block, and in the block that joins all the others.
BLOCK_SIZE, WHOLE_SIZE = 8, 24
#: Funnels and long tails come with few subjects. Up to twice as many make a *small* study.
FEW_SUBJECTS = 12


class Roles(NamedTuple):
    """Masks over the coordinates, and the blocks of shared ones with the kind of their move."""

    shared: np.ndarray
    effects: np.ndarray
    integrated: np.ndarray
    given_path: np.ndarray
    blocks: list[tuple[np.ndarray, int]]
    #: The kind of block whose move is not held back by the effects.
    marginal_kind: int
    subjects: int

    @property
    def caution(self) -> float:
        """From 1 down, how much to spend on the moves that are there for funnels and tails."""
        return min(1.0, (FEW_SUBJECTS / self.subjects) ** 0.5)

    @property
    def is_small(self) -> bool:
        """Whether the study is small."""
        return self.subjects <= 2 * FEW_SUBJECTS


def assign_roles(target: Target, options: Options) -> Roles:
    """Give every coordinate that the step owns a move."""
    structure = target.structure
    effects = structure.unit != SHARED
    shared = target.owned & ~effects
    integrated = _integrated(target, options, effects)
    given_path = shared & structure.reaches_filter & ~structure.reaches_path & options.uses_paths
    is_papers_mpm = options.method == "MPM" and options.correlation != CORRELATIONS["auto"]
    marginal = shared & ~(given_path & is_papers_mpm)
    blocks = _blocks(target, options.method, marginal, effects.any())
    kind = blocks[0][1] if blocks and blocks[0][1] != LANGEVIN else PLAIN
    return Roles(shared, effects, integrated, given_path, blocks, kind, len(target.subjects))


def by_unit(target: Target, mask: np.ndarray) -> list[np.ndarray]:
    """Split the marked effects by unit."""
    coordinates = np.flatnonzero(mask)
    unit = target.structure.unit[coordinates]
    ends = np.cumsum(np.bincount(unit, minlength=len(target.subjects)))
    return np.split(coordinates[np.argsort(unit, kind="stable")], ends[:-1])


def _integrated(target: Target, options: Options, effects: np.ndarray) -> np.ndarray:
    if options.integrate is None:
        return effects & (options.method == "IAPM")
    mask = np.zeros_like(effects)
    for name in options.integrate:
        if name not in target.labels:
            raise ValueError(
                f"`integrate` names {name!r}, which is not a free variable. The random effects "
                f"are: {target.describe(effects) or 'none'}."
            )
        own = target.variable_of == target.labels.index(name)
        if not effects[own].all():
            raise ValueError(
                f"{name!r} cannot be integrated out: it is not a random effect that belongs to "
                "single subjects and is independent between them given the shared parameters."
            )
        mask |= own
    return mask


def _chunks(mask: np.ndarray) -> list[np.ndarray]:
    coordinates = np.flatnonzero(mask)
    return np.array_split(coordinates, -(-len(coordinates) // BLOCK_SIZE)) if mask.any() else []


def _blocks(
    target: Target, method: str, shared: np.ndarray, has_effects: bool
) -> list[tuple[np.ndarray, int]]:
    """List the moves on offer; warm-up decides how often each is tried."""
    if method == "PMMH":
        return [(np.flatnonzero(shared), JOINT)]
    family, reaches = target.structure.family, target.structure.reaches_filter
    families = np.unique(family[shared & (family >= 0)])
    parts = [part for number in families for part in _chunks(shared & (family == number))]
    parts += _chunks(shared & (family < 0) & reaches)
    remote = _chunks(shared & (family < 0) & ~reaches)
    if method == "IAPM":
        parts += remote
    whole = [np.sort(np.concatenate(parts))] if 0 < sum(map(len, parts)) <= WHOLE_SIZE else []
    if method == "IAPM":
        blocks = [(part, PLAIN) for part in whole + parts]
    else:
        blocks = [(part, CARRYING) for part in whole + parts if has_effects]
        hypers = [part[~reaches[part] & (family[part] >= 0)] for part in parts]
        blocks += [(part, NON_CENTRED) for part in hypers]
        blocks += [(part[reaches[part]], PLAIN) for part in whole + parts]
        blocks += [(part[~reaches[part]], LANGEVIN) for part in parts + remote]
    distinct = {(*part, kind): (part, kind) for part, kind in blocks if len(part)}
    return list(distinct.values())
