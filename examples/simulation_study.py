"""A simulation study on Dask: how often the 90% intervals cover the true values."""

import argparse

import pandas as pd
from dask.distributed import Client, LocalCluster, as_completed
from tumour_growth import TRUTH, build_model, simulate_study

import pymc_sdemem as sd


def fit_one(seed):
    """Simulate and fit one study. Its chains run in turn, so that a task takes one core."""
    with build_model(simulate_study(seed=seed), substeps="auto"):
        options = {
            "chains": 2,
            "cores": 1,
            "progressbar": False,
            "compute_convergence_checks": False,
        }
        idata = sd.sample(400, tune=400, step=sd.CWPM(threads=1), random_seed=seed, **options)
    limits = {name: idata.posterior[name].quantile([0.05, 0.95]).values for name in TRUTH}
    return {name: low < TRUTH[name] < high for name, (low, high) in limits.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=20)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=arguments.workers, **local) as cluster, Client(cluster) as client:
        covered = []
        for done in as_completed(client.map(fit_one, range(arguments.studies))):
            covered.append(done.result())
            print(f"{len(covered)} of {arguments.studies} studies fitted", flush=True)
    print(
        pd.DataFrame(covered).mean().rename("coverage of the 90% interval").to_frame().to_string()
    )


if __name__ == "__main__":
    main()
