"""An epidemic in several towns, seen as weekly reports of new cases.

Each town follows the diffusion approximation of the SIR model, from an unknown number of infected
people. The reports are simulated here, from the jump process itself.
"""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_sdemem as sd

TOWNS = pd.Series([20, 35, 50, 15, 80, 40], list("ABCDEF")).rename_axis("town") * 1000
RECOVERY, WEEKS = 1.4, 14  # a week; people are infectious for five days
TRUTH = {"typical_r0": 1.7, "spread": 0.1, "reported": 0.3}


def simulate_reports(seed=0):
    rng, rows, step = np.random.default_rng(seed), [], 0.005
    r0 = rng.lognormal(np.log(TRUTH["typical_r0"]), TRUTH["spread"], len(TOWNS))
    size, ill = TOWNS.to_numpy(), rng.lognormal(np.log(60), 0.5, len(TOWNS)).astype(int)
    healthy = size - ill
    for week in range(1, WEEKS + 1):
        before = healthy
        for _ in range(round(1 / step)):
            infected = rng.binomial(healthy, r0 * RECOVERY * ill / size * step)
            healthy, ill = healthy - infected, ill + infected - rng.binomial(ill, RECOVERY * step)
        cases = rng.poisson(TRUTH["reported"] * (before - healthy))
        rows.append(pd.DataFrame({"town": TOWNS.index, "week": week, "cases": cases}))
    return pd.concat(rows, ignore_index=True)


def sir(x, r0, size):
    """The states are the share still susceptible, the log of the ill, and the new cases."""
    ill = pm.math.exp(x[1])
    force = r0 * RECOVERY * pm.math.maximum(x[0], 0)
    drift = [-force * ill / size, force - RECOVERY - (force + RECOVERY) / (2 * ill), force * ill]
    infections = pm.math.sqrt(force * ill)
    noise = [
        [-infections / size, 0],
        [infections / ill, -((RECOVERY / ill) ** 0.5)],
        [infections, 0],
    ]
    return drift, noise


def build_model(frame):
    panel = sd.Panel(frame, subject="town", time="week", observed="cases")
    with pm.Model(coords=panel.coords) as model:
        typical, spread = pm.LogNormal("typical_r0", 0.5, 0.3), pm.HalfNormal("spread", 0.2)
        r0 = pm.LogNormal("r0", pm.math.log(typical), spread, dims="subject")
        sd.SDEMEMLikelihood(
            "cases",
            sde=sir,
            observe=lambda x, reported: pm.Poisson.dist(reported * pm.math.maximum(x[2], 0.1)),
            data=panel,
            x0=[1.0, pm.Normal.dist(np.log(60), 0.5), 0.0],
            t0=0.0,
            accumulators=[2],
            params={"r0": r0, "size": TOWNS, "reported": pm.Beta("reported", 3, 6)},
        )
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("epidemic_output"))
    output = parser.parse_args().output
    output.mkdir(parents=True, exist_ok=True)
    with build_model(simulate_reports()):
        idata = pm.sample(step=sd.CWPM(), chains=2, cores=2, random_seed=1)
        print(az.summary(idata, var_names=list(TRUTH)).assign(truth=TRUTH).to_string())
        largest = max(float(each.max()) for each in az.rhat(idata).data_vars.values())
        print(f"Largest R-hat: {largest:.3f}")
        sd.plot_paths(idata, times=np.arange(1, WEEKS + 1), draws=100, random_seed=1)
        plt.savefig(output / "paths.png")
    print(f"Saved the plot in {output}.")


if __name__ == "__main__":
    main()
