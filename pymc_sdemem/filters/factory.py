"""Putting a filter together: its kernels and its memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_sdemem.filters import advance, defence, gradient, guide, start
from pymc_sdemem.filters.filtering import run_share
from pymc_sdemem.filters.layout import ADAPTIVE, KALMAN, MEAN_PATH, PARTICLES, Filter, Noise, Tile
from pymc_sdemem.filters.problem import Problem, Settings
from pymc_sdemem.filters.sizes import (
    check_memory,
    choose_width,
    count_threads,
    count_tile_systems,
    is_defended,
    is_start_defended,
)
from pymc_sdemem.native.cache import processor
from pymc_sdemem.native.linker import link
from pymc_sdemem.native.matrices import is_large
from pymc_sdemem.native.routines import address_of
from pymc_sdemem.native.simd import Kernel
from pymc_sdemem.native.threads import ThreadPool
from pymc_sdemem.sde.dosing import regimen
from pymc_sdemem.sde.dynamics import Dynamics
from pymc_sdemem.sde.lanes import Lanes
from pymc_sdemem.sde.simulation import simulation_kernel

#: A tape has room for this many passes of each loop within a step, up to a limit in doubles. Most
#: of it is never touched.
TAPE_PASSES, LONGEST_TAPE = 256, 2**27
#: It has that room for so many pieces of each step, where doses are scheduled, and for its
#: square where the scheme adapts.
PIECES_ON_TAPE = 16

_LOADED: dict[Any, "Loaded"] = {}


class Loaded(NamedTuple):
    """A kernel's address, the length that it needs of `Lanes.scratch`, and its `Kernel.frames`."""

    address: int
    scratch: int
    frames: int


def load_kernel(build: Callable[..., Kernel], *arguments: Any) -> Loaded:
    """Load ``build(*arguments)``, which is built once in a process."""
    key = (build, *(getattr(each, "kernel_key", each) for each in arguments))
    if key not in _LOADED:
        kernel = build(*arguments)
        _LOADED[key] = Loaded(link(kernel), kernel.scratch, kernel.frames)
    return _LOADED[key]


def _round_up(count: Any, width: int) -> Any:
    return -(-count // width) * width


def make_noise(units: int) -> Noise:
    """Make noise that comes from keys alone."""
    nowhere = np.full(units, -1)
    return Noise(key=np.zeros(units), source=nowhere, target=nowhere.copy(), keep=np.ones(units))


def _has_normal_density(dynamics: Dynamics) -> bool:
    """Tell whether a step is normal with full rank, as backward sampling needs."""
    is_full = len(dynamics.noisy_states()) == dynamics.states == dynamics.step_noises
    return is_full and not (dynamics.shapes or dynamics.boundaries)


def _kernels(problem: Problem, settings: Settings) -> dict[str, Loaded]:
    """Load the kernels that a filter needs, by its fields."""
    dynamics, per_tile = problem.dynamics, count_tile_systems(problem, settings)
    narrow, wide = (
        choose_width(dynamics, per_tile),
        choose_width(dynamics, per_tile * settings.particles),
    )
    # A Kalman filter has many values alive at once, and spills them from narrow registers.
    narrow = narrow if "+avx512f" in processor()[1] else min(narrow, 8)
    is_guided, is_aimed = settings.proposal == "guided", settings.proposal != "euler"
    calls: dict[str, Any] = {}
    if dynamics.scheduled:
        calls["reach"] = regimen.reach_kernel, dynamics, 4
    if dynamics.start:
        calls["start_belief"] = start.belief_kernel, dynamics, narrow
    if settings.method == KALMAN:
        is_precise = settings.is_precise and dynamics.scheme == "exact" and dynamics.is_coupled
        calls["kalman"] = guide.kalman_kernel, dynamics, narrow, False, is_precise
        if settings.has_gradient:
            calls["kalman_gradient"] = gradient.kalman_gradient_kernel, dynamics, narrow, is_precise
        if settings.has_gradient and dynamics.start:
            calls["start_gradient"] = gradient.start_gradient_kernel, dynamics, narrow
        return {name: load_kernel(*call) for name, call in calls.items()}
    calls["fill_normals"] = advance.normals_kernel, min(wide, 8), dynamics.is_ragged
    if settings.method == ADAPTIVE:
        calls["advance"] = simulation_kernel, dynamics, min(wide, 8)
    else:
        options = (
            is_guided and settings.particles == 1,
            settings.paths,
            is_defended(problem, settings),
        )
        calls["advance"] = advance.advance_kernel, dynamics, wide, settings.proposal, *options
    if dynamics.start:
        options = is_aimed, settings.paths, is_start_defended(problem, settings)
        calls["begin"] = start.begin_kernel, dynamics, wide, *options
    if dynamics.start and is_aimed:
        calls["aim"] = start.aim_kernel, dynamics, narrow, is_guided
    if is_guided:
        calls["kalman"] = guide.kalman_kernel, dynamics, narrow, True, True
        calls["backward"] = guide.backward_kernel, dynamics, narrow, False
    if is_guided and settings.passes > 1:
        calls["retrace"] = guide.retrace_kernel, dynamics, narrow
        calls["backward_again"] = guide.backward_kernel, dynamics, narrow, True
    if settings.paths and settings.method == PARTICLES:
        if dynamics.has_plain_steps or _has_normal_density(dynamics):
            calls["coefficients"] = advance.coefficients_kernel, dynamics, 4
        calls["density"] = advance.density_kernel, dynamics, 4
    return {name: load_kernel(*call) for name, call in calls.items()}


def make_filter(problem: Problem, settings: Settings, pool: ThreadPool | None = None) -> Filter:
    """Build a filter. Set its `params` and `noise.key`, then pass it to `run_filter`."""
    settings = settings.for_model(problem.dynamics)
    check_memory(problem, settings)
    dynamics, subjects, records = problem.dynamics, len(problem.start) - 1, problem.start[-1]
    count, per_tile = settings.particles, count_tile_systems(problem, settings)
    threads = count_threads(problem, settings, pool.threads) if pool else 1
    normals, noisy, kernels = problem.normals, dynamics.noisy_states(), _kernels(problem, settings)
    defends = is_defended(problem, settings) or is_start_defended(problem, settings)
    is_guided, scratch = settings.proposal == "guided", max(x.scratch for x in kernels.values())
    filter = Filter(
        run_share=address_of(run_share),
        **{name: each.address for name, each in kernels.items()},
        tiles=[_make_tile(problem, settings, scratch) for _ in range(threads)],
        method=settings.method,
        particles=count,
        passes=settings.passes if is_guided else 0,
        noises=dynamics.step_noises,
        tile_systems=per_tile,
        threshold=settings.threshold,
        defends=defends,
        lookahead_share=defence.LOOKAHEAD_SHARE * (defends and is_guided),
        multinomial=settings.paths,
        sort_state=noisy[0] if noisy else 0,
        logged=[i for i, _ in dynamics.logged],
        backward_sampling=_has_normal_density(dynamics),
        start=problem.start,
        by_length=(by_length := np.argsort(-np.diff(problem.start), kind="stable")),
        order=by_length.copy(),
        systems=subjects * settings.replicates,
        params=np.zeros((settings.replicates, dynamics.params, subjects)),
        noise=make_noise(subjects),
        unit=np.arange(subjects),
        loglik=np.zeros((settings.replicates, subjects)),
        failed=np.zeros((settings.replicates, subjects)),
    )
    if pool:
        filter.pool, filter.own_address = pool, filter.address
    if settings.has_gradient:
        filter.slopes = np.zeros_like(filter.params)
        for tile in filter.tiles:
            _add_shadows(problem, tile, sum(each.frames for each in kernels.values()))
    if settings.paths:
        filter.path_noise = np.zeros((records, normals))
        filter.path_state = np.zeros((records, dynamics.states))
    if settings.stores_noise:
        filter.stored_normals = np.zeros((2, records, count, normals))
        filter.stored_uniforms = np.zeros((2, records, count))
        filter.stored_choices = np.zeros((2, records, count * defends))
    return filter


def keep_states(filter: Filter, problem: Problem) -> None:
    """Make a filter keep its particles, and draw a path of states by tracing their ancestors."""
    longest, states = int(np.diff(problem.start).max()), problem.dynamics.states
    for tile in filter.tiles:
        shape = longest, len(tile.log_weight)
        tile.past_state = np.zeros((longest, states, shape[1]))
        tile.past_log_weight, tile.past_parent = np.zeros(shape), np.zeros(shape, int)
    filter.draw_path, filter.backward_sampling = True, False
    filter.path_state = np.zeros((problem.start[-1], states))
    filter.path_noise = np.zeros((problem.start[-1], 0))


def share_noise(filter: Filter, problem: Problem, finer: Problem) -> None:
    """Make a filter follow the Brownian motion that one on a finer grid has for the same keys."""
    filter.finer_steps, counts = finer.steps, finer.steps * problem.dynamics.step_noises
    counts[problem.start[:-1]] = height = _round_up(finer.normals, 2)
    for tile in filter.tiles:
        tile.particles.normals = _aligned(height, tile.particles.normals.shape[1])
        tile.particles.normal_counts = np.r_[counts, 0.0]


def _aligned(*shape: int) -> np.ndarray:
    """Allocate zeros that start on a cache line."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][:size].reshape(shape)


def _add_shadows(problem: Problem, tile: Tile, frames: int) -> None:
    lanes, d = tile.systems, problem.dynamics.states
    for name, shadow in gradient.SHADOWS.items():
        setattr(lanes, shadow, _aligned(*getattr(lanes, name).shape))
    passes = TAPE_PASSES * problem.substeps * (d * d if is_large(d) else 1)
    passes *= PIECES_ON_TAPE if problem.dynamics.scheduled else 1
    passes *= PIECES_ON_TAPE**2 if problem.grid.scheme == "adaptive" else 1
    lanes.tape = _aligned(min(2 * passes * (frames + 1), LONGEST_TAPE))
    tile.past_belief = _aligned(int(np.diff(problem.start).max()), *lanes.belief.shape)


def _make_tile(problem: Problem, settings: Settings, scratch: int) -> Tile:
    dynamics, count, per_tile = (
        problem.dynamics,
        settings.particles,
        count_tile_systems(problem, settings),
    )
    d, longest = dynamics.states, int(np.diff(problem.start).max())
    belief, step_entries, record_entries = guide.entries(d, settings.passes > 1)
    narrow, wide = (_round_up(n, choose_width(dynamics, n)) for n in (per_tile, per_tile * count))
    guided, past = longest * (settings.proposal == "guided"), longest * settings.paths
    normals = _round_up(problem.normals, 2)
    counts = problem.steps * dynamics.step_noises
    counts[problem.start[:-1]] = normals
    latents = dynamics.start.latents if dynamics.start else 0
    shared = {
        "table": problem.table,
        "doses": problem.doses,
        "substeps": problem.substeps,
        "step_counts": np.r_[problem.steps, 1.0 + dynamics.extra_steps],
        "gradings": np.r_[problem.grid.grading, 1.0],
        "normal_counts": np.r_[counts, 0.0],
        "averages": settings.averages,
        "tolerance": problem.grid.tolerance,
        "longest_piece": problem.longest_piece,
        "weigh_path": settings.method != MEAN_PATH,
        "defensive_intervals": defence.defensive_intervals(count),
        "step_guide": _aligned(guided * problem.substeps, step_entries, narrow),
        "record_guide": _aligned(guided, record_entries, narrow),
        "predictions": _aligned(guided, belief, narrow),
        "start_guide": _aligned(start.entries(dynamics.start) if dynamics.start else 0, narrow),
        "scratch": _aligned(scratch),
    }

    def lanes(size: int, **extra: np.ndarray) -> Lanes:
        vectors = (
            "first_row",
            "length",
            "key",
            "choice",
            "pinned",
            "increment",
            "lookahead",
            "reach",
            "effort",
        )
        heights = {
            "params": dynamics.params,
            "state": d,
            "coefficients": advance.count_coefficients(dynamics),
        }
        arrays = {name: _aligned(height, size) for name, height in heights.items()}
        return Lanes(**shared, **{name: _aligned(size) for name in vectors}, **arrays, **extra)

    return Tile(
        systems=lanes(narrow, belief=_aligned(belief + d * latents, narrow)),
        particles=lanes(
            wide,
            system=np.minimum(np.arange(wide) // count, per_tile - 1),
            particle=np.arange(wide) % count,
            normals=_aligned(normals, wide),
            driving=_aligned(past, normals, wide),
        ),
        **{name: np.zeros(per_tile) for name in ("subject", "replicate", "total", "reference")},
        **{name: np.zeros(wide) for name in ("log_weight", "uniforms")},
        **{name: np.zeros(max(count, d)) for name in ("weight", "order", "parent", "spare")},
        matrix=np.zeros((d, d + 1)),
        past_state=np.zeros((past, d, wide)),
        past_log_weight=np.zeros((past, wide)),
        past_parent=np.zeros((past, wide)),
    )
