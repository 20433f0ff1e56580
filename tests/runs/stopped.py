"""The runs in the folders `format1_stopped_*`, whose chains were stopped at different stages.

The release that wrote format 1 made each folder, under PyMC 5, by `call` with its default draws.
"""

import pandas as pd
import pymc as pm

import pymc_sdemem as sd

TUNE, DRAWS = 70, 3
#: The iterations that each chain has done. It is finished, in a window, searching, or not begun.
STOPS = [TUNE + DRAWS, 60, 2, 0]
OPTIONS = {"proposal": "euler", "particles": 3, "sweeps": 8}
STEPS = {
    "cwpm": lambda m: sd.CWPM(correlation=0.9, **OPTIONS),
    "iapm": lambda m: sd.IAPM(integrate=["rate"], **OPTIONS),
    "mpm": lambda m: sd.MPM(correlation="block", **OPTIONS),
    "pmmh": lambda m: sd.PMMH(correlation=("block", 0.5), **OPTIONS),
    "particle_gibbs": lambda m: sd.ParticleGibbs(**OPTIONS),
    "beside_nuts": lambda m: [
        sd.CWPM([m["rate"], m["start"], m["sigma"]], **OPTIONS),
        pm.NUTS([m["mu"]], max_treedepth=2, early_max_treedepth=2),
    ],
}


def call(case, checkpoint, draws=DRAWS):
    frame = pd.DataFrame({"id": list("aabb"), "t": [0, 1, 0, 2], "y": [0.1, 0.8, -0.2, 2.4]})
    with pm.Model() as model:
        sd.SDEMEMLikelihood(
            "y",
            sde=lambda rate: (rate, 1),
            data=sd.Panel(frame, "id", "t", "y"),
            x0=pm.Normal("start", shape=2),
            params={"rate": pm.Normal("rate", pm.Normal("mu"), shape=2)},
            sigma=pm.LogNormal("sigma", -0.5, 0.5),
            substeps=2,
        )
        return sd.sample(
            draws,
            tune=TUNE,
            chains=len(STOPS),
            cores=1,
            step=STEPS[case](model),
            random_seed=1,
            checkpoint=checkpoint,
            checkpoint_every=float("inf"),
            progressbar=False,
            compute_convergence_checks=False,
            discard_tuned_samples=False,
        )
