"""The paper's tables: particles needed, time for a likelihood, and multiESS a minute."""

import time
from itertools import product

import numpy as np

import pymc_sdemem as sd
from examples.benchmarks.measuring import REAL, SIMULATED, load, parse_arguments, timed_fit
from examples.tumour_growth import TRUTH, build_model
from pymc_sdemem.analysis.noise import NoiseMeter

POINTS = {REAL: dict(zip(TRUTH, [1.6, 0.05, 1, 4, 1, 2, 1], strict=True)), SIMULATED: TRUTH}
IMPORTANCE = [None, "laplace-mdb", "laplace-ode", "prior"]
PROPOSALS = ["euler", "mdb", "residual", "guided"]
#: On sim(10, 24) an estimate with these densities takes up to a second, too long for a search. They
#: are measured at the paper's counts instead: for Euler and for a bridge, without and with blocks.
PAPERS_COUNTS = {"prior": [(250, 115), (220, 95)], "laplace-ode": [(220, 60), (145, 20)]}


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
        if name == SIMULATED and importance in PAPERS_COUNTS:
            if proposal not in ("euler", "mdb"):
                continue
            count = PAPERS_COUNTS[importance][proposal != "euler"][correlation == "block"]
            noise, calls = meter.measure(count, count, 20), 1
        else:
            # A repeat gives a ratio for each block, and IAPM's are costly.
            repeats = 1000 if not importance else 100 if correlation == "none" else 30
            (count, draws, noise), calls = meter.least(1.05, None, repeats, 4096), 10
            meter.measure(count, draws, 2)
        start = time.perf_counter()
        for _ in range(calls):
            meter.sampler.estimate_afresh(meter.position)
        each = 1e3 * (time.perf_counter() - start) / calls
        print(name, *options.values(), f"N {count}, sd {noise:.2f}, {each:.3f} ms", flush=True)


def compare_methods(name, model):
    """Run one chain of 100,000 sweeps on each core, with the other options at their defaults."""
    for method in sd.IAPM, sd.CWPM, sd.MPM:
        fit = timed_fit(model, method(model=model, sweeps=10), draws=10_000)
        counts = [
            np.unique(fit.idata.sample_stats[each]).tolist()
            for each in ("particles", "effect_draws")
        ]
        print(f"{name}, {method.__name__}: {fit}, N and L {counts}", flush=True)


def main():
    jobs = {"particles": tune_particles, "methods": compare_methods}
    parts = {f"{job} {name}": (jobs[job], name) for job, name in product(jobs, POINTS)}
    arguments = parse_arguments(__doc__, parts)
    for run, name in map(parts.__getitem__, arguments.parts):
        run(name, build_model(load(name, arguments.data)))


if __name__ == "__main__":
    main()
