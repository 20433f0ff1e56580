"""The automatic time steps: their accuracy on larger models, and their cost."""

import time

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_sdemem as sd
from examples import theophylline
from examples.benchmarks import stiff_models
from examples.benchmarks.measuring import REAL, load, parse_arguments, seconds_each
from examples.benchmarks.zoo_models import warfarin
from examples.tumour_growth import build_model
from pymc_sdemem.analysis.points import parameter_function
from pymc_sdemem.filters.factory import make_filter
from pymc_sdemem.filters.filtering import run_filter
from pymc_sdemem.filters.problem import Settings

QUIET = {"chains": 2, "cores": 2, "progressbar": False, "compute_convergence_checks": False}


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


def cost(name, model):
    """Print the time until the first iteration, once all is compiled, and that of a likelihood."""
    sd.CWPM(model=model())
    model, start = model(), time.perf_counter()
    step = sd.CWPM(model=model)
    seconds, ((likelihood, grid),) = time.perf_counter() - start, step.grids.items()
    idata = pm.sample(1, tune=20, step=step, model=model, random_seed=1, **QUIET | {"chains": 1})
    point = {rv.name: idata.posterior[rv.name].values[0, 0] for rv in model.free_RVs}
    filter = make_filter(model[likelihood].owner.op.cohort.on(grid).problem, Settings("guided"))
    filter.params[0] = parameter_function(model, [model[likelihood]])(point)[0]
    each = seconds_each(lambda: run_filter(filter))
    print(f"{name}: {seconds:.1f} s before the first iteration, {1e3 * each:.2g} ms a likelihood")


def main():
    arguments = parse_arguments(__doc__, list(models(None)))
    for part in arguments.parts:
        cost(part, models(arguments.data)[part])
        compare_with_finer(part, models(arguments.data)[part]())


if __name__ == "__main__":
    main()
