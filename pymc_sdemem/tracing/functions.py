"""Call the user's functions once on symbols, and keep what they compute."""

import difflib
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.model.core import BlockModelAccess
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type import TensorType

from pymc_sdemem.kernels.dynamics import Dynamics
from pymc_sdemem.kernels.program import Program
from pymc_sdemem.tracing.gaussian_forms import gaussian_form
from pymc_sdemem.tracing.lowering import Sources, find_zeros, lower
from pymc_sdemem.tracing.programs import checked_program, probes
from pymc_sdemem.tracing.reference import Reference
from pymc_sdemem.tracing.rewrites import with_plain_inputs

HOW_TO_WRITE = (
    "Its arguments are symbols, not numbers. Write pm.math.switch(x > 0, a, b) for `if` and "
    "np.where, pm.math.eq for ==, pm.math.maximum for max, and pm.math.exp for math.exp."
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


def _sources(
    symbols: Symbols, observed: Sequence[Any] = (), censored: Sequence[Any] = ()
) -> Sources:
    shape = symbols.state.type.shape
    sources = {symbols.state: ("state", np.arange(np.prod(shape, dtype=int)).reshape(shape))}
    fields = {"time": [symbols.time], "params": symbols.params.values()}
    fields |= {
        "covariates": symbols.covariates.values(),
        "observed": observed,
        "censored": censored,
    }
    return sources | {v: (name, np.array(i)) for name in fields for i, v in enumerate(fields[name])}


def _with_shape(tensor: Any, symbols: Symbols) -> Any:
    """Fix a tensor's shape at what it is for the first probe that it accepts.

    That is no guess: the graph then asserts the shape, at every point where it is not proven.
    """
    if None not in tensor.type.shape:
        return tensor
    inputs, errors = symbols.flat(), []
    reference, size = Reference(inputs, [tensor]), np.size(_sources(symbols)[symbols.state][1])
    for point in probes(_sources(symbols)):
        values = [point[:size].reshape(inputs[0].type.shape), *map(np.asarray, point[size:])]
        try:
            return pt.specify_shape(tensor, np.shape(reference(values)[0]))
        except Exception as error:
            errors.append(error)
    errors[0].add_note("This was raised by what `sde` returned, at every point that was tried.")
    raise errors[0]


def _trace_sde(sde: Callable[..., Any], symbols: Symbols, model: pm.Model) -> tuple[list, list]:
    """Return the drift and the diffusion as `sde` returned them, and as arrays of fixed shape."""
    returned = call_by_name("sde", sde, symbols)
    if not isinstance(returned, list | tuple) or len(returned) != 2:
        raise ValueError("`sde` must return two things: the drift and the diffusion.")
    drift, diffusion = _tensor("drift", returned[0]), _tensor("diffusion", returned[1])
    _refuse_outsiders("sde", [drift, diffusion], symbols, model)
    if any(map(is_random, ancestors([drift, diffusion]))):
        raise ValueError("`sde` draws random numbers; its noise belongs in the diffusion.")
    d = symbols.state.type.shape[0] if symbols.state.ndim else 1
    fixed = [_with_shape(each, symbols) for each in with_plain_inputs([drift, diffusion], {})]
    shapes = [each.type.shape for each in fixed]
    for role, shape, most in zip(("drift", "diffusion"), shapes, (1, 2), strict=True):
        if len(shape) > most or (shape[0] if shape else 1) != d:
            raise ValueError(
                f"The state has {d} component(s), as x0 says, but `sde` returned a {role} of shape "
                f"{shape}. Give a list with one entry per component"
                + (", or one row per component." if most == 2 else ".")
            )
    return [drift, diffusion], [pt.atleast_1d(each) for each in fixed]


def _sde_program(drift: Any, diffusion: Any, sources: Sources) -> tuple[Program, int]:
    """Return the program for the drift and the diffusion's rows, and the count of its columns.

    A product with a constant zero is no noise, and a column with no noise is left out.
    """
    (d,), absent = drift.type.shape, find_zeros(diffusion, sources)
    names = ["the drift from `sde`", "the diffusion from `sde`"]
    program = checked_program([drift, diffusion], sources, names, np.r_[np.zeros(d, bool), absent])
    zero = len(program.instructions)
    entries = np.where(absent, zero, program.outputs[d:])
    matrix = entries.reshape(d, -1) if diffusion.ndim == 2 else np.where(np.eye(d), entries, zero)
    matrix = matrix[:, (matrix != zero).any(0)]
    program = program._replace(instructions=(*program.instructions, ("constant", 0.0)))
    return program.with_outputs([*program.outputs[:d], *matrix.ravel().tolist()]), matrix.shape[1]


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
    return pt.cast(logp, "float64")


def _censored_by_flag(distribution: Any, value: Any, flag: Any) -> Any:
    """Censor a distribution at the value where the flag says so, and elsewhere as it was."""
    node, lower, upper = distribution.owner, -np.inf, np.inf
    if isinstance(node.op, CensoredRV):
        distribution, lower, upper = node.inputs[:3]
    limits = pt.switch(flag > 0, value, lower), pt.switch(flag < 0, value, upper)
    return pm.Censored.dist(distribution, *limits)


def trace(
    sde: Callable[..., Any],
    observe: Callable[..., Any],
    symbols: Symbols,
    channels: Sequence[Any],
    censored: Sequence[bool],
    model: pm.Model,
) -> Trace:
    """Trace a model. Channels marked as `censored` get the panel's censoring."""
    coefficients, (drift, diffusion) = _trace_sde(sde, symbols, model)
    distributions = _trace_observe(observe, symbols, channels, model)
    used = set(ancestors([*coefficients, *distributions]))
    symbols = symbols._replace(params={k: v for k, v in symbols.params.items() if v in used})
    values, flags = ([pt.dscalar() for _ in channels] for _ in range(2))
    sources = _sources(symbols, values, flags)
    program, noises = _sde_program(drift, diffusion, _sources(symbols))
    densities: list[Any] = []
    forms: list[Any] = []
    for i, each in enumerate(distributions):
        if censored[i]:
            each = _censored_by_flag(each, values[i], flags[i])
        forms += gaussian_form(each, values[i])
        densities.append(_log_density(each, values[i], channels[i]))
    names = [f"the density of {channel!r} from `observe`" for channel in channels]
    density = checked_program(with_plain_inputs(densities, {}), sources, names, stabilise=True)
    gaussian = lower(with_plain_inputs([pt.cast(x, "float64") for x in forms], {}), sources)
    (states,), counts = drift.type.shape, (len(symbols.covariates), len(channels))
    sizes = states, noises, len(symbols.params) + states, *counts
    return Trace(Dynamics(*sizes, program, density, gaussian), symbols, distributions, coefficients)
