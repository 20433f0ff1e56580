"""A parameter as the user gives it, and as rows of the matrix of parameters by subject."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.replace import vectorize_graph

from pymc_sdemem.model.alignment import as_tensor, per_subject, without_labels
from pymc_sdemem.model.axes import Labelling
from pymc_sdemem.model.tensors import shape_of, unnamed_draws
from pymc_sdemem.tracing.functions import Trace
from pymc_sdemem.tracing.symbols import symbol


@dataclass(frozen=True, eq=False)
class Shared:
    """One vector or matrix for all subjects.

    Without this, the first axis of a value in `params` runs over subjects.

    Parameters
    ----------
    value
        An array, or an expression of the model's variables and its ``pm.Data``. As `x0`, it may be
        a vector of distributions, from which each subject draws its own state.
    """

    value: Any


class Argument(NamedTuple):
    """A value of some shape for each subject."""

    value: Any  # has that shape if it is shared, and else a further first axis
    shape: tuple[int, ...]

    @classmethod
    def read(cls, role: str, value: Any, labelling: Labelling) -> "Argument":
        """Convert and align a user's value."""
        if isinstance(value, Shared):
            tensor = without_labels(role, value.value)
        else:
            tensor = as_tensor(role, value, labelling.panel)
        if unnamed_draws(tensor, labelling.model):
            raise ValueError(
                f"{role} holds a distribution that has no name, and so would not be sampled. Name "
                'it, as in pm.Normal("name", ...). Only `x0` integrates one out, given whole or in '
                "a list by state, with any differences between subjects in its parameters."
            )
        if not isinstance(value, Shared):
            tensor = per_subject(role, tensor, labelling)
            return cls(tensor, tensor.type.shape[1:])
        if 0 in (shape := shape_of(tensor)):
            raise ValueError(f"{role} is empty: its shape is {shape}.")
        if isinstance(tensor, Constant):
            return cls(tensor, shape)
        return cls(pt.specify_shape(tensor, shape) if shape else tensor, shape)

    @property
    def is_shared(self) -> bool:
        """Whether `value` has no axis for subjects."""
        return bool(self.value.ndim == len(self.shape))

    def stand_in(self) -> Any:
        """Return what the user's functions get. A fixed array's zeros then cost nothing."""
        if self.is_shared and isinstance(self.value, Constant):
            return pt.constant(np.array(self.value.data), dtype="float64")
        return symbol(self.shape)

    def component(self, i: int) -> "Argument":
        """Take an entry of a vector."""
        return Argument(self.value[..., i], ())

    def rows(self, count: int) -> Any:
        """Return the elements by subject."""
        size = math.prod(self.shape)
        if self.is_shared:
            return pt.broadcast_to(self.value.reshape((size,))[:, None], (size, count))
        return self.value.reshape((count, size)).T if self.shape else self.value[None]


def parameter_matrix(
    trace: Trace, arguments: Mapping[Any, Argument], initial: list[Argument], count: int
) -> Any:
    """Join a block of rows for each of a trace's parameters, and a row for each initial state."""
    symbols, blocks = trace.symbols.params, []
    given = {each: arguments[key].value for key, each in symbols.items() if key in arguments}
    for key, each in symbols.items():
        if key in trace.derived:
            value = pt.cast(vectorize_graph(trace.derived[key], given), "float64")
            shape = (count, *each.type.shape)[value.ndim == each.ndim :]
            blocks.append(Argument(pt.specify_shape(value, shape), each.type.shape))
        else:
            blocks.append(arguments[key])
    return pt.concatenate([each.rows(count) for each in [*blocks, *initial]])


def scalar_row(matrix: Any, trace: Trace, key: Any) -> Any:
    """Find in a `parameter_matrix` the vector of a scalar parameter; None for an array."""
    keys = list(trace.symbols.params)
    blocks = matrix.owner.inputs[-len(keys) - trace.dynamics.states :]
    return None if trace.symbols.params[key].ndim else blocks[keys.index(key)][0]
