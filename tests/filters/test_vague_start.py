"""The Kalman filter under a start that is far vaguer than the data, against exact arithmetic."""

import mpmath
import numpy as np
import pymc as pm
import pytest

from tests.grids.studies import study


@pytest.mark.parametrize(("unit", "vague"), [(1.0, 2.0), (1e-6, 100.0), (1e-9, 10.0)])
@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_a_line_with_a_vague_start_keeps_its_digits(unit, vague, noise):
    times = np.arange(1.0, 9)
    y = unit * (5 + 0.3 * times + np.random.default_rng(0).normal(size=8))
    model = study(
        times,
        y,
        sde=lambda x, g: ([x[1], 0.0], [g, 0.0]),
        observe=lambda x, s: pm.Normal.dist(x[0] + 2 * x[1], s),
        x0=[pm.Normal.dist(0, vague), pm.Normal.dist(0, vague)],
        params={"s": np.array([unit]), "g": np.array([noise * unit])},
    )
    with mpmath.workdps(60):
        design = mpmath.matrix(np.c_[np.ones(8), times + 2].tolist())
        rest = mpmath.matrix(
            (unit**2 * (np.eye(8) + noise**2 * np.minimum.outer(times, times))).tolist()
        )
        covariance, values = design * design.T * vague**2 + rest, mpmath.matrix(y.tolist())
        square = (values.T * mpmath.lu_solve(covariance, values))[0]
        exact = -(square + mpmath.log(mpmath.det(2 * mpmath.pi * covariance))) / 2
    assert model.compile_logp()({}) == pytest.approx(float(exact), abs=1e-4)
