"""A model as the particle steps see it: one vector in, prior terms and filter parameters out."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_sdemem.model.cohort import Cohort
from pymc_sdemem.model.structure import Parameter, find_structure
from pymc_sdemem.model.variable import likelihoods_of, params_of
from pymc_sdemem.tracing.dependence import reaches, union
from pymc_sdemem.tracing.terms import prior_terms
from pymc_sdemem.tracing.unrolled import link_program, unroll

VECTOR = numba.types.Array(numba.float64, 1, "C")


def join_subjects(cohorts: Sequence[Cohort]) -> tuple[pd.Index, list[np.ndarray]]:
    """Return all subjects' labels, and the positions of each cohort's among them."""
    labels = [label for cohort in cohorts for label in cohort.panel.subjects]
    subjects = pd.Index(list(dict.fromkeys(labels)), tupleize_cols=False)
    return subjects, [subjects.get_indexer(cohort.panel.subjects) for cohort in cohorts]


class Target:
    """The posterior over a *position*: all value variables, raveled and joined.

    Parameters
    ----------
    model
        The model. Its data are frozen at their present values.
    own
        The value variables that the step will move.
    point
        Any point of the model, for the variables' shapes.
    normalised
        Whether each unit's terms must add up to a normalised density of its effects.
    """

    def __init__(
        self, model: pm.Model, own: Sequence[Any], point: dict[str, Any], normalised: bool = False
    ) -> None:
        likelihoods, variables = likelihoods_of(model), model.value_vars
        self.cohorts = [rv.owner.op.cohort for rv in likelihoods]
        self.likelihood_names = [rv.name for rv in likelihoods]
        observed = [model.rvs_to_values[rv] for rv in likelihoods]
        self._observed = [each.eval(mode="FAST_COMPILE") for each in observed]
        self.subjects, self.units = join_subjects(self.cohorts)

        self.names = [variable.name for variable in variables]
        self.labels = [model.values_to_rvs[variable].name for variable in variables]
        self.shapes = [np.shape(point[name]) for name in self.names]
        sizes = [int(np.prod(shape)) for shape in self.shapes]
        self.bounds = np.cumsum([0, *sizes])
        self.variable_of = np.repeat(np.arange(len(sizes)), sizes)
        self.owned = np.array([variable in own for variable in variables])[self.variable_of]

        self.start = self.ravel(point)
        self.is_discrete = np.array(["float" not in v.dtype for v in variables])[self.variable_of]

        terms = prior_terms(model, likelihoods, normalised)
        matrices = model.replace_rvs_by_values([params_of(rv) for rv in likelihoods])
        graph = ancestors([*terms, *matrices, *observed])
        self.data = {each: each.get_value() for each in graph if isinstance(each, SharedVariable)}
        found = reaches([*terms, *matrices], variables, self.shapes)
        own_set = frozenset(np.flatnonzero(self.owned).tolist())
        matters = [
            bool((whole := union(each.flat)).variables or whole.coordinates & own_set)
            for each in found[: len(terms)]
        ]
        eligible = self.owned & (np.array([v.ndim > 0 for v in variables])[self.variable_of])
        term_reaches = [reach for i in np.flatnonzero(matters) for reach in found[i].flat]
        parameters = self._parameters(found[len(terms) :])
        self.param_unit = np.array([parameter.unit for parameter in parameters])
        self.outputs = len(term_reaches) + len(parameters)
        self.structure = find_structure(term_reaches, parameters, self.variable_of, eligible)
        self._graph = self._join(
            variables, [*(terms[i] for i in np.flatnonzero(matters)), *matrices]
        )
        self._program = unroll(*self._graph)

    def __getstate__(self) -> dict[str, Any]:
        return {
            k: v for k, v in vars(self).items() if k not in ("_compiled", "addresses", "problems")
        }

    def _parameters(self, matrices: list[np.ndarray]) -> list[Parameter]:
        parameters = []
        for cohort, units, matrix in zip(self.cohorts, self.units, matrices, strict=True):
            in_path = cohort.trace.dynamics.path_params()
            for (row, subject), reach in np.ndenumerate(matrix):
                parameters.append(Parameter(reach, units[subject], row in in_path))
        return parameters

    def _join(self, variables: list[Any], outputs: list[Any]) -> tuple[Any, Any]:
        position = pt.tensor("position", dtype="float64", shape=(self.bounds[-1],))
        replace = {each: pt.constant(value, dtype=each.dtype) for each, value in self.data.items()}
        for i, (variable, shape) in enumerate(zip(variables, self.shapes, strict=True)):
            first, last = self.bounds[i : i + 2].tolist()
            piece = position[first:last].reshape(shape) if shape else position[first]
            replace[variable] = piece.astype(variable.dtype)
        outputs = clone_replace(outputs, replace, rebuild_strict=False)
        return position, pt.concatenate([output.ravel() for output in outputs])

    @cached_property
    def problems(self) -> list[Any]:
        """Each likelihood's SDE and data."""
        pairs = zip(self.cohorts, self._observed, strict=True)
        return [cohort.with_values(values) for cohort, values in pairs]

    @cached_property
    def _compiled(self) -> Any:
        function = compile_function([self._graph[0]], [self._graph[1]], mode="NUMBA").vm.jit_fn
        with warnings.catch_warnings(action="ignore", category=numba.NumbaPerformanceWarning):
            function.get_call_template((VECTOR,), {})  # compiles
        (result,) = function.overloads.values()
        return result

    @cached_property
    def addresses(self) -> tuple[int, int]:
        """Where the map from a position to the terms, then the parameters, is compiled.

        One is an unrolled kernel and the other a Numba function; the one not in use is zero.
        """
        if self._program is not None:
            return link_program(self._program, len(self.owned)), 0
        result = self._compiled
        return 0, int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))

    def ravel(self, point: dict[str, Any]) -> np.ndarray:
        """Return a point's position."""
        return np.concatenate([np.ravel(point[name]) for name in self.names], dtype=float)

    def update(self, point: dict[str, Any], position: np.ndarray) -> dict[str, Any]:
        """Return a copy of a point, with the owned variables taken from a position."""
        point, bounds = dict(point), self.bounds.tolist()
        for name, shape, first, last in zip(
            self.names, self.shapes, bounds, bounds[1:], strict=False
        ):
            if last > first and self.owned[first]:
                point[name] = (
                    position[first:last].reshape(shape).astype(np.result_type(point[name]))
                )
        return point

    def split_params(self, params: np.ndarray) -> list[np.ndarray]:
        """Split the raveled parameters into each likelihood's matrix."""
        sizes = [each.trace.dynamics.params * len(each.panel.subjects) for each in self.cohorts]
        parts = np.split(params, np.cumsum(sizes)[:-1])
        return [part.reshape(-1, len(units)) for part, units in zip(parts, self.units, strict=True)]

    def check_ownership(self, step: str) -> None:
        """Refuse a set of variables that a particle step cannot sample exactly."""
        reaches = self.structure.reaches_filter
        if (discrete := self.is_discrete & reaches).any():
            raise ValueError(
                f"The discrete variable {self.describe(discrete)} reaches the particle filter, and "
                f"{step} moves only continuous variables. Fit each of its values separately, or "
                "replace it by a continuous variable."
            )
        if (discrete := self.is_discrete & self.owned).any():
            raise ValueError(
                f"{step} cannot move the discrete variable {self.describe(discrete)}. List the "
                "continuous variables in `vars`, and pm.sample will give the rest to other steps."
            )
        if (left := reaches & ~self.owned).any():
            raise ValueError(
                f"{step} must hold every variable that reaches the particle filter, but `vars` "
                f"leaves out {self.describe(left)}. Another step would not sample those exactly."
            )

    def describe(self, coordinates: np.ndarray) -> str:
        """Name the variables to which some coordinates belong."""
        return ", ".join(repr(self.labels[i]) for i in np.unique(self.variable_of[coordinates]))

    def check_data(self) -> None:
        """Refuse to go on if the model's data have changed since they were frozen."""
        for variable, value in self.data.items():
            if not np.array_equal(variable.get_value(), value, equal_nan=True):
                raise ValueError(
                    f"The data {variable.name!r} have changed since this step was built. Build a "
                    "new step after pm.set_data."
                )
