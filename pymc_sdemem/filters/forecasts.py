"""Particles for the state at each record, given only the records before it.

A filter that aims at each observation keeps its particles. A second one, which is blind to the
data, then moves them over the next interval by the model's own dynamics.
"""

import math

import numpy as np

from pymc_sdemem.filters.factory import keep_states, make_filter
from pymc_sdemem.filters.filtering import run_filter
from pymc_sdemem.filters.layout import Filter, Tile
from pymc_sdemem.filters.problem import Problem, Settings
from pymc_sdemem.filters.sizes import MAX_BYTES
from pymc_sdemem.filters.tiles import draw_normals, load_tile
from pymc_sdemem.native.random import new_keys
from pymc_sdemem.native.routines import call, routine


@routine
def _step_ahead(blind: Filter, filtered: Tile) -> None:
    """Leave in the blind filter's past the forecasts for the one system that was filtered."""
    tile, count = blind.tiles[0], blind.particles
    lanes = tile.particles
    load_tile(blind, tile, 0)
    for record in range(lanes.length[0]):
        log_weight = tile.past_log_weight[record]
        if record or blind.begin:
            draw_normals(blind, tile, record, 1)
        if blind.begin and not record:
            call(blind.begin, (lanes, record, count))
        for lane in range(count):
            if not record:
                log_weight[lane] = lanes.increment[lane] if blind.begin else 0.0
                continue
            parent = filtered.past_parent[record - 1, lane]
            log_weight[lane] = filtered.past_log_weight[record - 1, lane] if parent < 0 else 0.0
            for i in range(lanes.state.shape[0]):
                source = lane if parent < 0 else parent
                lanes.state[i, lane] = filtered.past_state[record - 1, i, source]
        call(blind.advance, (lanes, record, count))
        for lane in range(count):
            if math.isnan(lanes.increment[lane]):
                log_weight[lane] = -math.inf
            for i in range(lanes.state.shape[0]):
                tile.past_state[record, i, lane] = lanes.state[i, lane]


class Forecaster:
    """Forecasts one subject at a time. The proposal must not look beyond the next record."""

    def __init__(self, problem: Problem, proposal: str, particles: int) -> None:
        longest, states = int(np.diff(problem.start).max()), problem.dynamics.states
        if (size := 16 * longest * (states + 2) * particles) > MAX_BYTES:
            raise ValueError(
                f"Keeping {particles:,} particles at each of {longest:,} records needs "
                f"{size / 2**30:.1f} GiB, above the limit of {MAX_BYTES / 2**30:g} GiB. Use fewer "
                "`particles`."
            )
        self._dynamics = problem.dynamics
        self._aimed, self._blind = (
            make_filter(problem, Settings(name, particles, threshold=1.0))
            for name in (proposal, "euler")
        )
        for filter in self._aimed, self._blind:
            filter.systems = 1
            keep_states(filter, problem)

    def restart(self, params: np.ndarray, rng: np.random.Generator) -> None:
        """Take parameters by (parameter, subject), and new noise."""
        for filter in self._aimed, self._blind:
            filter.params[:], filter.noise.key[:] = params, new_keys(rng, params.shape[-1])

    def forecast(self, subject: int) -> tuple[np.ndarray, np.ndarray]:
        """Return states by record, particle and component, and their log weights.

        The weights are overwritten by the next call.
        """
        aimed, blind = self._aimed, self._blind
        aimed.order[0] = blind.order[0] = subject
        run_filter(aimed)
        _step_ahead(blind, aimed.tiles[0])
        tile, length = blind.tiles[0], aimed.start[subject + 1] - aimed.start[subject]
        states = tile.past_state[:length, :, : blind.particles].transpose(0, 2, 1)
        states = self._dynamics.natural(states, blind.params[0, :, subject])
        return states, tile.past_log_weight[:length, : blind.particles]
