"""The role of each coordinate, and the ways to cut the shared ones into blocks."""

from collections.abc import Iterable

import numpy as np

from pymc_sdemem.model.structure import SHARED
from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.groups import Group

#: The most coordinates in a part, and in the block that joins all parts.
PART_SIZE, WHOLE_SIZE = 8, 24
#: Funnels and long tails come with few subjects. Up to twice as many make a *small* study.
FEW_SUBJECTS = 12
#: With more shared coordinates than this, a dense metric of them costs too much to learn.
MOST_DENSE = 500


class Roles:
    """Masks over the coordinates that a step owns, and what the study's size calls for."""

    def __init__(self, target: Target) -> None:
        self._structure, self._units = target.structure, len(target.subjects)
        #: The paper's eta and theta.
        self.effects = target.structure.unit != SHARED
        self.shared = target.owned & ~self.effects
        #: The paper's sigma: what enters only the observation density.
        self.observation = self.shared & target.structure.reaches_filter
        self.observation &= ~target.structure.reaches_path

    @property
    def has_metric(self) -> bool:
        """Whether there can be a metric, which the search and the Hamiltonian moves need."""
        return bool(self.shared.sum() <= MOST_DENSE)

    @property
    def caution(self) -> float:
        """From 1 down, how much to spend on the moves that are there for funnels and tails."""
        return min(1.0, (FEW_SUBJECTS / self._units) ** 0.5)

    @property
    def newton_limits(self) -> tuple[int, ...]:
        """The limits on Newton's steps that are worth trying.

        A small study has long tails, and most of its fits settle early. In a large one some unit is
        always unsettled, so every step allowed is paid for.
        """
        return (10,) if self.is_small else (1, 2, 4)

    @property
    def is_small(self) -> bool:
        """Whether the study is small."""
        return self._units <= 2 * FEW_SUBJECTS

    def by_unit(self, effects: np.ndarray) -> Group:
        """Make a group of the marked effects."""
        coordinates = np.flatnonzero(effects)
        unit = self._structure.unit[coordinates]
        ends = np.cumsum(np.bincount(unit, minlength=self._units))
        return Group(np.split(coordinates[np.argsort(unit, kind="stable")], ends[:-1]))

    def partition(self, shared: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Cut the marked coordinates into parts, keeping together those that govern one effect.

        The second list has the *remote* parts, which meet neither an effect nor a filter.
        """
        family, reaches = self._structure.family, self._structure.reaches_filter
        families = np.unique(family[shared & (family >= 0)])
        parts = [part for number in families for part in _chunks(shared & (family == number))]
        parts += _chunks(shared & (family < 0) & reaches)
        return parts, _chunks(shared & (family < 0) & ~reaches)


def with_whole(parts: list[np.ndarray]) -> list[np.ndarray]:
    """Put the union of the parts before them, unless it is too wide to move at once."""
    is_narrow = 0 < sum(map(len, parts)) <= WHOLE_SIZE
    return [np.sort(np.concatenate(parts)), *parts] if is_narrow else parts


def distinct(parts: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Drop the empty parts and the repeated ones."""
    return list({tuple(part): part for part in parts if len(part)}.values())


def _chunks(mask: np.ndarray) -> list[np.ndarray]:
    coordinates = np.flatnonzero(mask)
    return np.array_split(coordinates, -(-len(coordinates) // PART_SIZE)) if mask.any() else []
