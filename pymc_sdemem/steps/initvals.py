"""Finding which initial values the user gave, since only the others may be jittered.

PyMC hands a step its first point, and does not say which values in it were given. A given value may
equal the default, so this looks up the call stack for ``pm.sample``. If PyMC changes, chains start
exactly at their first point, as they do under any other caller, and nothing else is lost.
"""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import convert_str_to_rv_dict
from pytensor.graph.traversal import ancestors

from pymc_sdemem.model.target import Target

Initvals = Mapping[Any, Any]
#: For all chains, or for each.
AllInitvals = Initvals | Sequence[Initvals | None]


def _locals_of(module: str, function: str) -> Iterator[Mapping[str, Any]]:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if (frame.f_globals.get("__name__"), frame.f_code.co_name) == (module, function):
            yield frame.f_locals


def initvals_of_caller() -> AllInitvals | None:
    """Return the argument of the ``pm.sample`` that is running here, or None if there is none."""
    for variables in _locals_of("pymc.sampling.mcmc", "sample"):
        if "initvals" in variables:
            return variables["initvals"] or {}
    return None


def chain_of_caller() -> int | None:
    """Return the number of the chain that ``pm.sample`` is starting in this process."""
    for variables in _locals_of("pymc.sampling.mcmc", "_iter_sample"):
        return variables.get("chain")
    for variables in _locals_of("pymc.sampling.parallel", "_start_loop"):
        return getattr(variables.get("self"), "chain", None)
    return None


def for_chain(initvals: AllInitvals | None, chain: int | None) -> Initvals | None:
    """Pick one chain's initvals, or return None if they are not known."""
    if initvals is None or isinstance(initvals, Mapping):
        return initvals
    return None if chain is None else initvals[chain] or {}


def free_coordinates(model: pm.Model, target: Target, initvals: Initvals) -> np.ndarray:
    """Mark the step's coordinates that can move and leave every given value as it is."""
    strategies = model.rvs_to_initial_values | convert_str_to_rv_dict(model, dict(initvals))
    held = {rv for rv, strategy in strategies.items() if strategy is not None}
    for rv in list(held):
        # A value between bounds that are variables would move with them.
        if (transform := model.rvs_to_transforms.get(rv)) is not None:
            value = transform.backward(model.rvs_to_values[rv], *rv.owner.inputs)
            held.update(ancestors([value]))
    is_free = np.array([model[label] not in held for label in target.labels])
    return target.owned & is_free[target.variable_of]
