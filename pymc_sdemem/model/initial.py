"""Reading `x0`, and cutting one subject's distribution out of one for all subjects.

An unnamed distribution in `x0` is drawn from separately for each subject. The parts of its graph
that involve no such distribution become parameters of the filter.
"""

from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.truncated import TruncatedRV
from pymc.model.fgraph import deepcopy_shared_variable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.subtensor import Subtensor

from pymc_sdemem.filters.problem import MAX_STATES
from pymc_sdemem.model.alignment import subject_axis
from pymc_sdemem.model.arguments import Argument, Shared
from pymc_sdemem.model.axes import Labelling
from pymc_sdemem.model.tensors import indices_of, shape_of, unnamed_draws, value_of
from pymc_sdemem.tracing.starts import inlined, is_composed, is_mixture
from pymc_sdemem.tracing.symbols import is_random


class Initial(NamedTuple):
    """The initial state."""

    is_vector: bool
    fixed: list[Argument]  # by component; zero where it is random
    random: dict[int, Any]  # one subject's random variables, by component
    arguments: dict[Any, tuple[Any, Argument]]  # their parameters' symbols and values, by key


class _OneSubject:
    """Rebuilds graphs without the axis that runs over subjects."""

    def __init__(self, labelling: Labelling) -> None:
        self.labelling, self.role = labelling, "x0"
        self.arguments: dict[Any, tuple[Any, Argument]] = {}
        self._new: dict[tuple[Any, int | None], Any] = {}
        self._axis_of_draw: dict[Any, int | None] = {}

    def __call__(self, variable: Any, axis: int | None) -> Any:
        """Cut a variable along an axis. With None, it is alike for all subjects."""
        if (variable, axis) not in self._new:
            is_drawn = unnamed_draws(variable, self.labelling.model)
            self._new[variable, axis] = (self._drawn if is_drawn else self._given)(variable, axis)
        return self._new[variable, axis]

    def _refuse(self, cause: str) -> ValueError:
        return ValueError(
            f"{self.role} cannot be split into a distribution for each subject, since {cause}. "
            "Give a list with an entry for each state, or a distribution of shape (subjects, "
            "states)."
        )

    def _given(self, variable: Any, axis: int | None) -> Any:
        if not isinstance(variable, pt.TensorVariable):
            if isinstance(variable, Constant):
                return variable
            return pt.scalar_from_tensor(pt.as_tensor(value_of(pt.as_tensor(variable))))
        if axis is not None:
            variable = pt.moveaxis(variable, axis, 0)
            if variable.type.shape[0] == 1:
                variable, axis = variable[0], None
        if axis is None and all(x.owner or isinstance(x, Constant) for x in ancestors([variable])):
            return pt.constant(value_of(variable), dtype=variable.dtype)
        role = f"A parameter of {self.role}"
        argument = Argument.read(
            role, Shared(variable) if axis is None else variable, self.labelling
        )
        new = argument.stand_in()
        self.arguments["x0", len(self.arguments)] = new, argument
        return new if variable.dtype.startswith("float") else new.astype(variable.dtype)

    def _aligned(self, variable: Any, axis: int | None, lacking: int) -> Any:
        """Cut an input whose leading axes are so many fewer than those of the result."""
        return self(variable, None if axis is None or axis < lacking else axis - lacking)

    def _drawn(self, variable: Any, axis: int | None) -> Any:
        node, op = variable.owner, variable.owner.op
        if is_random(variable):
            if self._axis_of_draw.setdefault(variable, axis) != axis:
                raise self._refuse("subjects would share a draw")
            return self._distribution(variable, axis)
        if axis is None or isinstance(op, Elemwise):
            return op.make_node(*(self(each, axis) for each in node.inputs)).outputs[variable.index]
        if isinstance(op, DimShuffle):
            source = op.new_order[axis]
            order = [*op.new_order[:axis], *op.new_order[axis + 1 :]]
            if source == "x":
                return self(node.inputs[0], None).dimshuffle(order)
            order = [i if i == "x" else i - (i > source) for i in order]
            return self(node.inputs[0], source).dimshuffle(order)
        if isinstance(op, Subtensor):
            indices = indices_of(node)
            source = [i for i, each in enumerate(indices) if isinstance(each, slice)][axis]
            if indices.pop(source) == slice(None):
                return self(node.inputs[0], source)[tuple(indices)]
        if isinstance(op, Join):
            along = op.axis if hasattr(op, "axis") else int(value_of(node.inputs[0]))
            if (along := along % variable.ndim) != axis:
                parts = [self(each, axis) for each in node.inputs if each.ndim]
                return pt.concatenate(parts, along - (along > axis))
        raise self._refuse(f"a draw passes through {type(op).__name__}")

    def _distribution(self, rv: Any, axis: int | None) -> Any:
        node, op = rv.owner, rv.owner.op
        if not isinstance(op, RandomVariable) and is_composed(op):
            return self(inlined(rv), axis)
        batch = rv.ndim - op.ndim_supp
        if axis is not None and axis >= batch:
            raise self._refuse(f"{op.name} would tie subjects together")
        size = [n for i, n in enumerate(shape_of(rv)[:batch]) if i != axis]

        def cut(variable: Any, core: int = 0) -> Any:
            return self._aligned(variable, axis, batch + core - variable.ndim)

        if is_mixture(op):
            weights, *parts = node.inputs[1:]
            parts = [cut(each, op.ndim_supp + (len(parts) == 1)) for each in parts]
            parts = [each if is_random(each) else pm.DiracDelta.dist(each) for each in parts]
            return pm.Mixture.rv_op(cut(weights, 1), *parts, size=size)
        if isinstance(op, TruncatedRV):
            *inputs, lower, upper = node.inputs
            base = op.base_rv_op.make_node(*inputs).default_output()
            return op.rv_op(self._distribution(base, axis), cut(lower), cut(upper), op.max_n_steps)
        if op.ndims_params is None:
            raise self._refuse(f"{op.name} does not say which axes of its parameters are its own")
        params = list(map(cut, op.dist_params(node), op.ndims_params))
        if isinstance(op, RandomVariable):
            return op.make_node(
                deepcopy_shared_variable(node.inputs[0]), size or None, *params
            ).default_output()
        return op.rv_op(*params, size=size)


def _check_length(role: str, variable: Any, axis: int, labelling: Labelling) -> None:
    """Refuse subjects' draws of a number that neither the panel nor any labels explain."""
    shape, count = shape_of(variable), len(labelling.subjects)
    if shape[axis] not in (1, count) and labelling.axes(variable)[axis] is None:
        raise ValueError(
            f"{role} has the shape {shape}, but the panel has {count} subjects. For a vector "
            "state, give a list of distributions, or wrap their vector in sd.Shared."
        )


def _is_joint(variable: Any, model: pm.Model) -> bool:
    """Tell whether a vector is one multivariate draw, or a function of one."""
    return any(x.ndim == 1 and x.owner.op.ndim_supp for x in unnamed_draws(variable, model))


def read_initial(x0: Any, labelling: Labelling) -> Initial:
    """Sort the initial state's components into fixed and random ones."""
    cut, model, is_list = _OneSubject(labelling), labelling.model, isinstance(x0, list | tuple)
    if is_list and not x0:
        raise ValueError("`x0` is an empty list.")
    parts: list[Any] = []
    is_vector = is_list
    for i, given in enumerate(x0 if is_list else [x0]):
        role = cut.role = f"x0[{i}]" if is_list else "x0"
        value = given.value if isinstance(given, Shared) else given
        if unnamed_draws(value, model):
            is_alike = isinstance(given, Shared) or not value.ndim
            is_alike |= not is_list and value.ndim == 1 and _is_joint(value, model)
            axis = None if is_alike else subject_axis(labelling.axes(value), labelling)
            if axis is not None:
                _check_length(role, value, axis, labelling)
            part = pt.cast(cut(value, axis), "float64")
            shape = tuple(n for j, n in enumerate(shape_of(value)) if j != axis)
        else:
            part = Argument.read(role, given, labelling)
            shape = part.shape
        if len(shape) > (not is_list):
            raise ValueError(
                f"{role} has the shape {shape} for one subject, but "
                + (
                    "an entry of the list is a scalar."
                    if is_list
                    else "a state is at most a vector."
                )
            )
        take = part.component if isinstance(part, Argument) else part.__getitem__
        parts += map(take, range(shape[0])) if shape else [part]
        is_vector |= bool(shape)
    if len(parts) > MAX_STATES:
        raise ValueError(
            f"`x0` has {len(parts)} components; a state may have at most {MAX_STATES}."
        )
    random = {i: each for i, each in enumerate(parts) if not isinstance(each, Argument)}
    fixed = [Argument(pt.zeros(()), ()) if i in random else each for i, each in enumerate(parts)]
    return Initial(is_vector, fixed, random, cut.arguments)
