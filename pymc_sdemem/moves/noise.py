"""Proposing the filters' noise.

Each proposal is reversible with respect to the noise's own distribution, so it adds nothing to an
acceptance ratio.
"""

from pymc_sdemem.moves.draws import new_key, uniform
from pymc_sdemem.moves.state import EVERY_UNIT, ONE_UNIT, Chain, State
from pymc_sdemem.native.routines import helper, routine


@helper
def _draw_effect_uniforms(chain: Chain, state: State, unit: int) -> None:
    """Draw IAPM's uniforms: independent ones, or a randomly shifted lattice."""
    uniforms, lattice = state.uniforms, chain.importance.lattice
    for effect in range(uniforms.shape[2]):
        shift = uniform(chain)
        for draw in range(uniforms.shape[1]):
            shifted = (lattice[draw, effect] + shift) % 1.0 if lattice.size else uniform(chain)
            uniforms[unit, draw, effect] = shifted


@routine
def propose_noise(chain: Chain, state: State, scope: int, keep: float) -> None:
    """Change the noise of the units in `scope`, and point the filters at the state's noise.

    New stored noise goes to the side that is not in use, so a rejection has nothing to undo.
    """
    noise, units = chain.noise, len(state.key)
    one = int(uniform(chain) * units) if scope == ONE_UNIT else -1
    for unit in range(units):
        noise.source[unit], noise.target[unit], noise.keep[unit] = state.side[unit], -1, 1.0
        if scope == EVERY_UNIT or unit == one:
            state.key[unit], state.side[unit] = new_key(chain), 1 - state.side[unit]
            noise.target[unit], noise.keep[unit] = state.side[unit], keep
            if keep == 0.0:
                noise.source[unit] = -1
            if state.uniforms.size:
                _draw_effect_uniforms(chain, state, unit)
        noise.key[unit] = state.key[unit]
