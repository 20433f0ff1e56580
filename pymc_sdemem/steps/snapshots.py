"""A chain's whole state as named arrays, numbers and words, and back."""

from typing import Any

import numpy as np

from pymc_sdemem.steps.plans import Plan
from pymc_sdemem.steps.sampler import Sampler
from pymc_sdemem.steps.search import Search
from pymc_sdemem.steps.warmup import WarmUp


def take_snapshot(sampler: Sampler, warm_up: WarmUp) -> dict[str, Any]:
    """Describe the chain. The arrays are the chain's own, not copies."""
    own = {name: value for name, value in vars(warm_up).items() if name != "search"}
    return {
        "plan": sampler.plan._asdict(),
        "chain": {name: getattr(*field) for name, field in sampler.saved_fields().items()},
        "search": dict(vars(warm_up.search)),
        "warm_up": own,
    }


def restore_snapshot(sampler: Sampler, snapshot: dict[str, Any]) -> WarmUp:
    """Put a sampler into the state that a snapshot describes."""
    sampler.configure(Plan(**snapshot["plan"]))
    for name, (owner, field) in sampler.saved_fields().items():
        if isinstance(getattr(owner, field), np.ndarray):
            getattr(owner, field)[...] = snapshot["chain"][name]
        else:
            setattr(owner, field, snapshot["chain"][name])
    return WarmUp(Search(**snapshot["search"]), **snapshot["warm_up"])
