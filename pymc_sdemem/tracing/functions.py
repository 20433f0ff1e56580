"""Call the user's functions once on symbols, and keep what they compute."""

import difflib
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.model.core import BlockModelAccess
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type import TensorType

from pymc_sdemem.kernels.dynamics import Dynamics
from pymc_sdemem.tracing.gaussian_forms import gaussian_form
from pymc_sdemem.tracing.lowering import lower

HOW_TO_WRITE = (
    "Its arguments are symbols, not numbers. Write pm.math.switch(x > 0, a, b) for `if` and "
    "np.where, pm.math.maximum for max, and pm.math.exp for math.exp."
)


class Symbols(NamedTuple):
    """The arguments on offer to the user's functions."""

    state: Any
    time: Any
    params: dict[Any, Any]
    covariates: dict[Any, Any]

    @classmethod
    def create(cls, states: int | None, params: Sequence[Any], covariates: Sequence[Any]) -> Any:
        """Make symbols; `states` is None for a scalar state."""
        state = pt.tensor("x", dtype="float64", shape=() if states is None else (states,))
        named = [{name: pt.dscalar() for name in names} for names in (params, covariates)]
        return cls(state, pt.dscalar("t"), *named)

    def flat(self) -> list[Any]:
        """List the symbols: state, time, parameters, covariates."""
        return [self.state, self.time, *self.params.values(), *self.covariates.values()]


class Trace(NamedTuple):
    """A traced model: its programs, and the graphs from which observations are simulated."""

    dynamics: Dynamics
    symbols: Symbols  # with only the parameters that are used
    distributions: list[Any]
    coefficients: list[Any]  # the drift and the diffusion as `sde` returned them, not rewritten


def is_random(variable: Any) -> bool:
    """Tell whether a variable is the output of a distribution."""
    return isinstance(getattr(variable.owner, "op", None), RandomVariable | SymbolicRandomVariable)


def call_by_name(role: str, function: Callable[..., Any], symbols: Symbols) -> Any:
    """Give a function the symbols that it names."""
    if not callable(function):
        raise TypeError(f"`{role}` must be a function; got a {type(function).__name__}.")
    offered = {"x": symbols.state, "t": symbols.time, **symbols.params, **symbols.covariates}
    offered = {name: symbol for name, symbol in offered.items() if isinstance(name, str)}
    positional: list[Any] = []
    named: dict[str, Any] = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            named |= offered
        elif name in offered and parameter.kind is parameter.POSITIONAL_ONLY:
            positional.append(offered.pop(name))
        elif name in offered:
            named[name] = offered[name]
        elif parameter.default is parameter.empty:
            close = difflib.get_close_matches(name, list(offered), 1)
            raise ValueError(
                f"`{role}` asks for {name!r}, which is not in `params` or among the panel's "
                f"covariates. It may take: {', '.join(offered)}."
                + (f" Did you mean {close[0]!r}?" if close else "")
            )
    blocked = "Return a distribution without a name, such as pm.Normal.dist(x, sigma)."
    try:
        with BlockModelAccess(error_msg_on_access=blocked):
            return function(*positional, **named)
    except Exception as error:
        state = "a scalar, since x0 is not a list" if symbols.state.ndim == 0 else "a vector"
        advice = f"The state x is {state}." if isinstance(error, IndexError) else HOW_TO_WRITE
        raise TypeError(
            f"`{role}` cannot be traced ({type(error).__name__}: {error}). {advice}"
        ) from error


def _tensor(role: str, value: Any) -> Any:
    """Stack nested lists of symbols and numbers."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    try:
        if isinstance(value, list | tuple):
            return pt.stack([_tensor(role, each) for each in value])
        return pt.cast(pt.as_tensor(value), "float64")
    except (TypeError, ValueError, NotImplementedError) as error:
        raise ValueError(
            f"The {role} that `sde` returned is not a number, a list, or a list of equal rows."
        ) from error


def _shape(tensor: Any, symbols: Symbols) -> tuple[int, ...]:
    if None not in tensor.type.shape:
        return tuple(tensor.type.shape)
    ones = {symbol: np.ones(symbol.type.shape) for symbol in symbols.flat()}
    return tuple(tensor.shape.eval(ones, mode="FAST_COMPILE", on_unused_input="ignore").tolist())


def _trace_sde(
    sde: Callable[..., Any], symbols: Symbols, model: pm.Model
) -> tuple[list, list, list]:
    """Return the drift's entries, the diffusion's rows, and both as `sde` returned them."""
    returned = call_by_name("sde", sde, symbols)
    if not isinstance(returned, list | tuple) or len(returned) != 2:
        raise ValueError("`sde` must return two things: the drift and the diffusion.")
    drift, diffusion = _tensor("drift", returned[0]), _tensor("diffusion", returned[1])
    _refuse_outsiders("sde", [drift, diffusion], symbols, model)
    if any(map(is_random, ancestors([drift, diffusion]))):
        raise ValueError("`sde` draws random numbers; its noise belongs in the diffusion.")
    d = symbols.state.type.shape[0] if symbols.state.ndim else 1
    shapes = _shape(drift, symbols), _shape(diffusion, symbols)
    for role, shape, most in zip(("drift", "diffusion"), shapes, (1, 2), strict=True):
        if len(shape) > most or (shape[0] if shape else 1) != d:
            raise ValueError(
                f"The state has {d} component(s), as x0 says, but `sde` returned a {role} of shape "
                f"{shape}. Give a list with one entry per component"
                + (", or one row per component." if most == 2 else ".")
            )
    coefficients = [drift, diffusion]
    drift, diffusion = pt.atleast_1d(drift), pt.atleast_1d(diffusion)
    if diffusion.ndim == 1:
        rows = [[diffusion[i] if i == j else pt.zeros(()) for j in range(d)] for i in range(d)]
    else:
        rows = [[diffusion[i, j] for j in range(shapes[1][1])] for i in range(d)]
    return [drift[i] for i in range(d)], rows, coefficients


def _trace_observe(
    observe: Callable[..., Any], symbols: Symbols, channels: Sequence[Any], model: pm.Model
) -> list[Any]:
    returned = call_by_name("observe", observe, symbols)
    distributions = list(returned) if isinstance(returned, list | tuple) else [returned]
    if len(distributions) != len(channels):
        raise ValueError(
            f"`observe` returned {len(distributions)} distribution(s), but the panel has "
            f"{len(channels)} observed column(s): {list(channels)}. Return a list, one for each."
        )
    for channel, each in zip(channels, distributions, strict=True):
        if not isinstance(each, pt.TensorVariable) or not any(map(is_random, ancestors([each]))):
            raise TypeError(
                f"`observe` must return a PyMC distribution for {channel!r}, such as "
                "pm.Normal.dist(x, sigma)."
            )
        if each.ndim:
            raise ValueError(
                f"`observe` returned a distribution with {each.ndim} dimension(s) for {channel!r}; "
                "it must be scalar. Index a vector state, as in x[0]."
            )
    _refuse_outsiders("observe", distributions, symbols, model)
    return distributions


def _refuse_outsiders(role: str, outputs: list[Any], symbols: Symbols, model: pm.Model) -> None:
    named, own = set(model.named_vars.values()), set(symbols.flat())
    for variable in ancestors(outputs):
        is_input = variable.owner is None and isinstance(variable.type, TensorType)
        if (variable in named or (is_input and variable not in own)) and not isinstance(
            variable, Constant
        ):
            raise ValueError(
                f"`{role}` uses the variable {variable.name or variable!r} from outside. Put it in "
                "`params`, and take it as an argument."
            )


def _log_density(distribution: Any, y: Any, channel: Any) -> Any:
    try:
        logp = pm.logp(distribution, y)
    except (NotImplementedError, RuntimeError, ValueError) as error:
        raise ValueError(f"The distribution of {channel!r} has no usable logp: {error}") from error
    if any(map(is_random, ancestors([logp]))):
        raise ValueError(f"The distribution of {channel!r} has random parameters of its own.")
    return rewrite_graph(clone_replace(logp), include=("canonicalize", "stabilize"), clone=False)


def trace(
    sde: Callable[..., Any],
    observe: Callable[..., Any],
    symbols: Symbols,
    channels: Sequence[Any],
    censored: Sequence[bool],
    model: pm.Model,
) -> Trace:
    """Trace a model. Channels marked as `censored` get the panel's censoring."""
    drift, rows, coefficients = _trace_sde(sde, symbols, model)
    distributions = _trace_observe(observe, symbols, channels, model)
    used = set(ancestors([*drift, *(entry for row in rows for entry in row), *distributions]))
    symbols = symbols._replace(params={k: v for k, v in symbols.params.items() if v in used})
    values, flags = ([pt.dscalar() for _ in channels] for _ in range(2))
    inputs = {symbols.state: ("state", np.arange(len(drift)).reshape(symbols.state.type.shape))}
    fields = {"time": [symbols.time], "observed": values, "censored": flags}
    fields |= {"params": [*symbols.params.values()], "covariates": [*symbols.covariates.values()]}
    inputs |= {v: (field, np.array(i)) for field in fields for i, v in enumerate(fields[field])}

    columns = [list(column) for column in zip(*rows, strict=True)]
    noisy = [c for c in columns if not all(map(lower(c, inputs).is_zero, range(len(c))))]
    entries = [entry for row in zip(*noisy, strict=True) for entry in row]
    densities: list[Any] = []
    forms: list[Any] = []
    for i, each in enumerate(distributions):
        if censored[i] and type(each.owner.op).__name__ != "CensoredRV":
            low = pt.switch(flags[i] > 0, values[i], -np.inf)
            each = pm.Censored.dist(each, low, pt.switch(flags[i] < 0, values[i], np.inf))
        forms += gaussian_form(each, values[i])
        densities.append(_log_density(each, values[i], channels[i]))
    sizes = len(drift), len(noisy), len(symbols.params) + len(drift), len(symbols.covariates)
    programs = (lower(outputs, inputs) for outputs in ([*drift, *entries], densities, forms))
    return Trace(Dynamics(*sizes, len(channels), *programs), symbols, distributions, coefficients)
