"""The paper's tables: particles needed, time for a likelihood, and multiESS a minute."""

from functools import partial
from itertools import product

import numpy as np

import pymc_sdemem as sd
from examples.benchmarks.measuring import (
    REAL,
    SIMULATED,
    load,
    parse_arguments,
    seconds_each,
    timed_fit,
)
from examples.tumour_growth import TRUTH, build_model
from pymc_sdemem.analysis.noise import NoiseMeter
from pymc_sdemem.moves.noise import estimate_afresh

POINTS = {REAL: dict(zip(TRUTH, [1.6, 0.05, 1, 4, 1, 2, 1], strict=True)), SIMULATED: TRUTH}
IMPORTANCE = [None, "laplace-mdb", "laplace-ode", "prior"]
PROPOSALS = ["euler", "mdb", "residual", "guided"]


def tuning_point(name, model):
    """Return the paper's shared values, with each subject's effects at their posterior median."""
    posterior = timed_fit(
        model, sd.CWPM(model=model, sweeps=5), draws=300, tune=300
    ).idata.posterior
    return POINTS[name] | {
        each: posterior[each].median(["chain", "draw"]) for each in ("x0", "log_beta")
    }


def tune_particles(name, model):
    point = tuning_point(name, model)
    for importance, proposal, correlation in product(IMPORTANCE, PROPOSALS, ["none", "block"]):
        options = {"importance": importance, "proposal": proposal, "correlation": correlation}
        meter = NoiseMeter(model, point, 1, rqmc=True, **options)
        # A repeat gives a ratio for each block, and IAPM's are costly.
        repeats = 1000 if not importance else 100 if correlation == "none" else 30
        count, draws, noise = meter.least(1.05, None, repeats, 4096)
        meter.measure(count, draws, 2)
        sampler = meter.sampler
        estimate = partial(estimate_afresh, sampler.estimator, sampler.state, sampler.runtime.rng)
        each = 1e3 * seconds_each(estimate, 0.5)
        print(name, *options.values(), f"N {count}, sd {noise:.2f}, {each:.3f} ms", flush=True)


def run_method(name, model, method, sweeps, seed):
    """Run one chain of 100,000 sweeps on each core, with the other options at their defaults."""
    fit = timed_fit(model, method(model=model, sweeps=sweeps), seed, draws=100_000 // sweeps)
    stats = fit.idata.sample_stats
    counts = [np.unique(stats[each]).tolist() for each in ("particles", "effect_draws")]
    print(f"{name}, {method.__name__}: {fit}, N and L {counts}", flush=True)


def compare_methods(name, model):
    for method in sd.IAPM, sd.CWPM, sd.MPM:
        run_method(name, model, method, sweeps=10, seed=1)


def repeat_cwpm(name, model):
    """The paper keeps every sweep. Keep more of them, and show how much the seed matters."""
    for seed in 1, 2, 3:
        run_method(name, model, sd.CWPM, sweeps=4, seed=seed)


def main():
    jobs = {"particles": tune_particles, "methods": compare_methods, "repeats": repeat_cwpm}
    parts = {f"{job} {name}": (jobs[job], name) for job, name in product(jobs, POINTS)}
    arguments = parse_arguments(__doc__, parts)
    for run, name in map(parts.__getitem__, arguments.parts):
        run(name, build_model(load(name, arguments.data)))


if __name__ == "__main__":
    main()
