"""The state of a step method as plain values, and back.

PyMC's ``sampling_state`` is a tree of dataclasses. Here each becomes a dict of the fields that
change while sampling. Restoring lays those over the state of a freshly started step, so a saved
state never names a class to import.
"""

import copy
import dataclasses
from typing import Any

from pymc.step_methods.compound import flatten_steps
from pymc.step_methods.hmc.base_hmc import BaseHMC

# Metropolis overwrites this before reading it, and its shape differs between PyMC 5 and 6.
_SCRATCH_FIELDS = {"accept_rate_iter"}
# Not every step lists these in its `sampling_state`. NUTS leaves out its count of divergences.
_ATTRIBUTES = ("tune", "divergences")


def capture_state(step: Any) -> list[dict[str, Any]]:
    """Return the state of each method in a step."""
    states = []
    for method in flatten_steps(step):
        attributes = {name: vars(method)[name] for name in _ATTRIBUTES if name in vars(method)}
        if isinstance(method, BaseHMC):
            # This list gains an entry with every draw, and sampling never reads it.
            method.step_adapt._tuned_stats.clear()
        states.append({"fields": _to_dict(method.sampling_state), "attributes": attributes})
    return states


def restore_state(step: Any, states: list[dict[str, Any]]) -> None:
    """Put the methods of a step into the states that `capture_state` returned."""
    for method, state in zip(flatten_steps(step), states, strict=True):
        method.sampling_state = _overlay(method.sampling_state, state["fields"])
        for name in _ATTRIBUTES:
            if name in state["attributes"]:
                setattr(method, name, state["attributes"][name])


def _changing_fields(state: Any) -> list[str]:
    return [
        field.name
        for field in dataclasses.fields(state)
        if not field.metadata.get("frozen") and field.name not in _SCRATCH_FIELDS
    ]


def _to_dict(state: Any) -> Any:
    if not dataclasses.is_dataclass(state):
        return state
    return {name: _to_dict(getattr(state, name)) for name in _changing_fields(state)}


def _overlay(fresh: Any, saved: Any) -> Any:
    if not dataclasses.is_dataclass(fresh):
        return copy.deepcopy(saved)
    # A field that the saving version of PyMC did not have keeps its fresh value.
    for name in _changing_fields(fresh):
        if name in saved:
            setattr(fresh, name, _overlay(getattr(fresh, name), saved[name]))
    return fresh
