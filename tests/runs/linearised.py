"""The runs in the folders `format2_linearised_*`, whose automatic steps were of one piece each.

The release that wrote format 2 made each folder, under PyMC 6, by `call` with three draws.
"""

import pandas as pd
import pymc as pm

import pymc_sdemem as sd

SDES = {
    "noisy": lambda x, rate: (rate * x, 0.4 * x),
    "ode": lambda x, rate: (rate * x * (1 - x / 4), 0.0),
}


def model_of(case, **arguments):
    frame = pd.DataFrame({"id": list("aabb"), "t": [1, 3, 1, 2], "y": [1.3, 2.8, 0.9, 2.4]})
    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y",
            sde=SDES[case],
            data=sd.Panel(frame, "id", "t", "y"),
            x0=1.0,
            t0=0,
            params={"rate": pm.Normal("rate", 0.5, 0.3, shape=2)},
            sigma=0.3,
            **arguments,
        )
    return model


def call(model, checkpoint, draws):
    options = {"tune": 30, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    step = sd.CWPM(sweeps=2, model=model)
    return sd.sample(
        draws,
        step=step,
        model=model,
        checkpoint=checkpoint,
        compute_convergence_checks=False,
        **options,
    )
