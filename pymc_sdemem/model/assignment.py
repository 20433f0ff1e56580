"""Which variables ``pm.sample`` should give to a particle step."""

from typing import Any


def wants_particle_step(var: Any) -> bool:
    """Tell whether an `SDEMEMLikelihood` descends from a free variable."""
    return bool(getattr(var.tag, "wants_particle_step", False))
