"""MPM: the mixed particle method (the paper's Algorithm 9).

The extended target is CWPM's, with the choice ``k_m`` of one path from each particle system:

    pi(theta, eta, u, k)  ~  p(theta)  prod_m  p(eta_m | phi_eta) Z(y_m | eta_m, theta, u_m) p(u_m)
                                               B(k_m | u_m, eta_m, theta),

where ``B`` is the law of backward sampling. Summing over ``k`` leaves CWPM's target. Integrating
out every particle but the chosen paths ``x`` leaves the posterior of ``theta``, ``eta`` and ``x``,
in which ``sigma`` meets only its prior and the observation density.

A move on either marginal is valid only if what was integrated out is drawn again before its next
use. So the path must come from the particle system as it is now, and the system must be redrawn
around it once ``sigma`` has changed. The order printed in the paper does neither, and is not exact.
"""

from functools import cached_property

import numpy as np

from pymc_sdemem.algorithms.base import Plan, Sampler
from pymc_sdemem.algorithms.cwpm import (
    CWPMMoves,
    component_blocks,
    component_trajectories,
    cwpm_sweep,
    make_cwpm_moves,
)
from pymc_sdemem.algorithms.options import CORRELATIONS
from pymc_sdemem.algorithms.work import Costs
from pymc_sdemem.filters.problem import Settings
from pymc_sdemem.moves.blocks import HYPER, OWN, Block
from pymc_sdemem.moves.estimator import Estimator
from pymc_sdemem.moves.groups import Group
from pymc_sdemem.moves.leapfrog import Trajectory
from pymc_sdemem.moves.observation import ObservationMove, update_observation_parameters
from pymc_sdemem.moves.paths import draw_path, redraw_particles
from pymc_sdemem.moves.random import Stream
from pymc_sdemem.moves.state import State
from pymc_sdemem.native.routines import routine
from pymc_sdemem.native.structs import Struct


class MPMMoves(Struct):
    """The moves of `mpm_sweep`."""

    estimator: Estimator
    observation: ObservationMove
    marginal: CWPMMoves


@routine
def mpm_sweep(moves: MPMMoves, state: State, rng: Stream) -> None:
    """Make one iteration of Algorithm 9, in the order that is exact."""
    draw_path(moves.estimator, state, rng)  # x given u
    update_observation_parameters(moves.observation, state, rng)  # sigma given x
    redraw_particles(moves.estimator, state, rng)  # u given x
    cwpm_sweep(moves.marginal, state, rng)  # eta, phi_X and phi_eta, with k summed out


class MPMSampler(Sampler):
    """A chain of MPM. It allows CWPM's options."""

    name, sweep = "MPM", mpm_sweep

    @cached_property
    def blocks(self) -> list[Block]:
        """CWPM's blocks. A path pins a small sigma, so by default sigma is in them too."""
        roles, is_default = self.roles, self.options.correlation == CORRELATIONS["auto"]
        shared = roles.shared if is_default else roles.shared & ~roles.observation
        return component_blocks(self, shared)

    @cached_property
    def trajectories(self) -> list[Trajectory]:
        """CWPM's trajectories, or those that leave sigma alone if it is not in the blocks."""
        if self.options.correlation == CORRELATIONS["auto"]:
            return component_trajectories(self)
        return component_trajectories(self, (HYPER, OWN))

    @cached_property
    def observation(self) -> Group:
        """The coordinates that are updated given the paths."""
        return Group([np.flatnonzero(self.roles.observation)])

    def other_groups(self) -> dict[str, Group]:
        """Add `observation`."""
        return super().other_groups() | {"observation": self.observation}

    def filter_settings(self, plan: Plan) -> Settings:
        """Store the noise, since no key would give a system that was drawn around a path."""
        return plan.settings(paths=True, stores_noise=True)

    def make_moves(self) -> MPMMoves:
        """Make the moves of `mpm_sweep`."""
        return MPMMoves(
            estimator=self.estimator,
            observation=ObservationMove(self.estimator, self.observation, self.state),
            marginal=make_cwpm_moves(self),
        )

    def fixed_work(self, plan: Plan, costs: Costs) -> float:
        """Add the three moves that pass through the path."""
        return super().fixed_work(plan, costs) + 3 * costs.filters
