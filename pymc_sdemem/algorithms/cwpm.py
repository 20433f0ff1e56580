"""CWPM: the component-wise pseudo-marginal method (the paper's Algorithm 8).

The state is the parameters, the effects and each subject's noise. The extended target is

    pi(theta, eta, u)  ~  p(theta)  prod_m  p(eta_m | phi_eta) Z(y_m | eta_m, theta, u_m) p(u_m).

``Z`` is unbiased, so integrating out ``u`` leaves the posterior of ``theta`` and ``eta``. Given
``theta`` the product factors, so each subject is accepted on its own. ``Z`` does not involve
``phi_eta``, so that moves without a filter.
"""

from functools import cached_property

import numpy as np

from pymc_sdemem.algorithms.base import Sampler
from pymc_sdemem.algorithms.roles import distinct, with_whole
from pymc_sdemem.moves.blocks import CARRYING, LANGEVIN, NON_CENTRED, PLAIN, Block
from pymc_sdemem.moves.langevin import LANGEVIN_SIZES, LangevinMove, update_hyperparameters
from pymc_sdemem.moves.random import Stream
from pymc_sdemem.moves.shared import SharedMove, update_shared
from pymc_sdemem.moves.state import State
from pymc_sdemem.moves.subjects import SubjectMove, update_subjects
from pymc_sdemem.native.routines import routine
from pymc_sdemem.native.structs import Struct


class CWPMMoves(Struct):
    """The moves of `cwpm_sweep`."""

    subjects: SubjectMove
    shared: SharedMove
    hyperparameters: LangevinMove


@routine
def cwpm_sweep(moves: CWPMMoves, state: State, rng: Stream) -> None:
    """Make one iteration of Algorithm 8."""
    update_subjects(moves.subjects, state, rng)  # eta_m and u_m, for each m
    update_shared(moves.shared, state, rng)  # sigma and phi_X; phi_eta too if eta is carried along
    update_hyperparameters(moves.hyperparameters, state, rng)  # phi_eta given eta


class CWPMSampler(Sampler):
    """A chain of CWPM. It allows `proposal`, `particles`, `sweeps` and any `correlation`."""

    name, sweep = "CWPM", cwpm_sweep

    @cached_property
    def blocks(self) -> list[Block]:
        """Blocks of all the shared coordinates."""
        return component_blocks(self, self.roles.shared)

    def make_moves(self) -> CWPMMoves:
        """Make the moves of `cwpm_sweep`."""
        return make_cwpm_moves(self)


def component_blocks(sampler: Sampler, shared: np.ndarray) -> list[Block]:
    """List the moves on offer for some shared coordinates. Warm-up decides how often each runs."""
    reaches, family = sampler.target.structure.reaches_filter, sampler.target.structure.family
    parts, remote = sampler.roles.partition(shared)
    carrying = distinct(with_whole(parts)) if sampler.roles.effects.any() else []
    non_centred = distinct(part[~reaches[part] & (family[part] >= 0)] for part in parts)
    plain = distinct(part[reaches[part]] for part in with_whole(parts))
    hyperparameters = distinct(part[~reaches[part]] for part in parts + remote)
    return [
        *(Block(part, CARRYING) for part in carrying),
        *(Block(part, NON_CENTRED) for part in non_centred),
        *(Block(part, PLAIN) for part in plain),
        *(Block(part, LANGEVIN, LANGEVIN_SIZES) for part in hyperparameters),
    ]


def make_cwpm_moves(sampler: Sampler) -> CWPMMoves:
    """Make the moves of `cwpm_sweep`, for any sampler with `component_blocks`."""
    langevin_blocks = [block for block in sampler.blocks if block.kind == LANGEVIN]
    return CWPMMoves(
        subjects=sampler.make_subject_move(),
        shared=sampler.make_shared_move(),
        hyperparameters=LangevinMove(sampler.estimator, langevin_blocks, sampler.state),
    )
