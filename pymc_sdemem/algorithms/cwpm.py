"""CWPM: the component-wise pseudo-marginal method (the paper's Algorithm 8).

The state is the parameters, the effects and each subject's noise. The extended target is

    pi(theta, eta, u)  ~  p(theta)  prod_m  p(eta_m | phi_eta) Z(y_m | eta_m, theta, u_m) p(u_m).

``Z`` is unbiased, so integrating out ``u`` leaves the posterior of ``theta`` and ``eta``. Given
``theta`` the product factors, so each subject is accepted on its own. ``Z`` does not involve
``phi_eta``, so that moves without a filter.

A filter that resamples makes ``Z`` rough in the parameters, and some models then need very many
particles. For those, warm-up may take ``Z`` from one particle, and leave ``u`` to the Gibbs step of
`particle_gibbs`, which keeps this same target.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from pymc_sdemem.algorithms.base import Sampler
from pymc_sdemem.algorithms.options import CORRELATIONS
from pymc_sdemem.algorithms.roles import distinct, with_whole
from pymc_sdemem.moves.blocks import (
    CARRYING,
    CENTRED,
    HYPER,
    NON_CENTRED,
    OWN,
    PLAIN,
    SHIFTING,
    WHOLE,
    Block,
)
from pymc_sdemem.moves.hamiltonian import HamiltonianMove, update_trajectories
from pymc_sdemem.moves.leapfrog import Trajectory
from pymc_sdemem.moves.paths import PathMove, renew_noise
from pymc_sdemem.moves.random import Stream
from pymc_sdemem.moves.shared import SharedMove, update_shared
from pymc_sdemem.moves.state import State
from pymc_sdemem.moves.subjects import SubjectMove, update_subjects
from pymc_sdemem.native.routines import address_of, call, routine
from pymc_sdemem.native.structs import Struct

#: The lengths of the trajectories on offer. In a normal posterior 1.57 gives an independent draw.
LENGTHS = {HYPER: (1.6,), OWN: (1.7,), SHIFTING: (0.6, 1.8), WHOLE: (2.2, 5.0)}


class CWPMMoves(Struct):
    """The moves of `cwpm_sweep`."""

    renew_noise: int  # the address of that routine, if the plan is conditional
    paths: PathMove
    subjects: SubjectMove
    shared: SharedMove
    trajectories: HamiltonianMove


@routine
def cwpm_sweep(moves: CWPMMoves, state: State, rng: Stream) -> None:
    """Make one iteration of Algorithm 8."""
    if moves.renew_noise:
        call(moves.renew_noise, (moves.paths, state, rng))
    update_subjects(moves.subjects, state, rng)  # eta_m and u_m, for each m
    update_shared(moves.shared, state, rng)  # sigma and phi_X; phi_eta too if eta is carried along
    update_trajectories(moves.trajectories, state, rng)  # any or all of those, by gradients


class CWPMSampler(Sampler):
    """A chain of CWPM. It allows `proposal`, `particles`, `sweeps` and any `correlation`."""

    name, sweep = "CWPM", cwpm_sweep

    @cached_property
    def blocks(self) -> list[Block]:
        """Blocks of all the shared coordinates."""
        return component_blocks(self, self.roles.shared)

    @cached_property
    def trajectories(self) -> list[Trajectory]:
        """Hamiltonian moves of all the coordinates."""
        return component_trajectories(self)

    @property
    def filter_kinds(self) -> tuple[bool, ...]:
        """Offer a conditional filter too, unless the options describe the estimate."""
        is_free = not self.options.particles and self.options.correlation == CORRELATIONS["auto"]
        return (False, True) if is_free else (False,)

    def make_moves(self) -> CWPMMoves:
        """Make the moves of `cwpm_sweep`."""
        moves = make_cwpm_moves(self)
        if self.plan.is_conditional:
            moves.renew_noise = address_of(renew_noise)
            moves.paths = self.make_path_move(self.plan, self.estimator)
        return moves


def component_blocks(sampler: Sampler, shared: np.ndarray) -> list[Block]:
    """List the moves on offer for some shared coordinates. Warm-up decides how often each runs."""
    reaches, family = sampler.target.structure.reaches_filter, sampler.target.structure.family
    parts, remote = sampler.roles.partition(shared)
    carrying = distinct(with_whole(parts)) if sampler.roles.effects.any() else []
    non_centred = distinct(part[~reaches[part] & (family[part] >= 0)] for part in parts)
    centred = distinct(part[reaches[part] & (family[part] >= 0)] for part in parts)
    plain = distinct(part[reaches[part]] for part in with_whole(parts))
    if not sampler.roles.has_metric:
        plain += distinct(part[~reaches[part]] for part in parts + remote)
    return [
        *(Block(part, CARRYING) for part in carrying),
        *(Block(part, NON_CENTRED) for part in non_centred),
        *(Block(part, CENTRED) for part in centred),
        *(Block(part, PLAIN) for part in plain),
    ]


def component_trajectories(sampler: Sampler, kinds: Iterable[int] = LENGTHS) -> list[Trajectory]:
    """List the Hamiltonian moves on offer, of those kinds that have something to move."""
    metric, hyper = sampler.metric, sampler.hyper_metric
    has_shared, has_effects = len(metric.shared) > 0, metric.effects.width > 0
    is_useful = {HYPER: len(hyper.shared), OWN: has_effects, WHOLE: has_shared}
    return [
        Trajectory(kind, hyper if kind == HYPER else metric, length)
        for kind in kinds
        if is_useful.get(kind, has_shared)
        for length in LENGTHS[kind]
    ]


def make_cwpm_moves(sampler: Sampler) -> CWPMMoves:
    """Make the moves of `cwpm_sweep`, for any sampler with `component_blocks`."""
    subjects, gradient = sampler.make_subject_move(), sampler.make_gradient(sampler.plan.gradient)
    trajectories = HamiltonianMove(
        sampler.target, sampler.trajectories, gradient, subjects, sampler.correlation
    )
    return CWPMMoves(
        subjects=subjects, shared=sampler.make_shared_move(), trajectories=trajectories
    )
