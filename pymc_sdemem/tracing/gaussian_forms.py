"""Gaussian forms of the observation distributions that are better known by formula.

Each gives a residual, whose slope in the state is used, and a variance. A normal form is exact. The
others say where a density has its peak, which a quadrature around the prediction can miss: far out
in a heavy tail, or within a narrow support. Any other distribution is left to
`filters.moment_matching`. The filter's weights use the true density, so a poor form costs particles
but never bias.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

#: By the class of the distribution's Op. Each takes the value and the Op's parameters, and
#: gives the residual, the variance, and whether the two only approximate the density.
FORMS: dict[type, Callable[..., tuple[Any, Any, bool]]] = {
    pm.Normal.rv_type: lambda y, mu, sigma: (y - mu, sigma**2, False),
    pm.LogNormal.rv_type: lambda y, mu, sigma: (pt.log(y) - mu, sigma**2, False),
    pm.StudentT.rv_type: lambda y, nu, mu, sigma: (y - mu, sigma**2 * (nu + 3) / (nu + 1), True),
    pm.Cauchy.rv_type: lambda y, mu, scale: (y - mu, 2 * scale**2, True),
    pm.Uniform.rv_type: lambda y, lower, upper: (
        y - (lower + upper) / 2,
        (upper - lower) ** 2 / 8,
        True,
    ),
}


def gaussian_form(distribution: Any, y: Any) -> list[Any]:
    """Return a residual, a variance, and 0 if the two cannot mislead a proposal, or else 1.

    The variance is infinite where there is no form.
    """
    node = distribution.owner
    form = FORMS.get(type(node.op))
    residual, variance, is_approximate = (
        form(y, *node.op.dist_params(node)) if form else (0.0, np.inf, False)
    )
    return [pt.as_tensor(each) for each in (residual, variance, np.float64(is_approximate))]
