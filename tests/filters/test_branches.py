"""Skipping the costly side of a log density must change no value."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_sdemem as sd
from pymc_sdemem.sde.program import Inputs
from tests.native.lanes import on_lanes

LOWER, UPPER = -1.0, 1.5


def program_of(observe, y):
    panel = sd.Panel(pd.DataFrame({"id": 1, "t": [1.0, 2.0], "y": y}), "id", "t", "y")
    with pm.Model():
        variable = sd.SDEMEMLikelihood(
            "y", sde=lambda x: (-x, 1.0), observe=observe, data=panel, x0=0.0
        )
    return variable.owner.op.cohort.problem.dynamics.log_density


@pytest.mark.parametrize("share", [0.0, 0.05, 0.5, 1.0])
def test_a_censored_density_is_right_however_the_lanes_are_mixed(share):
    program = program_of(lambda x: pm.Censored.dist(pm.Normal.dist(x), LOWER, UPPER), [0.0, 1.0])
    rng = np.random.default_rng(0)
    x, y = rng.normal(0, 4, 400), rng.uniform(LOWER, UPPER, 400)
    y = np.where(rng.random(400) < share, rng.choice([LOWER, UPPER], 400), y)
    found = on_lanes(lambda x, y: program.run(Inputs([x], [0.0], [0.0], [], [y]))[0], x, y)
    tails = stats.norm.logcdf(y, x), stats.norm.logsf(y, x)
    exact = np.select([y == LOWER, y == UPPER], tails, stats.norm.logpdf(y, x))
    np.testing.assert_allclose(found, exact, 1e-7, 1e-12)
    branches = [each for sides in program.costly_branches().values() for each in sides]
    assert sum(each.if_true for each in branches) == 2


def test_a_check_of_the_support_is_no_branch():
    program = program_of(lambda x: pm.NegativeBinomial.dist(mu=2.0, alpha=pm.math.exp(x)), [0, 1])
    assert "gammaln" in [name for name, *_ in program.instructions]
    assert not program.costly_branches()
