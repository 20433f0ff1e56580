"""How wrong a grid is over each interval, and the coarsest one that is right enough.

From a given state, the first three moments of the chain are carried over an interval by sigma
points. The difference from a chain with steps half as long is measured in units of what the data
can tell apart. Those differences, squared and added over the study, bound the squared shift of any
posterior mean, in posterior standard deviations.
"""

import ctypes
from typing import NamedTuple

import numpy as np

from pymc_sdemem.filters.advance import coefficients_kernel, count_coefficients, has_jacobian
from pymc_sdemem.filters.factory import load_kernel
from pymc_sdemem.filters.problem import Problem
from pymc_sdemem.sde.dosing.regimen import reach_kernel
from pymc_sdemem.sde.grid import finer_steps
from pymc_sdemem.sde.lanes import Columns, Lanes

#: Each interval gets an equal part of this bound. Most use little of it, and few errors look just
#: like a change in a parameter, so posterior means move far less than its root.
BUDGET = 0.01
#: An error in skewness moves the posterior at random, and so does not add up over intervals.
SKEWNESS = 0.1
GRADINGS = (1.0, 3.0, 10.0, 1 / 3, 1 / 10)
#: Beyond this many steps, an interval tries only equal ones and the grading that has done best.
MOST_STEPS_TO_GRADE = 8
#: Steps that outlast the state's memory all give a normal law, and so agree with each other. Few
#: steps are therefore also compared with this many, of which the last are very short.
SKEWNESS_STEPS, SKEWNESS_GRADING = 12, 1 / 10
#: A large state has this many pairs of sigma points, and its Jacobian carries what they leave out.
PAIRS_IF_LARGE = 2
WIDTH = 4
_Call = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)


class Trials(NamedTuple):
    """Where to try intervals. The first two axes run over intervals and over draws."""

    rows: np.ndarray  # of the table, by interval alone
    params: np.ndarray
    state: np.ndarray  # at the start; NaN where a draw has none
    precision: np.ndarray  # with which the data tell the state at the end

    def take(self, chosen: np.ndarray) -> "Trials":
        """Select intervals."""
        return Trials(*(each[chosen] for each in self))


class Moments(NamedTuple):
    """Central moments of the state; the third are those of each component."""

    mean: np.ndarray
    covariance: np.ndarray
    third: np.ndarray

    def take(self, chosen: np.ndarray) -> "Moments":
        """Select intervals."""
        return Moments(*(each[chosen] for each in self))


def _root(covariance: np.ndarray) -> np.ndarray:
    """Factor covariances that may be singular."""
    left, columns = covariance.copy(), []
    for j in range(left.shape[-1]):
        is_zero = ~(left[..., j, j] > 1e-12 * covariance[..., j, j])
        pivot = np.sqrt(np.where(is_zero, np.inf, left[..., j, j]))
        columns.append(left[..., j] / pivot[..., None])
        left -= columns[-1][..., None] * columns[-1][..., None, :]
    return np.stack(columns, -2)


def propagate(problem: Problem, trials: Trials, steps: int, grading: float) -> Moments:
    """Carry the trials' states over their intervals."""
    dynamics, shape = problem.dynamics, trials.state.shape[:2]
    d, k, count = dynamics.states, dynamics.step_noises, shape[0] * shape[1]
    pairs = PAIRS_IF_LARGE if has_jacobian(dynamics) else d
    points, steps = 2 * pairs if k else 1, steps + dynamics.extra_steps
    kernel = load_kernel(coefficients_kernel, dynamics, WIDTH)
    used, padding = points * count, -points * count % WIDTH

    def by_lane(values: np.ndarray) -> np.ndarray:
        return np.pad(np.tile(values.reshape(count, -1).T, points), ((0, 0), (0, padding)))

    rows = by_lane(np.repeat(np.arange(shape[0]), shape[1]))[0]
    lanes = Lanes(
        table=problem.table[np.r_[trials.rows, -1]],
        doses=problem.doses,
        reach=np.zeros(len(rows)),
        substeps=steps,
        step_counts=np.full(shape[0] + 1, steps),
        gradings=np.full(shape[0] + 1, grading),
        first_row=rows - 1,
        length=np.full(len(rows), 2),
        params=by_lane(trials.params),
        state=by_lane(trials.state),
        coefficients=np.zeros((count_coefficients(dynamics), len(rows))),
        scratch=np.zeros(kernel.scratch),
    )
    if dynamics.scheduled:
        _Call(load_kernel(reach_kernel, dynamics, WIDTH).address)(lanes.address, 1, used)
    take_step = _Call(kernel.address)
    mean, covariance = trials.state.reshape(count, d), np.zeros((count, d, d))
    third = np.zeros((count, d))
    for lanes.substep in range(steps):
        columns = _root(covariance)
        columns = np.stack([columns[:, first::pairs].sum(1) for first in range(pairs)], 1)
        offsets = np.sqrt(pairs) * columns.transpose(2, 1, 0)
        offsets = np.concatenate([offsets, -offsets], 1)[:, :points]
        lanes.state[:, :used] = (mean.T[:, None] + offsets).reshape(d, -1)
        take_step(lanes.address, 1, used)
        results = lanes.coefficients[:, :used].reshape(-1, points, count)
        means, noise = results[:d], results[d : d + d * k].reshape(d, k, points, count)
        # A point at which the SDE is undefined is lost, as a particle would be.
        is_sound = np.isfinite(results).all(0)
        weight = is_sound / is_sound.sum(0)
        means, noise = np.where(is_sound, means, 0.0), np.where(is_sound, noise, 0.0)
        mean = np.einsum("ipn,pn->ni", means, weight)
        apart = means - mean.T[:, None]
        carried = np.einsum("ipn,jpn->nij", apart * weight, apart)
        if pairs < d:
            jacobian = (
                (np.where(is_sound, results[-d * d :], 0.0) * weight).sum(1).T.reshape(-1, d, d)
            )
            left_out = covariance - columns.transpose(0, 2, 1) @ columns
            carried += jacobian @ left_out @ jacobian.transpose(0, 2, 1)
        kept = np.einsum("nii->ni", carried) / (np.einsum("nii->ni", covariance) + 1e-300)
        third = np.where(third == 0, 0.0, third * kept**1.5)
        third += np.einsum("ipn,pn->ni", apart * (apart**2 + 3 * (noise**2).sum(1)), weight)
        noise = (noise * np.sqrt(weight)).transpose(3, 0, 1, 2).reshape(count, d, k * points)
        covariance = carried + noise @ noise.transpose(0, 2, 1)
    return Moments(*(each.reshape(shape + each.shape[1:]) for each in (mean, covariance, third)))


def _skewness(moments: Moments) -> np.ndarray:
    variance = np.einsum("...ii->...i", moments.covariance)
    return np.where(variance > 1e-20 * moments.mean**2, moments.third / variance**1.5, 0.0)


def _weight(covariance: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Return the precision with which the data tell the mean of a state with that covariance."""
    # Each state is put in units of its precision, for the sake of the solver.
    unit = np.sqrt(np.einsum("...ii->...i", precision)) + 1e-150
    units = unit[..., None] * unit[..., None, :]
    spread = np.clip(np.nan_to_num(covariance * units), -1e12, 1e12)
    system = np.eye(unit.shape[-1]) + precision / units @ spread
    is_sound = np.abs(np.linalg.det(system))[..., None, None] > 1e-3
    system = np.where(is_sound, system, np.eye(unit.shape[-1]))
    return np.linalg.solve(system, precision / units) * units


def _over_draws(errors: np.ndarray, trials: Trials) -> np.ndarray:
    """Average squared errors. Draws without a path do not count, nor does one wild draw."""
    errors = np.nan_to_num(np.abs(errors), nan=np.inf, posinf=np.inf)
    errors = np.sort(np.where(np.isfinite(trials.state).all(-1), errors, 0.0))
    return (errors[:, :-1] if errors.shape[1] > 4 else errors).mean(1)


def _shortfall(
    coarse: Moments, fine: Moments, skewness: np.ndarray, trials: Trials, tolerance: float
) -> np.ndarray:
    """Estimate, for each interval, by what factor its steps are too few.

    Halving the steps removes 3/4 of an error in the mean or covariance, and half of one in
    skewness. `skewness` is a second opinion on that, or NaN.
    """
    weight = _weight(fine.covariance, trials.precision)
    shift, change = coarse.mean - fine.mean, weight @ (coarse.covariance - fine.covariance)
    error = np.einsum("...i,...ij,...j", shift, weight, shift)
    error += 0.5 * np.einsum("...ij,...ji", change, change)
    own = _skewness(coarse)
    missing = np.fmax(2 * np.abs(own - _skewness(fine)), np.abs(own - skewness))
    seen = np.einsum("...ii,...ii->...i", weight, fine.covariance).clip(0, 1)
    skew_error = _over_draws((missing**2 * seen**3).sum(-1), trials) ** 0.5
    return np.maximum(
        (16 / 9 * _over_draws(error, trials) / tolerance) ** 0.25, skew_error / SKEWNESS
    )


class _Judge:
    """Finds by what factor some intervals' steps are too few."""

    def __init__(self, problem: Problem, trials: Trials, tolerance: float) -> None:
        self.problem, self.trials, self.tolerance = problem, trials, tolerance
        self.skewness = _skewness(propagate(problem, trials, SKEWNESS_STEPS, SKEWNESS_GRADING))
        # Two grids may both miss a pulse in time, or have the same last piece after a dose. A scan
        # of the interval does neither.
        self.scan: Moments | None = None
        if problem.resolution < np.inf or problem.dynamics.scheduled:
            self.scan, other = self._scan(1.0), self._scan(0.7)
            self.scan_error = _shortfall(
                other, self.scan, np.nan * self.skewness, trials, tolerance
            )

    def _scan(self, share: float) -> Moments:
        gaps = self.problem.table[self.trials.rows, Columns.of(self.problem.dynamics).gap]
        least = 64 if self.problem.dynamics.scheduled else 16
        counts = 4 ** np.ceil(np.log2(np.maximum(gaps / self.problem.resolution, least)) / 2)
        parts = [
            propagate(self.problem, self.trials.take(counts == count), int(share * count), 1.0)
            for count in np.unique(counts)
        ]
        joined = Moments(*map(np.concatenate, zip(*parts, strict=True)))
        return joined.take(np.argsort(np.argsort(counts, kind="stable")))

    def shortfall(self, chosen: np.ndarray, steps: int, grading: float) -> np.ndarray:
        trials = self.trials.take(chosen)
        skewness = self.skewness[chosen] * (1.0 if steps <= MOST_STEPS_TO_GRADE else np.nan)
        coarse = propagate(self.problem, trials, steps, grading)

        def against(fine: Moments) -> np.ndarray:
            return _shortfall(coarse, fine, skewness, trials, self.tolerance)

        finer = int(finer_steps(steps, grading, 2))
        found = against(propagate(self.problem, trials, finer, grading))
        if self.scan is None or found.min() > 1:
            return found
        # Two grids may also agree on a wave by chance, so a third is asked.
        found = np.maximum(
            found, against(propagate(self.problem, trials, finer + steps + 1, grading))
        )
        missed = against(self.scan.take(chosen))
        return np.maximum(found, np.where(missed > 2 * self.scan_error[chosen], missed, 0.0))


def _counts(most: int) -> list[int]:
    """List 1, 2, 3, 4, 6, 8, 12 and so on."""
    return sorted({n for p in range(most.bit_length()) for n in (2**p, 3 * 2**p) if n <= most})


@np.errstate(all="ignore")
def choose_steps(
    problem: Problem, trials: Trials, intervals: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Choose each tried interval's steps and grading, in a study that has so many intervals.

    One for which `most` steps are too few gets one more than that.
    """
    size = len(trials.rows)
    steps, grading, next_try = np.full(size, most + 1), np.ones(size), np.ones(size)
    judge = _Judge(problem, trials, BUDGET / intervals)
    for count in _counts(most):
        due = np.flatnonzero((steps > most) & (np.minimum(next_try, most) <= count))
        shortfall = np.full((len(GRADINGS), len(due)), np.inf)
        for found, each in zip(shortfall, GRADINGS, strict=True):
            is_tried = (grading[due] == each) | (
                count > 1 and (count <= MOST_STEPS_TO_GRADE or each == 1)
            )
            if is_tried.any():
                found[is_tried] = judge.shortfall(due[is_tried], count, each)
        best = shortfall.min(0)
        grading[due] = np.where(best < np.inf, np.take(GRADINGS, shortfall.argmin(0)), grading[due])
        steps[due[best <= 1]], next_try[due] = count, count * np.minimum(0.8 * best, 2)
    return steps, grading
