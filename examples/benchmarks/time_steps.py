"""The automatic time steps: their convergence, their accuracy and their cost."""

import time

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pymc_sdemem as sd
from examples import theophylline
from examples.benchmarks import stiff_models
from examples.benchmarks.measuring import REAL, SIMULATED, Fit, load, parse_arguments, seconds_each
from examples.benchmarks.zoo_models import warfarin
from examples.tumour_growth import build_model
from pymc_sdemem.filters.factory import make_filter
from pymc_sdemem.filters.filtering import run_afresh, run_filter
from pymc_sdemem.filters.problem import Settings
from pymc_sdemem.sde.grid import Grid

QUIET = {"chains": 2, "cores": 2, "progressbar": False, "compute_convergence_checks": False}


def convergence(folder):
    """Print the error in the log-likelihood of Gompertz growth, whose log is linear."""
    times, rate, noise, sigma = np.array([0, 0.25, 0.5, 1, 2, 4, 8]), 1.5, 0.02, 0.02
    apart, together = np.abs(np.subtract.outer(times, times)), np.add.outer(times, times)
    covariance = noise**2 / (2 * rate) * (np.exp(-rate * apart) - np.exp(-rate * together))
    law = stats.multivariate_normal(
        2 * (1 - np.exp(-rate * times)), covariance + sigma**2 * np.eye(7)
    )
    y = law.rvs(64, random_state=1)
    frame = pd.DataFrame({"id": np.repeat(range(64), 7), "t": np.tile(times, 64), "y": y.ravel()})
    with pm.Model():
        variable = sd.SDEMEMLikelihood(
            "y",
            sde=lambda x: (x * (rate * (2 - pm.math.log(x)) + noise**2 / 2), noise * x),
            observe=lambda x: pm.Normal.dist(pm.math.log(x), sigma),
            data=sd.Panel(frame, "id", "t", "y"),
            x0=1.0,
        )
    problem, rng = variable.owner.op.cohort.problem, np.random.default_rng(1)
    for steps in 1, 2, 4, 8, 16, 64, 256:
        cells = []
        for scheme in "euler", "linearised":
            filter = make_filter(
                problem.on(Grid.even(scheme, steps, len(frame))), Settings("guided")
            )
            estimates = [run_afresh(filter, np.ones((1, 64)), rng)[0] for _ in range(2000)]
            errors = np.logaddexp.reduce(estimates) - np.log(2000) - law.logpdf(y)
            seconds = seconds_each(lambda filter=filter: run_filter(filter), 0.2) / 64
            cells.append(f"{scheme} {np.sqrt(np.mean(errors**2)):.2g} in {1e6 * seconds:.2g} us")
        print(f"{steps} steps:", "; ".join(cells))


def models(folder):
    return {
        "tumour": lambda: build_model(load(REAL, folder), "auto"),
        "theophylline": lambda: theophylline.build_model(theophylline.read_panel()),
        "saturable": stiff_models.saturable,
        "logistic": stiff_models.logistic,
        "warfarin": lambda: warfarin(folder / "warfarin.csv")[0],
    }


def compare_with_finer(name, model):
    """Print how far the posterior means are from those on a grid four times as fine."""
    step, fits = sd.CWPM(model=model), []
    ((likelihood, grid),) = step.grids.items()
    for each in grid, grid.refined(4):
        step.grids, start = {likelihood: each}, time.perf_counter()
        idata = pm.sample(step=step, model=model, random_seed=len(fits), **QUIET)
        arrays = [idata.posterior[rv.name] for rv in model.free_RVs]
        fits.append(np.dstack([array.values.reshape(2, 1000, -1) for array in arrays]))
        print(
            f"{name}, {each.steps.mean():.1f} steps a record: {time.perf_counter() - start:.0f} s"
        )
    rows = []
    for array in arrays:
        for _ in range(array[0, 0].size):
            coarse, fine = pair = [each[..., len(rows)] for each in fits]
            error = np.hypot(*(each.std() / az.ess(each, method="mean") ** 0.5 for each in pair))
            rhat = max(float(az.rhat(each)) for each in pair)
            shift = abs(coarse.mean() - fine.mean())
            own = "subject" in array.dims
            rows.append(
                (array.name, own, fine.mean(), shift / fine.std(), error / fine.std(), rhat)
            )
    table = pd.DataFrame(rows, columns=["name", "is_effect", "mean", "shift", "error", "rhat"])
    print(table[~table["is_effect"]].round(3).to_string())
    worst = ((table["shift"] - 0.1) / table["error"]).max()
    print(f"Of {len(table)} means, the worst is 0.1 sd and {worst:+.1f} errors from the finer one.")


def cost(folder):
    """Print the time of one estimate for warfarin, and of the default call on the tumour data."""
    model, _ = warfarin(folder / "warfarin.csv")
    step, seconds = sd.CWPM(model=model), []
    point = {"ka": 1.2, "cl": 0.13, "v": 8, "base": 96, "kout": 0.05, "ic50": 1.2, "g": 0.05}
    cohort = model["y"].owner.op.cohort
    values = point | {"s_cp": 0.6, "s_pca": 4}
    params = np.array([*(values[key] for key in cohort.trace.symbols.params), 0, 0, 96])[:, None]
    for grid in step.grids["y"], Grid.even("euler", 100, len(cohort.records.time)):
        filter = make_filter(cohort.problem.on(grid), Settings("guided"))
        filter.params[0] = params
        seconds.append(seconds_each(lambda filter=filter: run_filter(filter)))
    print(
        f"warfarin: {1e3 * seconds[0]:.2f} ms, against {1e3 * seconds[1]:.2f} ms with substeps=100"
    )
    for name in REAL, SIMULATED:
        for substeps in "auto", 10:
            model = build_model(load(name, folder), substeps)
            pm.sample(1, tune=0, model=model, **QUIET | {"chains": 1})
            for seed in 1, 2, 3:
                start = time.perf_counter()
                idata = pm.sample(model=model, random_seed=seed, **QUIET)
                print(f"{name}, substeps={substeps}: {Fit(idata, time.perf_counter() - start)}")


def main():
    arguments = parse_arguments(__doc__, ["convergence", "cost", *models(None)])
    for part in arguments.parts:
        if part in models(arguments.data):
            compare_with_finer(part, models(arguments.data)[part]())
        else:
            {"convergence": convergence, "cost": cost}[part](arguments.data)


if __name__ == "__main__":
    main()
