"""Format 1 stays readable. The folders `format1*` are never to be regenerated or edited."""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sdemem as sd
from pymc_sdemem.compat import get_group
from pymc_sdemem.runs import sample
from tests.models import panel_of
from tests.runs.walk import Walk

FIXTURE = Path(__file__).with_name("format1")
pytestmark = pytest.mark.usefixtures("no_compilation")


def fixture_call(draws, checkpoint):
    """The call that wrote the fixture under PyMC 5, with draws=2 and then draws=4."""
    with pm.Model():
        drift = pm.Normal("drift", shape=2)
        mean, sigma = pm.Normal("mean"), pm.HalfNormal("sigma")
        count = pm.Poisson("count", 3)
        dose = pm.Data("dose", [1.0, 2.0, 4.0])
        pm.Normal("y", mean * dose + count / 10, sigma, observed=[0.5, 1.5, 2.0])
        return sample(
            draws,
            tune=6,
            chains=2,
            cores=1,
            step=[Walk([drift]), pm.NUTS([mean]), pm.Slice([sigma]), pm.Metropolis([count])],
            random_seed=1,
            checkpoint=checkpoint,
            checkpoint_every=float("inf"),
            progressbar=False,
            compute_convergence_checks=False,
        )


def test_the_fixture_opens_and_extends(tmp_path, iterations_run):
    folder = shutil.copytree(FIXTURE, tmp_path / "fit")
    posterior = get_group(fixture_call(6, folder), "posterior")
    assert iterations_run == [(0, 10), (0, 11), (1, 10), (1, 11)]
    np.testing.assert_allclose(
        posterior["mean"][:, 3], [0.4637486214238953, 0.12621809412197105], rtol=1e-12
    )
    # `Walk` depends on no library's sampler, so its new draws are known as well.
    np.testing.assert_allclose(
        posterior["drift"][:, 5, 0], [0.2789129614065219, 0.1670405803035523], rtol=1e-12
    )


def particle_call(step, draws, checkpoint):
    """The call that wrote each particle step's fixture, with draws=2."""
    frame = pd.DataFrame(
        {"subject": list("aabb"), "time": [0, 1, 0, 2], "y": [0.1, 0.8, -0.2, 2.4]}
    )
    with pm.Model():
        params = {"rate": pm.Normal("rate", pm.Normal("mu"), shape=2)}
        arguments = {"x0": 0, "params": params, "sigma": pm.HalfNormal("sigma"), "substeps": 2}
        sd.SDEMEMLikelihood("y", sde=lambda rate: (rate, 1), data=panel_of(frame), **arguments)
        options = {"tune": 30, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
        own = step(particles=2, sweeps=4)
        return sample(
            draws, step=own, checkpoint=checkpoint, compute_convergence_checks=False, **options
        )


@pytest.mark.parametrize("step", [sd.CWPM, sd.IAPM, sd.MPM])
def test_a_particle_steps_fixture_opens_and_extends(step, tmp_path, iterations_run):
    folder = shutil.copytree(FIXTURE.with_name(f"format1_{step.name}"), tmp_path / "fit")
    rate = get_group(particle_call(step, 12, folder), "posterior")["rate"]
    assert iterations_run == [(0, i) for i in range(32, 42)]
    assert (rate[0, 2:].std("draw") > 0).all()


def test_the_files_are_as_documented(tmp_path):
    fixture_call(2, tmp_path)
    fixture_call(4, tmp_path)
    for folder in (FIXTURE, tmp_path):
        assert sorted(path.name for path in folder.iterdir()) == [
            "draws-000001.npz",
            "draws-000002.npz",
            "lock",
            "manifest.json",
            "origin.npz",
            "state-000002.npz",
        ]
        manifest = json.loads((folder / "manifest.json").read_text())
        assert (manifest["format"], manifest["version"]) == ("pymc-sdemem checkpoint", 1)
        newest = hashlib.sha256((folder / "draws-000002.npz").read_bytes()).hexdigest()
        assert manifest["sha256"]["draws"] == newest
        for path in folder.glob("*.npz"):
            with np.load(path, allow_pickle=False) as archive:
                assert json.loads(archive["index"].tobytes())
                assert all(archive[name].dtype.kind in "biuf" for name in archive)
