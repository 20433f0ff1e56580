"""One sweep of each sampler."""

from pymc_sdemem.moves.draws import uniform
from pymc_sdemem.moves.langevin import move_hyperparameters
from pymc_sdemem.moves.paths import (
    draw_path,
    redraw_particles,
    redraw_path,
    slice_observation_parameters,
)
from pymc_sdemem.moves.shared import move_shared
from pymc_sdemem.moves.standard import note_moments
from pymc_sdemem.moves.state import LANGEVIN, Chain
from pymc_sdemem.moves.subjects import leap_subjects, move_subjects
from pymc_sdemem.native.routines import call, routine


@routine
def marginal_sweep(chain: Chain) -> None:
    """CWPM (the paper's Algorithm 8).

    With the effects integrated out of `Chain.estimate` it is IAPM (Algorithm 6), and with one
    joint block it is PMMH.
    """
    if chain.moves_subjects:
        move_subjects(chain)
        if uniform(chain) < chain.leap_rate:
            leap_subjects(chain)
    for i in range(len(chain.blocks)):
        block = chain.blocks[i]
        for _ in range(int(block.rate + uniform(chain))):
            if block.kind == LANGEVIN:
                move_hyperparameters(chain, block.group)
            else:
                move_shared(chain, block)


@routine
def mixed_sweep(chain: Chain) -> None:
    """MPM (Algorithm 9), in the order that is exact.

    The path must come from the particle system as it is now, and the system must be redrawn
    around it once the observation parameters have changed.
    """
    draw_path(chain)
    slice_observation_parameters(chain)
    redraw_particles(chain)
    marginal_sweep(chain)


@routine
def gibbs_sweep(chain: Chain) -> None:
    """Particle Gibbs (Algorithm 5). The one particle of `Chain.bank` holds the innovations."""
    draw_path(chain)
    redraw_path(chain)
    slice_observation_parameters(chain)
    redraw_particles(chain)
    marginal_sweep(chain)


@routine
def run_sweeps(chain: Chain, count: int, learns: bool) -> None:
    """Run sweeps, adding each one's result to the moments if warm-up `learns` from them."""
    for _ in range(count):
        call(chain.sweep, (chain,))
        for i in range(len(chain.learning) if learns else 0):
            note_moments(chain, chain.learning[i])
