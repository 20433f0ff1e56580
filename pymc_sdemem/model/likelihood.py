"""`SDEMEMLikelihood`: checking its arguments and adding it to the model."""

from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_sdemem.data import Panel
from pymc_sdemem.kernels.factory import MAX_PARTICLES, MAX_SUBSTEPS, Settings, check_memory
from pymc_sdemem.model.alignment import as_tensor, check_subject_coords, per_subject
from pymc_sdemem.model.assignment import particle_variables
from pymc_sdemem.model.axes import Labelling
from pymc_sdemem.model.cohort import Cohort
from pymc_sdemem.model.stepping import Stepping
from pymc_sdemem.model.variable import SDEMEMRV
from pymc_sdemem.tracing.functions import Symbols, trace

#: The key of the `sigma` argument among the parameters. No user's name can equal it.
SIGMA = ("sigma",)


def check_count(name: str, value: Any, most: int, least: int = 1) -> int:
    """Refuse anything but a whole number in range."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise ValueError(
            f"`{name}` must be a whole number from {least} to {most:,}; got {value!r}."
        )
    return int(value)


def SDEMEMLikelihood(
    name: str,
    *,
    sde: Callable[..., Any],
    data: Panel,
    x0: Any,
    params: Mapping[str, Any] | None = None,
    sigma: Any = None,
    observe: Callable[..., Any] | None = None,
    substeps: int | str = "auto",
    max_step: float | None = None,
    t0: Any = None,
    particles: int = 32,
    model: pm.Model | None = None,
) -> pt.TensorVariable:
    """Add the observations of an SDE mixed-effects model to a PyMC model.

    Each subject's state follows the Ito SDE ``dx = drift dt + diffusion dW``.

    Parameters
    ----------
    name
        The name of the observed variable.
    sde
        Returns the drift and the diffusion. It takes, by name, whichever it needs of ``x``, ``t``,
        the keys of `params` and the panel's covariates. For a vector state the drift is a list,
        and the diffusion a list (diagonal) or a list of rows.
    data
        The measurements.
    x0
        The state at each subject's first record, or at `t0`. A list makes the state a vector.
    params
        Each value, like `x0` and `sigma`, is a number or a PyTensor expression: a scalar, or one
        per subject. Values with labels (dims, a Series, a dict or a DataArray) are matched to
        subjects by label, and others by position.
    sigma
        Short for ``observe=lambda x: pm.Normal.dist(x, sigma)``. With several observed columns,
        each measures one state, and `sigma` may be a list.
    observe
        Takes arguments as `sde` does. Returns a PyMC distribution, or a list with one for each
        observed column.
    substeps
        With ``"auto"``, a linear SDE has exact transitions, and any other has steps that are short
        enough not to move the posterior. With a number, the model is instead the Euler-Maruyama
        chain with that many equal steps between records.
    max_step
        The model is the Euler-Maruyama chain with the fewest equal steps between records that are
        no longer than this.
    t0
        When the state equals `x0`: one time, or one per subject, matched in the same way.
    particles
        The particles of the variable's own logp. The particle steps choose their own.
    model
        The model, if not the one on the context stack.

    Returns
    -------
    TensorVariable
        The observed variable, along the panel's ``obs``.

    Notes
    -----
    The variable's logp is a particle estimate with fixed noise, and has no gradient. Stock PyMC
    steps, ``pm.find_MAP`` and ``pm.sample_smc`` therefore see an approximation. `CWPM` and the
    other particle steps sample the exact posterior, and plain ``pm.sample()`` chooses `CWPM`.
    """
    model = pm.modelcontext(model)
    if not isinstance(data, Panel):
        raise TypeError(
            f"`data` must be a Panel; got a {type(data).__name__}. Wrap a DataFrame as "
            "Panel(frame, subject=..., time=..., observed=...)."
        )
    if not len(data.observations):
        raise ValueError("The panel has no observed values.")
    if (sigma is None) == (observe is None):
        raise ValueError("Give exactly one of `sigma` and `observe`.")
    stepping = _read_stepping(substeps, max_step)
    particles = check_count("particles", particles, MAX_PARTICLES)
    values = _named_values(params, sigma, data)
    initial = list(x0) if isinstance(x0, list | tuple) else [x0]
    if not initial:
        raise ValueError("`x0` is an empty list.")
    states = len(initial) if isinstance(x0, list | tuple) else None
    symbols = Symbols.create(states, list(values), data.covariates)
    observe = observe or _gaussian_error(symbols, data)
    censored = (data.records.censored != 0).any(0)
    traced = trace(sde, observe, symbols, data.channels, censored, model)

    labelled = {_label(key): values[key] for key in traced.symbols.params}
    labelled |= {"x0" if states is None else f"x0[{i}]": each for i, each in enumerate(initial)}
    tensors = {label: as_tensor(label, value, data) for label, value in labelled.items()}
    if not any(isinstance(rv.owner.op, SDEMEMRV) for rv in model.root.observed_RVs):
        check_subject_coords(model, data, list(tensors.values()))
    labelling = Labelling(model, data)
    matrix = pt.stack([per_subject(label, each, labelling) for label, each in tensors.items()])
    cohort = Cohort(traced, data, stepping, t0, particles)
    check_memory(cohort.problem, Settings("guided", particles))
    rv, dims = SDEMEMRV.create(cohort, matrix), (_obs_dim(model, name, data),)
    rv = model.register_rv(rv, name, observed=cohort.values, dims=dims)
    for variable in particle_variables(model.root):
        variable.tag.wants_particle_step = True
    return rv


def _read_stepping(substeps: Any, max_step: Any) -> Stepping:
    if not (isinstance(substeps, str) and substeps == "auto"):
        if max_step is not None:
            raise ValueError("Give at most one of `substeps` and `max_step`.")
        return Stepping(substeps=check_count("substeps", substeps, MAX_SUBSTEPS))
    if max_step is None:
        return Stepping()
    if isinstance(max_step, bool) or not isinstance(max_step, Real) or not float(max_step) > 0:
        raise ValueError(f"`max_step` must be a positive number of time units; got {max_step!r}.")
    return Stepping(max_step=float(max_step))


def _label(key: Any) -> str:
    return (
        f"params[{key!r}]" if isinstance(key, str) else f"sigma[{key[1]}]" if key[1:] else "sigma"
    )


def _named_values(params: Any, sigma: Any, data: Panel) -> dict[Any, Any]:
    if not isinstance(params, Mapping | None):
        raise TypeError(f"`params` must be a dict of names and values; got {params!r}.")
    values = dict(params or {})
    for key in values:
        if not isinstance(key, str):
            raise TypeError(f"The keys of `params` must be text; got {key!r}.")
    names = ["x", "t", *values, *data.covariates]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(
            f"The name {repeated[0]!r} has two meanings: x (the state), t (the time), the keys of "
            "`params` and the panel's covariates must all differ."
        )
    if isinstance(sigma, list | tuple):
        if len(sigma) != len(data.channels):
            raise ValueError(f"A list for `sigma` needs one entry for each of {data.channels}.")
        return values | {(*SIGMA, i): each for i, each in enumerate(sigma)}
    return values if sigma is None else values | {SIGMA: sigma}


def _gaussian_error(symbols: Symbols, data: Panel) -> Callable[..., Any]:
    states = list(symbols.state) if symbols.state.ndim else [symbols.state]
    if len(states) != len(data.channels):
        raise ValueError(
            f"`sigma` needs one observed column for each state, but there are {len(states)} "
            f"state(s) and {len(data.channels)} column(s). Say what is measured, as in "
            "observe=lambda x, s: pm.Normal.dist(x[0], s)."
        )
    scales = [
        symbols.params.get((*SIGMA, i), symbols.params.get(SIGMA)) for i in range(len(states))
    ]
    return lambda: list(map(pm.Normal.dist, states, scales))


def _obs_dim(model: pm.Model, name: str, data: Panel) -> str:
    """Use the dimension ``obs``, or one of the variable's own if that is another panel's."""
    labels = data.coords["obs"]
    for dim in "obs", f"{name}_obs", f"{model.name_for(name)}_obs":
        if dim not in model.coords:
            model.add_coord(dim, labels)
        if pd.Index(model.coords[dim] or ()).equals(pd.Index(labels)):
            return dim
    raise ValueError(f"The dimension {dim!r} is needed for {name!r}, but has other coords.")
