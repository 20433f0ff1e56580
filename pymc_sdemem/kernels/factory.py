"""Putting a filter together: its kernels, its memory, and the count of its work."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_sdemem.kernels import advance, defence, gradient, guide, regimen, start
from pymc_sdemem.kernels.adaptive import simulation_kernel
from pymc_sdemem.kernels.dynamics import Dynamics
from pymc_sdemem.kernels.filtering import run_share
from pymc_sdemem.kernels.grid import Grid
from pymc_sdemem.kernels.layout import (
    ADAPTIVE,
    KALMAN,
    MEAN_PATH,
    PARTICLES,
    Columns,
    Filter,
    Lanes,
    Noise,
    Tile,
)
from pymc_sdemem.kernels.matrices import is_large
from pymc_sdemem.native.cache import processor
from pymc_sdemem.native.linker import link
from pymc_sdemem.native.routines import address_of
from pymc_sdemem.native.simd import Kernel
from pymc_sdemem.native.threads import ThreadPool

MAX_PARTICLES = 1_000_000
MAX_SUBSTEPS = 100_000
#: The most components of a state.
MAX_STATES = 40
#: The most that one filter may hold in stored noise, and the most in working memory.
MAX_BYTES = 2 * 2**30
#: Resample when the effective share of the particles falls below this.
THRESHOLD = 0.6
#: A tile has at most so many lanes, and reads the records of so many subjects: a processor cannot
#: fetch ahead in more places at once.
TILE_LANES, TILE_SUBJECTS = 128, 16
#: The Kalman filter's work with its gradient, over that without.
GRADIENT_COST = 4.0
#: A tape has room for this many passes of each loop within a step, up to a limit in doubles. Most
#: of it is never touched.
TAPE_PASSES, LONGEST_TAPE = 256, 2**27
#: It has that room for so many pieces of each step, where doses are scheduled.
PIECES_ON_TAPE = 16
#: An SDE that involves time is looked at this often over the longest subject's records.
MOMENTS = 1000
#: Roughly what `count_work` counts in a microsecond, on a recent core.
MICROSECOND = 45_000
#: A thread pays only for this much work in a run.
WORK_PER_THREAD = 100 * MICROSECOND

_LOADED: dict[Any, "Loaded"] = {}


class Loaded(NamedTuple):
    """A kernel's address, the length that it needs of `Lanes.scratch`, and its `Kernel.frames`."""

    address: int
    scratch: int
    frames: int


class Problem(NamedTuple):
    """A model, its data and its steps. Change the last by `on`."""

    dynamics: Dynamics
    table: np.ndarray
    start: np.ndarray
    grid: Grid
    doses: np.ndarray = np.zeros((1, 0))

    def on(self, grid: Grid) -> "Problem":
        """Return the problem on a grid."""
        dynamics = self.dynamics
        if (dynamics.scheme, dynamics.is_ragged) != (grid.scheme, grid.is_ragged):
            dynamics = replace(dynamics, scheme=grid.scheme, is_ragged=grid.is_ragged)
        return self._replace(dynamics=dynamics, grid=grid)

    @property
    def steps(self) -> np.ndarray:
        """The steps up to each record, with those that switches in the SDE add."""
        return self.grid.steps + self.dynamics.extra_steps

    @property
    def resolution(self) -> float:
        """The shortest event in time that is sure to be noticed, unless it is a plain switch."""
        span = np.add.reduceat(
            self.table[:-1, Columns.of(self.dynamics).gap], self.start[:-1]
        ).max()
        return float(span) / MOMENTS if self.dynamics.varies_in_time and span else np.inf

    @property
    def substeps(self) -> int:
        """The most steps in an interval."""
        return int(self.steps.max())

    @property
    def normals(self) -> int:
        """The most standard normals that drive a particle to a record."""
        latents = self.dynamics.start.latents if self.dynamics.start else 0
        return max(self.substeps * self.dynamics.step_noises, latents)


class Settings(NamedTuple):
    """How to filter. `replicates` sets of parameters are run at once.

    A Kalman filter may need every digit, or its gradient. A guide makes so many `passes`.
    """

    proposal: str = "euler"
    particles: int = 1
    replicates: int = 1
    method: int = PARTICLES
    paths: bool = False
    stores_noise: bool = False
    threshold: float = THRESHOLD
    is_precise: bool = False
    has_gradient: bool = False
    passes: int = 1
    may_defend: bool = True


def load_kernel(build: Callable[..., Kernel], *arguments: Any) -> Loaded:
    """Load ``build(*arguments)``, which is built once in a process."""
    key = (build, *(getattr(each, "kernel_key", each) for each in arguments))
    if key not in _LOADED:
        kernel = build(*arguments)
        _LOADED[key] = Loaded(link(kernel), kernel.scratch, kernel.frames)
    return _LOADED[key]


def _width(dynamics: Dynamics, lanes: int) -> int:
    """Choose the lanes per instruction.

    Wide vectors hide a step's latency. Large states and matrix exponentials do so themselves, and
    would only run out of registers.
    """
    has_exponential = dynamics.scheme != "euler" and dynamics.is_coupled
    if lanes <= 4 or has_exponential or dynamics.scheduled or is_large(dynamics.states):
        return 4
    return 8 if lanes <= 8 else 16


def _round_up(count: Any, width: int) -> Any:
    return -(-count // width) * width


def _tile_systems(problem: Problem, settings: Settings) -> int:
    systems = (len(problem.start) - 1) * settings.replicates
    keeps_steps = settings.proposal == "guided" or settings.paths
    most = TILE_SUBJECTS * (1 if keeps_steps else settings.replicates)
    return max(1, min(systems, TILE_LANES // settings.particles, most))


def _defends(problem: Problem, settings: Settings) -> bool:
    is_needed = defence.needs_defence(problem.dynamics, settings.proposal, settings.particles)
    return is_needed and settings.may_defend and settings.method == PARTICLES


def _defends_start(problem: Problem, settings: Settings) -> bool:
    is_needed = defence.start_needs_defence(problem.dynamics, settings.proposal)
    return is_needed and settings.may_defend and settings.method == PARTICLES


def count_work(problem: Problem, settings: Settings) -> float:
    """Count the work of one run, in additions per lane."""
    dynamics, per_tile = problem.dynamics, _tile_systems(problem, settings)
    d, k, sde = dynamics.states, dynamics.step_noises, dynamics.sde.cost()
    if dynamics.scheme != "euler":
        links = int(dynamics.influence.sum())
        sde *= 1 if dynamics.scheme == "exact" else 3 + 2 * dynamics.noises
        sde += 30 * links * d if dynamics.is_coupled else 100 * d
    steps = float(np.delete(problem.steps, problem.start[:-1]).sum())
    if dynamics.scheduled:
        sde += 200 + 5 * d**3
        steps += len(problem.doses) - 1
    if dynamics.steady_states:
        is_steady = problem.table[:-1, Columns.of(dynamics).steady] > 0
        steps += problem.steps[is_steady].sum() * (2 if dynamics.has_linear_sde else 10)
    steps = max(1.0, steps / max(1, problem.start[-1] - len(problem.start) + 1))
    lengths = np.repeat(np.sort(np.diff(problem.start))[::-1], settings.replicates)

    def lane_records(copies: int) -> float:
        width = _width(dynamics, per_tile * copies)
        blocks = lengths[:: max(1, width // copies)]
        return float(blocks.sum()) * max(width + 4, copies * 1.25)

    twist, bridge = 15 * k + d * k * (d + k), dynamics.gaussian.cost() + 8 * d + 2 * d**3
    extra = {"euler": 0, "mdb": bridge, "residual": bridge + 2 * sde, "guided": d * d}
    step = sde + 10 + (settings.proposal != "euler") * twist + extra[settings.proposal]
    step += 70 * k * (settings.method == PARTICLES)
    record = 60 + dynamics.log_density.cost() + 800 * (settings.particles > 1)
    # Weighing an observation's two modes takes about eight evaluations of its density.
    is_gaussian = all(map(dynamics.is_gaussian, range(dynamics.channels)))
    judging = 0 if is_gaussian else 8 * (30 + dynamics.log_density.cost())
    kalman = steps * (sde + 5 * d**3) + 2 * record + judging
    if _defends(problem, settings):
        record += 150 + judging * (settings.proposal != "guided")
    if settings.method == KALMAN:
        return kalman * lane_records(1) * (GRADIENT_COST if settings.has_gradient else 1)
    work = (steps * step + record) * lane_records(settings.particles)
    return work + (settings.proposal == "guided") * 1.6 * settings.passes * kalman * lane_records(1)


def count_threads(problem: Problem, settings: Settings, most: int) -> int:
    """Count the threads that a filter can keep busy."""
    tiles = -(-(len(problem.start) - 1) * settings.replicates // _tile_systems(problem, settings))
    return int(max(1, min(most, tiles, count_work(problem, settings) // WORK_PER_THREAD)))


def count_bytes(problem: Problem, settings: Settings) -> tuple[int, int]:
    """Count the stored noise, and one thread's working memory."""
    dynamics, per_tile = problem.dynamics, _tile_systems(problem, settings)
    longest = int(np.diff(problem.start).max())
    normals = (
        problem.normals + 1 + (_defends(problem, settings) or _defends_start(problem, settings))
    )
    stored = 2 * int(problem.start[-1]) * settings.particles * normals * settings.stores_noise
    per_lane = (normals + dynamics.states + 2) * (1 + longest * settings.paths) + dynamics.params
    guide_entries = longest * problem.substeps * guide.entries(dynamics.states, True)[1]
    working = per_lane * per_tile * settings.particles
    return 8 * stored, 8 * (working + 16 * guide_entries * (settings.proposal == "guided"))


def check_memory(problem: Problem, settings: Settings) -> None:
    """Refuse settings that pass `MAX_BYTES`."""
    stored, working = count_bytes(problem, settings)
    sizes = f"{settings.particles:,} particles and {problem.substeps:,} substeps"
    limit = f"GiB, above the limit of {MAX_BYTES / 2**30:g} GiB. Use fewer particles or substeps"
    if stored > MAX_BYTES:
        raise ValueError(
            f"Storing the filter's noise for {sizes} needs {stored / 2**30:.1f} {limit}, or CWPM "
            "with correlation='auto' or 'block', which stores one integer per subject."
        )
    if working > MAX_BYTES:
        raise ValueError(f"A filter with {sizes} needs {working / 2**30:.1f} {limit}.")


def make_noise(units: int) -> Noise:
    """Make noise that comes from keys alone."""
    nowhere = np.full(units, -1)
    return Noise(key=np.zeros(units), source=nowhere, target=nowhere.copy(), keep=np.ones(units))


def _kernels(problem: Problem, settings: Settings) -> dict[str, Loaded]:
    """Load the kernels that a filter needs, by its fields."""
    dynamics, per_tile = problem.dynamics, _tile_systems(problem, settings)
    narrow, wide = _width(dynamics, per_tile), _width(dynamics, per_tile * settings.particles)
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
        options = is_guided and settings.particles == 1, settings.paths, _defends(problem, settings)
        calls["advance"] = advance.advance_kernel, dynamics, wide, settings.proposal, *options
    if dynamics.start:
        options = is_aimed, settings.paths, _defends_start(problem, settings)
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
        calls["coefficients"] = advance.coefficients_kernel, dynamics, 4
        calls["density"] = advance.density_kernel, dynamics, 4
    return {name: load_kernel(*call) for name, call in calls.items()}


def make_filter(problem: Problem, settings: Settings, pool: ThreadPool | None = None) -> Filter:
    """Build a filter. Set its `params` and `noise.key`, then pass it to `run_filter`."""
    check_memory(problem, settings)
    dynamics, subjects, records = problem.dynamics, len(problem.start) - 1, problem.start[-1]
    count, per_tile = settings.particles, _tile_systems(problem, settings)
    threads = count_threads(problem, settings, pool.threads) if pool else 1
    normals, noisy, kernels = problem.normals, dynamics.noisy_states(), _kernels(problem, settings)
    defends = _defends(problem, settings) or _defends_start(problem, settings)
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
        backward_sampling=len(noisy) == dynamics.states == dynamics.step_noises,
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
    lanes.tape = _aligned(min(2 * passes * (frames + 1), LONGEST_TAPE))
    tile.past_belief = _aligned(int(np.diff(problem.start).max()), *lanes.belief.shape)


def _make_tile(problem: Problem, settings: Settings, scratch: int) -> Tile:
    dynamics, count, per_tile = (
        problem.dynamics,
        settings.particles,
        _tile_systems(problem, settings),
    )
    d, longest = dynamics.states, int(np.diff(problem.start).max())
    belief, step_entries, record_entries = guide.entries(d, settings.passes > 1)
    narrow, wide = (_round_up(n, _width(dynamics, n)) for n in (per_tile, per_tile * count))
    guided, past = longest * (settings.proposal == "guided"), longest * settings.paths
    normals = _round_up(problem.normals, 2)
    shared = {
        "table": problem.table,
        "doses": problem.doses,
        "substeps": problem.substeps,
        "step_counts": np.r_[problem.steps, 1.0 + dynamics.extra_steps],
        "gradings": np.r_[problem.grid.grading, 1.0],
        "longest_step": problem.resolution if settings.method == ADAPTIVE else 0.0,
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
        )
        heights = {
            "params": dynamics.params,
            "state": d,
            "coefficients": advance.count_coefficients(dynamics),
        }
        arrays = {name: _aligned(height, size) for name, height in heights.items()}
        return Lanes(**shared, **{name: _aligned(size) for name in vectors}, **arrays, **extra)

    return Tile(
        systems=lanes(narrow, belief=_aligned(belief, narrow)),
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
