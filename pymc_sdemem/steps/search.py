"""The first part of warm-up: finding the posterior, and the scale of each shared coordinate.

Each coordinate keeps its direction while that pays, doubling its step, and otherwise turns round
with a shorter one. So it crosses a hundred standard deviations, or shrinks its step a thousandfold,
in a few rounds.
"""

from dataclasses import dataclass

import numpy as np

from pymc_sdemem.moves.density import evaluate_prior, total_logp
from pymc_sdemem.moves.draws import uniform
from pymc_sdemem.moves.shared import weigh_proposal
from pymc_sdemem.moves.standard import acceptance_probability
from pymc_sdemem.moves.state import CARRYING, PLAIN, SHARED_MOVES, copy_state
from pymc_sdemem.moves.subjects import move_subjects
from pymc_sdemem.steps.fits import can_fit
from pymc_sdemem.steps.groups import entries, place_anchor, spreads
from pymc_sdemem.steps.sampler import Sampler

LEAST_ROUNDS, MOST_ROUNDS = 12, 150
#: The search ends when this many rounds have gained no more than chance would.
QUIET_ROUNDS = 4


@dataclass
class Search:
    """The progress of the search."""

    steps: np.ndarray  # (shared coordinate, PLAIN or CARRYING), signed
    gains: np.ndarray  # of log density, in the last rounds
    rounds: int = 0

    @classmethod
    def begin(cls, sampler: Sampler) -> "Search":
        """Start from the current position."""
        position = sampler.chain.current.position
        scale = np.maximum(1.0, np.abs(position))
        place_anchor(sampler.effects, position, 0.3 * np.sqrt(scale))
        return cls(np.tile(0.1 * scale[sampler.roles.shared, None], 2), np.zeros(QUIET_ROUNDS))

    @property
    def is_done(self) -> bool:
        """Whether the log density has stopped rising."""
        is_quiet = self.gains.sum() < 2 + len(self.steps)
        return self.rounds >= MOST_ROUNDS or (self.rounds >= LEAST_ROUNDS and is_quiet)

    def run_round(self, sampler: Sampler) -> None:
        """Move the subjects, and then each shared coordinate."""
        chain, laplace, gain = sampler.chain, sampler.chain.effects, 0.0
        if iterations := laplace.iterations:
            laplace.iterations = 6 if self.rounds == 0 else 2
            sampler.refit_anchor(laplace)
            laplace.iterations = iterations
        else:
            sampler.effects.anchor.centre[:] = chain.current.position[sampler.effects.index]
            chain.current.is_fitted = False
        move_subjects(chain)
        move_subjects(chain)
        for kind in (CARRYING, PLAIN) if iterations else (PLAIN,):
            for slot, coordinate in enumerate(np.flatnonzero(sampler.roles.shared).tolist()):
                gain += self._follow(sampler, self.steps[slot], coordinate, kind)
        self.gains[self.rounds % QUIET_ROUNDS] = gain
        self.rounds += 1

    def _follow(self, sampler: Sampler, steps: np.ndarray, coordinate: int, kind: int) -> float:
        chain, gain = sampler.chain, 0.0
        for _ in range(6):
            copy_state(chain.proposed, chain.current)
            chain.proposed.position[coordinate] += steps[kind]
            if kind == PLAIN and not sampler.target.structure.reaches_filter[coordinate]:
                evaluate_prior(chain.prior, chain.proposed)
                chain.proposed.is_fitted = False
                rise = total_logp(chain.proposed) - total_logp(chain.current)
            else:
                rise = weigh_proposal(chain, kind, 0.0)
            if uniform(chain) >= acceptance_probability(chain, SHARED_MOVES, rise):
                steps[kind] *= -0.3 if rise < -30 else -0.7
                break
            copy_state(chain.current, chain.proposed)
            gain += rise
            steps[kind] *= 2.0 if rise > 2 else 1.4
            if rise < 2:
                break
        return gain

    def finish(self, sampler: Sampler) -> None:
        """Give every group of coordinates the scales that the search has found."""
        position, effects = sampler.chain.current.position, sampler.effects
        spread, centre, used = np.ones(len(position)), position.copy(), entries(effects)
        spread[sampler.roles.shared] = np.abs(self.steps[:, : 1 + can_fit(effects)]).max(1)
        spread[effects.index[used]] = spreads(effects)[used]
        centre[effects.index[used]] = effects.anchor.centre[used]
        for group in sampler.groups.values():
            place_anchor(group, centre, spread)
