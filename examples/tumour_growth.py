"""Fit the tumour growth model of Botha, Kohn and Drovandi (2021).

With no file it simulates a study. Given the xenograft study of Picchini and Forman (2019),
tumorlong_nofollowup.txt from the GitHub repository umbertopicchini/sdemem-tumor, it fits the
control group.
"""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_sdemem as sd

PARAMETERS = ["gamma", "sigma", "rho", "mu_x0", "sigma_x0", "mu_beta", "sigma_beta"]
TRUTH = dict(zip(PARAMETERS, [1.0, 0.5, 1.0, 3.0, 1.0, -1.0, 1.0], strict=True))


def growth(x, beta, gamma, rho):
    """Return the drift and the diffusion of the log volume."""
    noise = gamma * pm.math.exp((rho - 1) * x)
    return beta + (gamma**2 - noise**2) / 2, noise


def read_study(path):
    """Read the control group, with time scaled to run from 0 to 1."""
    table = sd.read_table(path)
    if missing := {"group", "mouse", "day", "volume"} - set(table):
        raise ValueError(f"{path} lacks the xenograft study's columns {sorted(missing)}.")
    control = table[table["group"] == 5]
    return control.assign(time=(control["day"] - 1) / 31, log_volume=np.log(control["volume"]))


def simulate_study(mice=10, hours=24, seed=0):
    """Simulate the paper's sim(mice, hours) at `TRUTH`, where the SDE is a Brownian motion."""
    rng, days = np.random.default_rng(seed), np.arange(0, 19 * 24 + 1, hours) / 24
    beta = rng.lognormal(TRUTH["mu_beta"], TRUTH["sigma_beta"], (mice, 1))
    steps = rng.normal(0, TRUTH["gamma"] * np.sqrt(np.diff(days, prepend=0)), (mice, len(days)))
    x = rng.normal(TRUTH["mu_x0"], TRUTH["sigma_x0"], (mice, 1)) + beta * days + steps.cumsum(1)
    columns = {"mouse": np.repeat(np.arange(mice), len(days)), "time": np.tile(days, mice)}
    return pd.DataFrame(columns | {"log_volume": rng.normal(x, TRUTH["sigma"]).ravel()})


def build_model(frame, substeps=10):
    """Build the paper's model, with its priors and by default its Euler steps."""
    panel = sd.Panel(frame, subject="mouse", time="time", observed="log_volume")
    with pm.Model(coords=panel.coords) as model:
        mu_x0, sigma_x0 = pm.Normal("mu_x0", 3, 4), pm.HalfNormal("sigma_x0", 5)
        mu_beta, sigma_beta = pm.Normal("mu_beta", 0, 4), pm.HalfNormal("sigma_beta", 5)
        gamma, sigma = pm.HalfNormal("gamma", 5), pm.HalfNormal("sigma", 5)
        rho = pm.Normal("rho", 1, 0.5)
        x0 = pm.Normal("x0", mu_x0, sigma_x0, dims="subject")
        log_beta = pm.Normal("log_beta", mu_beta, sigma_beta, dims="subject")
        params = {"beta": pm.math.exp(log_beta), "gamma": gamma, "rho": rho}
        sd.SDEMEMLikelihood(
            "y", sde=growth, data=panel, x0=x0, params=params, sigma=sigma, substeps=substeps
        )
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="the xenograft study")
    parser.add_argument("--output", type=Path, default=Path("tumour_output"), help="for the plots")
    arguments = parser.parse_args()
    try:
        frame = read_study(arguments.file) if arguments.file else simulate_study()
    except (OSError, ValueError) as error:
        parser.error(str(error))
    arguments.output.mkdir(parents=True, exist_ok=True)

    with build_model(frame, substeps="auto"):
        idata = pm.sample(step=sd.CWPM(), chains=2, cores=2, random_seed=1)
        print(az.summary(idata, var_names=PARAMETERS).to_string())
        largest = max(float(each.max()) for each in az.rhat(idata).data_vars.values())
        print(f"Largest R-hat: {largest:.3f}")
        sd.plot_paths(idata, draws=200, random_seed=1)
    plt.savefig(arguments.output / "paths.png")
    az.plot_trace(idata, var_names=PARAMETERS)
    plt.tight_layout()
    plt.savefig(arguments.output / "trace.png")
    print(f"Saved paths.png and trace.png in {arguments.output}.")


if __name__ == "__main__":
    main()
