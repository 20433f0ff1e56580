"""Deterministic stand-ins for the likelihood, which a Laplace fit climbs."""

import numpy as np

from pymc_sdemem.filters.layout import KALMAN, MEAN_PATH
from pymc_sdemem.filters.problem import Problem, Settings
from pymc_sdemem.model.target import Target

#: How each runs, and its most substeps. The surrogate "none" leaves the likelihood out.
SURROGATES = {
    "coarse-kalman": (Settings(method=KALMAN), 1),
    "medium-kalman": (Settings(method=KALMAN), 3),
    "kalman": (Settings(method=KALMAN), np.inf),
    "ode": (Settings("euler", method=MEAN_PATH), np.inf),
    "mdb": (Settings("mdb", method=MEAN_PATH), 1),
}
KALMAN_SURROGATES = [name for name in SURROGATES if "kalman" in name]


def surrogate_filters(target: Target, name: str, points: int) -> tuple[list[Problem], Settings]:
    """Describe the filters that evaluate a surrogate at that many points."""
    if name == "none":
        return [], Settings(replicates=points)
    settings, most = SURROGATES[name]
    problems = [each.on(each.grid.coarsened(most)) for each in target.problems]
    return problems, settings._replace(replicates=points)
