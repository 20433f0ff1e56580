"""The first part of warm-up: finding the posterior on the surrogate, from several starts.

``pm.sample`` jitters the start only when it assigns NUTS to everything, so a step must do its own.
A chain's first start has U(-1, 1) on the transformed scale, as NUTS gets. The chain keeps the mode
that this leads to unless another start finds one with far more mass. So chains can still disagree
about modes that matter, and R-hat can show that.
"""

import numpy as np

from pymc_sdemem.algorithms.base import Sampler
from pymc_sdemem.filters.sizes import MICROSECOND
from pymc_sdemem.moves.metric import Metric
from pymc_sdemem.moves.saving import load, save
from pymc_sdemem.native.structs import Floats, Struct
from pymc_sdemem.warmup.climb import Climb, guess_metric
from pymc_sdemem.warmup.curvature import Probe
from pymc_sdemem.warmup.gradient_choice import SEARCH_WORK

#: A mode whose log mass is lower than another's by this much does not matter.
NEGLIGIBLE = 15.0
#: The reach of the jitter in each start. The search ends once so many have found the best mode.
REACHES, ENOUGH = (1.0, 0.0, 2.0, 2.0, 1.0, 2.0, 3.0, 3.0), 3
#: No further start is made after the first amount of work, and no climb goes on after the second.
#: Where a gradient is more than `SEARCH_WORK` both grow with it, or large studies would stop short.
USUAL_WORK, MOST_WORK = 4e6 * MICROSECOND, 12e6 * MICROSECOND
#: The shares of a jitter that are tried in turn, until the density is positive.
SHARES = (*0.25 ** np.arange(8), 0.0)


class Search(Struct):
    """The search's progress. The metric of its mode is the sampler's."""

    origin: Floats
    free: Floats  # 1 for the coordinates that may be jittered
    mode: Floats
    height: float
    starts: int
    agreeing: int
    work: float

    saved = ("origin", "free", "mode", "height", "starts", "agreeing", "work")

    def __init__(self, position: np.ndarray, free: np.ndarray | None = None) -> None:
        super().__init__(origin=position.copy(), mode=position.copy(), height=-np.inf)
        self.free = np.zeros(len(position)) if free is None else free

    @property
    def has_mode(self) -> bool:
        """Whether any climb has had a positive density."""
        return self.height > -np.inf

    @property
    def is_done(self) -> bool:
        """Whether no further start is worth its work."""
        most = len(REACHES) if self.free.any() else 2
        return self.starts >= most or self.agreeing >= ENOUGH or self.work > USUAL_WORK

    def try_next_start(self, sampler: Sampler) -> None:
        """Climb from one more start, and keep its mode if that is far better."""
        target, probe = sampler.target, Probe(sampler, sampler.plan.gradient)
        metric = Metric(sampler.metric.shared, sampler.metric.effects)
        start = self._next_start(sampler, probe)
        guess_metric(metric, start)
        climb = Climb(probe, metric, target.structure, start)
        # Long steps could leave the mode that the user's values point to, so they wait a start.
        is_given = not self.starts and not self.free[target.owned].all()
        size = max(1.0, sampler.count_costs(sampler.plan).gradient / SEARCH_WORK)
        (climb.polish if is_given else climb.run)(size * (MOST_WORK - self.work))
        self.starts, self.work = self.starts + 1, self.work + probe.work / size
        if climb.is_alive and climb.height > self.height + NEGLIGIBLE:
            self.mode[:], self.height, self.agreeing = climb.centre, climb.height, 0
            load(sampler.metric, save(metric))
        if self.has_mode and climb.height > self.height - NEGLIGIBLE:
            self.agreeing += 1

    def _next_start(self, sampler: Sampler, probe: Probe) -> np.ndarray:
        target, reach = sampler.target, REACHES[self.starts]
        origin = self.origin if reach or target.landmark is None else target.landmark
        origin = np.where(target.owned, origin, sampler.state.position)
        rng = sampler.runtime.generator()
        jitter = rng.uniform(-reach, reach, len(origin))
        if self.starts:  # Effects that move together can reach another mode of their population.
            jitter = rng.uniform(-reach, reach, len(target.names))[target.variable_of]
        for share in SHARES:
            start = origin + share * self.free * jitter
            if probe.density(start).sum() > -np.inf:
                break
        return start
