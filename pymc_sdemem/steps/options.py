"""The steps' options, checked."""

from collections.abc import Collection
from numbers import Real
from typing import Any, NamedTuple

from pymc_sdemem.kernels.factory import MAX_PARTICLES
from pymc_sdemem.kernels.proposals import PROPOSALS
from pymc_sdemem.model.likelihood import check_count
from pymc_sdemem.moves.state import EVERY_UNIT, NO_UNIT, ONE_UNIT

MAX_EFFECT_DRAWS, MAX_SWEEPS, MAX_THREADS = 100_000, 1_000_000, 1024
#: For each of the paper's importance densities, the surrogate of the likelihood.
IMPORTANCE = {"prior": "none", "laplace-ode": "ode", "laplace-mdb": "mdb"}


class Correlation(NamedTuple):
    """Whose noise the subject and the shared move change, and how much of it they keep."""

    subject_scope: int
    shared_scope: int
    keep: float = 0.0


CORRELATIONS = {
    "auto": Correlation(EVERY_UNIT, NO_UNIT),
    "none": Correlation(EVERY_UNIT, EVERY_UNIT),
    "block": Correlation(ONE_UNIT, ONE_UNIT),
}


class Options(NamedTuple):
    """What the user asked for. None leaves a choice to warm-up."""

    method: str
    correlation: Correlation
    proposal: str | None = None
    particles: int | None = None
    sweeps: int | None = None
    importance: str | None = None
    effect_draws: int | None = None
    rqmc: bool = True
    integrate: tuple[str, ...] | None = None

    @property
    def uses_paths(self) -> bool:
        """Whether the sweep passes through a latent path."""
        return self.method in ("MPM", "ParticleGibbs")


def is_auto(value: Any) -> bool:
    """Tell whether an option is left at its default."""
    return isinstance(value, str) and value == "auto"


def choice(name: str, value: Any, allowed: Collection[str]) -> str | None:
    """Check an option that is ``"auto"`` or one of a few words."""
    if not isinstance(value, str) or not (value in allowed or is_auto(value)):
        words = ", ".join(map(repr, ["auto", *allowed]))
        raise ValueError(f"`{name}` must be one of {words}; got {value!r}.")
    return None if is_auto(value) else value


def count(name: str, value: Any, most: int, least: int = 1) -> int | None:
    """Check an option that is ``"auto"`` or a count."""
    return None if is_auto(value) else check_count(name, value, most, least)


def read_correlation(method: str, value: Any) -> Correlation:
    """Check the `correlation` option."""
    if isinstance(value, str) and value in CORRELATIONS:
        # PMMH has one move, which must therefore refresh some noise.
        return CORRELATIONS["block" if method == "PMMH" and is_auto(value) else value]
    in_blocks = isinstance(value, tuple | list) and len(value) == 2 and value[0] == "block"
    keep = value[1] if in_blocks else value
    if method == "IAPM":
        raise ValueError(f"IAPM's `correlation` must be 'auto', 'none' or 'block'; got {value!r}.")
    if isinstance(keep, bool) or not isinstance(keep, Real) or not 0 <= float(keep) < 1:
        raise ValueError(
            "`correlation` must be 'auto', 'none', 'block', a number from 0 up to but not "
            f"including 1, or ('block', number); got {value!r}."
        )
    return CORRELATIONS["block" if in_blocks else "none"]._replace(keep=float(keep))


def read_options(
    method: str,
    *,
    proposal: Any = "auto",
    particles: Any = "auto",
    correlation: Any = "auto",
    sweeps: Any = "auto",
    importance: Any = "auto",
    effect_draws: Any = "auto",
    rqmc: Any = "auto",
    integrate: Any = "auto",
) -> Options:
    """Check a step's options."""
    if not (is_auto(rqmc) or isinstance(rqmc, bool)):
        raise ValueError(f"`rqmc` must be True, False or 'auto'; got {rqmc!r}.")
    listed = integrate if isinstance(integrate, list | tuple | set) else [integrate]
    names = tuple(sorted(str(getattr(each, "name", each)) for each in listed))
    is_gibbs = method == "ParticleGibbs"
    return Options(
        method,
        Correlation(NO_UNIT, NO_UNIT) if is_gibbs else read_correlation(method, correlation),
        choice("proposal", proposal, PROPOSALS),
        count("particles", particles, MAX_PARTICLES, least=2 if is_gibbs else 1),
        count("sweeps", sweeps, MAX_SWEEPS),
        choice("importance", importance, IMPORTANCE),
        count("effect_draws", effect_draws, MAX_EFFECT_DRAWS),
        bool(rqmc),
        None if is_auto(integrate) else names,
    )
