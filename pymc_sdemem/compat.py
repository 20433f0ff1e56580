"""The differences between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

from typing import Any

import numpy as np
import xarray as xr


def start_chain(step: Any, rng: np.random.Generator, tune: int, draws: int) -> None:
    """Hand a step its generator at the start of a chain."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)


def get_group(idata: Any, name: str) -> xr.Dataset:
    """Return one group of an ``InferenceData`` or ``DataTree`` as a dataset."""
    try:
        group = idata[name]
    except (KeyError, TypeError, IndexError):
        raise ValueError(
            f"Expected the result of pm.sample, with a {name!r} group; "
            f"got a {type(idata).__name__} without one."
        ) from None
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


def set_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    """Add a group to an ``InferenceData`` or ``DataTree``, or replace it."""
    if isinstance(idata, xr.DataTree):
        idata[name] = dataset
        return
    if name in idata.groups():
        delattr(idata, name)
    idata.add_groups({name: dataset})
