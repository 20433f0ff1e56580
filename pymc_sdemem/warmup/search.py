"""The first part of warm-up: finding the posterior, and the scale of each shared coordinate.

Each coordinate keeps its direction while that pays, doubling its step, and otherwise turns round
with a shorter one. So it crosses a hundred standard deviations, or shrinks its step a thousandfold,
in a few rounds.

Whatever algorithm is to follow, the search runs on a *pilot*: a chain of CWPM with default noise.
"""

from typing import Any

import numpy as np

from pymc_sdemem.algorithms.base import Sampler
from pymc_sdemem.algorithms.cwpm import CWPMSampler
from pymc_sdemem.algorithms.options import CORRELATIONS, Options
from pymc_sdemem.model.target import Target
from pymc_sdemem.moves.blocks import CARRYING, PLAIN
from pymc_sdemem.moves.laplace import can_fit
from pymc_sdemem.moves.noise import estimate_afresh
from pymc_sdemem.moves.prior import evaluate_prior
from pymc_sdemem.moves.random import uniform
from pymc_sdemem.moves.saving import load, save
from pymc_sdemem.moves.shared import weigh_proposal
from pymc_sdemem.moves.state import State, copy_state, total_logp
from pymc_sdemem.moves.subjects import step_subjects
from pymc_sdemem.moves.tallies import acceptance_probability
from pymc_sdemem.warmup.covariances import anchor_at_fit, place_anchor

LEAST_ROUNDS, MOST_ROUNDS = 12, 150
#: The search ends when this many rounds have gained no more than chance would.
QUIET_ROUNDS = 4


def negligible_drop(target: Target) -> float:
    """Return a loss of log density beyond which a position is nowhere near the posterior."""
    return 30.0 + 2.0 * target.owned.sum()


class Search:
    """The search on behalf of a sampler, and its progress. `searcher` may be a subclass."""

    def __init__(self, sampler: Sampler, searcher: type = CWPMSampler) -> None:
        given = sampler.options
        options = Options(CORRELATIONS["auto"], given.proposal, given.particles, given.sweeps)
        self.pilot: CWPMSampler = searcher(sampler.target, options, sampler.runtime)
        self.steps = np.zeros((sampler.roles.shared.sum(), 2))  # for PLAIN and CARRYING, signed
        self.gains = np.zeros(QUIET_ROUNDS)  # of log density, in the last rounds
        self.rounds = 0
        self.unjittered = np.zeros(0)  # the start that it may yet fall back on, if any

    def begin(self) -> None:
        """Guess the scales at the pilot's position."""
        position = self.pilot.state.position
        scale = np.maximum(1.0, np.abs(position))
        place_anchor(self.pilot.effects, position, 0.3 * np.sqrt(scale))
        self.steps[:] = 0.1 * scale[self.pilot.roles.shared, None]

    @property
    def is_done(self) -> bool:
        """Whether the log density has stopped rising."""
        is_quiet = float(self.gains.sum()) < 2 + len(self.steps)
        return self.rounds >= MOST_ROUNDS or (self.rounds >= LEAST_ROUNDS and is_quiet)

    def catch_up(self, landmark: np.ndarray | None) -> bool:
        """Go to where another search ended if this one is still far below that, and tell if so.

        A grid may have false peaks away from the posterior. A chain that has found a mode of
        similar height stays there.
        """
        pilot, target = self.pilot, self.pilot.target
        if landmark is None:
            return False
        there = pilot.state.blank()
        copy_state(there, pilot.state)
        there.position[target.owned], there.is_fitted = landmark[target.owned], False
        estimate_afresh(pilot.estimator, there, pilot.runtime.rng)
        if (gain := total_logp(there) - total_logp(pilot.state)) > negligible_drop(target):
            copy_state(pilot.state, there)
            self.begin()
            self.gains[(self.rounds - 1) % QUIET_ROUNDS] = gain
            return True
        return False

    def run_round(self) -> None:
        """Move the subjects, and then each shared coordinate."""
        pilot, gain = self.pilot, 0.0
        state, proposed, laplace = pilot.state, pilot.state.blank(), pilot.laplace
        if iterations := laplace.iterations:
            laplace.iterations = 6 if self.rounds == 0 else 2
            anchor_at_fit(laplace, state)
            laplace.iterations = iterations
        else:
            pilot.effects.anchor.centre[:] = state.position[pilot.effects.index]
            state.is_fitted = False
        for _ in range(2):
            step_subjects(pilot.moves.subjects, state, pilot.runtime.rng)
        for kind in (CARRYING, PLAIN) if iterations else (PLAIN,):
            for steps, at in zip(self.steps, np.flatnonzero(pilot.roles.shared), strict=True):
                gain += self._follow(proposed, steps, int(at), kind)
        self.gains[self.rounds % QUIET_ROUNDS] = gain
        self.rounds += 1

    def _follow(self, proposed: State, steps: np.ndarray, coordinate: int, kind: int) -> float:
        pilot, gain = self.pilot, 0.0
        state, rng = pilot.state, pilot.runtime.rng
        for _ in range(6):
            copy_state(proposed, state)
            proposed.position[coordinate] += steps[kind]
            if kind == PLAIN and not pilot.target.structure.reaches_filter[coordinate]:
                evaluate_prior(pilot.estimator.prior, proposed)
                proposed.is_fitted = False
                rise = total_logp(proposed) - total_logp(state)
            else:
                rise = weigh_proposal(pilot.moves.shared, state, proposed, kind, 0.0, rng)
            if uniform(rng) >= acceptance_probability(rise, pilot.runtime.tallies.shared):
                steps[kind] *= -0.3 if rise < -30 else -0.7
                break
            copy_state(state, proposed)
            gain += rise
            steps[kind] *= 2.0 if rise > 2 else 1.4
            if rise < 2:
                break
        return gain

    def hand_over(self, sampler: Sampler) -> None:
        """Give a sampler the pilot's position, and each of its groups the scales found."""
        position, effects = self.pilot.state.position, self.pilot.effects
        spread, centre, used = np.ones(len(position)), position.copy(), effects.entries
        spread[sampler.roles.shared] = np.abs(self.steps[:, : 1 + can_fit(effects)]).max(1)
        spread[effects.index[used]] = effects.spreads[used]
        centre[effects.index[used]] = effects.anchor.centre[used]
        for group in sampler.groups():
            place_anchor(group, centre, spread)
        sampler.state.position[:] = position

    def _arrays(self) -> dict[str, Any]:
        return {"steps": self.steps, "gains": self.gains, "effects": self.pilot.effects}

    def save(self) -> dict[str, Any]:
        """Describe the progress."""
        return {
            "rounds": self.rounds,
            "unjittered": self.unjittered,
            "arrays": save(self._arrays()),
        }

    def load(self, saved: dict[str, Any]) -> None:
        """Undo `save`."""
        self.rounds, self.unjittered = saved["rounds"], np.array(saved["unjittered"])
        load(self._arrays(), saved["arrays"])
