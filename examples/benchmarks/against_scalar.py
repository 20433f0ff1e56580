"""The vectorised filter and CWPM against hand-written scalar Numba, on one core."""

import arviz as az
import numpy as np
from numba import njit

import pymc_sdemem as sd
from examples.benchmarks import scalar_cwpm
from examples.benchmarks.measuring import (
    REAL,
    SIMULATED,
    load,
    parse_arguments,
    seconds_each,
    timed_fit,
)
from examples.tumour_growth import build_model, simulate_study
from pymc_sdemem.filters.factory import make_filter
from pymc_sdemem.filters.filtering import run_filter
from pymc_sdemem.filters.problem import Settings

SUBJECTS, PARTICLES = 100, 4
BASELINE_SWEEPS = {REAL: 500_000, SIMULATED: 50_000}


@njit
def scalar_filter(t, y, z, u):
    """Filter each subject. The noise is given, although our filter's time includes drawing it."""
    parameters, total = np.array([0.0, np.log(0.5), 1.001]), 0.0
    for row in y:
        total += scalar_cwpm.loglik(t, row, row[0], -1.0, parameters, z, u)
    return total


def compare_filters():
    frame, rng = simulate_study(SUBJECTS), np.random.default_rng(0)
    t, y = frame["time"].unique(), frame["log_volume"].to_numpy().reshape(SUBJECTS, -1)
    cohort = build_model(frame)["y"].owner.op.cohort
    ours = make_filter(cohort.problem, Settings("mdb", PARTICLES))
    ours.params[:] = np.broadcast_arrays(np.exp(-1), 1.0, 1.001, 0.5, y[:, 0])
    steps = SUBJECTS * PARTICLES * (len(t) - 1) * scalar_cwpm.D
    z, u = rng.standard_normal((len(t), PARTICLES, scalar_cwpm.D)), rng.random(len(t))
    calls = (lambda: scalar_filter(t, y, z, u)), (lambda: run_filter(ours))
    scalar, vector = (1e9 * seconds_each(call, 2) / steps for call in calls)
    print(f"ns a step: scalar {scalar:.1f}, ours {vector:.1f}, ratio {scalar / vector:.1f}")


def compare_samplers(name, frame):
    """The baseline's time leaves out its warm-up, and ours includes it."""
    draws, seconds = scalar_cwpm.sample(
        frame, name == REAL, BASELINE_SWEEPS[name], np.random.default_rng(1)
    )
    theirs = 60 * min(float(az.ess(column[None])) for column in draws.T) / seconds
    model = build_model(frame)
    ours = timed_fit(model, sd.CWPM(model=model, threads=1), cores=1).per_minute
    print(f"{name}, ESS/min: scalar {theirs:.0f}, CWPM {ours:.0f}, ratio {ours / theirs:.1f}")


def main():
    arguments = parse_arguments(__doc__, ["filter", REAL, SIMULATED])
    for part in arguments.parts:
        compare_filters() if part == "filter" else compare_samplers(
            part, load(part, arguments.data)
        )


if __name__ == "__main__":
    main()
