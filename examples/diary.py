"""A continuous-time vector autoregression of stress and mood, with a drift matrix for each person.

People answer at irregular times, and sometimes skip an item. The diaries are simulated here.
"""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg

import pymc_sdemem as sd

ITEMS = ["stress", "mood"]
#: The logs of the two rates of return, then the effect of mood on stress and its reverse.
EFFECTS = ["stress_return", "mood_return", "mood_on_stress", "stress_on_mood"]
TRUTH = {
    "typical": [0.0, -0.3, -0.1, -0.4],
    "spread": [0.3, 0.3, 0.15, 0.15],
    "scale": [1.0, 0.8],
    "correlation": [-0.3],
    "error": [0.3],
}


def drift_matrix(effects, library=pt):
    entries = [-library.exp(effects[..., 0]), effects[..., 2], effects[..., 3]]
    entries.append(-library.exp(effects[..., 1]))
    return library.stack(entries, -1).reshape((-1, 2, 2))


def simulate_diaries(people=10, prompts=30, seed=0):
    rng, rows = np.random.default_rng(seed), []
    noise = np.outer(TRUTH["scale"], TRUTH["scale"]) * np.where(np.eye(2), 1, TRUTH["correlation"])
    drifts = drift_matrix(rng.normal(TRUTH["typical"], TRUTH["spread"], (people, 4)), np)
    for person, drift in enumerate(drifts):
        stationary = linalg.solve_continuous_lyapunov(drift, -noise)
        state, day = rng.multivariate_normal([0, 0], stationary), 0.0
        for gap in rng.gamma(2, 0.2, prompts):
            answers = np.where(rng.random(2) < 0.1, np.nan, rng.normal(state, TRUTH["error"]))
            rows.append([person, day, *answers])
            flow, day = linalg.expm(drift * gap), day + gap
            state = rng.multivariate_normal(flow @ state, stationary - flow @ stationary @ flow.T)
    return pd.DataFrame(rows, columns=["person", "day", *ITEMS])


def stationary_covariance(drift, noise):
    """Solve Lyapunov's equation for 2 by 2 matrices. An unstable drift gives no covariance."""
    trace = (drift[:, 0, 0] + drift[:, 1, 1])[:, None, None]
    determinant = (drift[:, 0, 0] * drift[:, 1, 1] - drift[:, 0, 1] * drift[:, 1, 0])[:, None, None]
    shifted = drift - trace * np.eye(2)
    return (determinant * noise + shifted @ noise @ shifted.mT) / (-2 * trace * determinant)


def build_model(frame):
    panel = sd.Panel(frame, subject="person", time="day", observed=ITEMS)
    with pm.Model(coords=panel.coords | {"effect": EFFECTS, "item": ITEMS}) as model:
        typical = pm.Normal("typical", 0, 0.5, dims="effect")
        spread = pm.HalfNormal("spread", 0.3, dims="effect")
        drift = drift_matrix(pm.Normal("own", typical, spread, dims=("subject", "effect")))
        scale, correlation = pm.HalfNormal("scale", dims="item"), pm.Uniform("correlation", -1, 1)
        noise = pt.outer(scale, scale) * pt.where(np.eye(2), 1, correlation)
        sd.SDEMEMLikelihood(
            "answers",
            sde=lambda x, drift, noise: (drift @ x, sd.Covariance(noise)),
            data=panel,
            x0=pm.MvNormal.dist(np.zeros(2), stationary_covariance(drift, noise)),
            params={"drift": drift, "noise": sd.Shared(noise)},
            sigma=pm.HalfNormal("error", 0.5),
        )
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("diary_output"))
    output = parser.parse_args().output
    output.mkdir(parents=True, exist_ok=True)
    with build_model(simulate_diaries()):
        idata = pm.sample(step=sd.CWPM(), chains=2, cores=2, random_seed=1)
        summary = az.summary(idata, var_names=list(TRUTH))
        print(summary.assign(truth=np.concatenate(list(TRUTH.values()))).to_string())
        largest = max(float(each.max()) for each in az.rhat(idata).data_vars.values())
        print(f"Largest R-hat: {largest:.3f}")
        sd.plot_paths(idata, channel="mood", subjects=range(4), draws=100, random_seed=1)
        plt.savefig(output / "paths.png")
    print(f"Saved the plot in {output}.")


if __name__ == "__main__":
    main()
