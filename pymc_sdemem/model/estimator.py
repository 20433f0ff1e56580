"""The PyTensor Ops of the variable's own logp.

For a linear Gaussian model, or one with no noise, it is the Kalman filter's likelihood, which is
exact and has a gradient. For any other it is a particle estimate with a fixed key.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_sdemem.filters.layout import KALMAN
from pymc_sdemem.filters.problem import Settings
from pymc_sdemem.model.cohort import Cohort
from pymc_sdemem.model.grid_choice import with_chosen_grid
from pymc_sdemem.model.shares import Estimate, find_shares, find_slopes
from pymc_sdemem.native.routines import address_of, call
from pymc_sdemem.native.workspaces import Workspaces, run_in_workspace
from pymc_sdemem.sde.grid import Grid

KALMAN_FILTER = Settings(method=KALMAN, is_precise=True)
#: The grid is checked for so many sets of parameters, and then whenever their count doubles.
FIRST_POINTS = 8


class _FilterOp(Op):
    """Runs a routine of `shares` on parameters by (parameter, subject), and vectors by ``obs``."""

    __props__ = ("cohort",)
    #: The input whose shape the result has.
    result_like: ClassVar[int]

    def __init__(self, cohort: Cohort) -> None:
        self.cohort, self.grid = cohort, cohort.grid

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("workspaces", "_slopes")}

    def __str__(self) -> str:
        return f"SDEMEM{type(self).__name__}"

    def _method(self) -> tuple[Callable[..., None], Settings]:
        raise NotImplementedError

    @cached_property
    def workspaces(self) -> Workspaces:
        """The Op's working memory in this process."""
        function, settings = self._method()
        return Workspaces(function, partial(Estimate, self.cohort.on(self.grid), settings))

    @cached_property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shapes of the parameters and of a vector."""
        params = self.cohort.trace.dynamics.params, len(self.cohort.panel.subjects)
        return params, self.cohort.values.shape

    def make_node(self, *given: Any) -> Apply:
        """Fix the inputs' shapes."""
        inputs = [
            pt.specify_shape(pt.cast(each, "float64"), self.shapes[i > 0])
            for i, each in enumerate(given)
        ]
        return Apply(self, inputs, [inputs[self.result_like].type()])

    def run(self, *inputs: np.ndarray) -> np.ndarray:
        """Compute the result. Any number of threads may do so at once."""
        parts = [np.broadcast_to(each, self.shapes[i > 0]) for i, each in enumerate(inputs)]
        like = parts[self.result_like]
        memory = np.concatenate([*parts, like], axis=None, dtype=float)
        workspaces = self.workspaces
        try:
            run_in_workspace(workspaces, memory.ctypes.data)
        except BaseException:
            for estimate in workspaces.made:
                estimate.is_known = False
            raise
        return memory[len(memory) - like.size :].reshape(like.shape).copy()

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Compute the result."""
        outputs[0][0] = self.run(*inputs)

    def _without_gradient(self, inputs: Sequence[Any], advice: str) -> list[Any]:
        """Mark a gradient as missing.

        An exception would make ``pm.sample`` differentiate the model once for each variable.
        """
        return [grad_not_implemented(self, i, each, advice) for i, each in enumerate(inputs)]


class Slopes(_FilterOp):
    """Maps parameters, observations and weights to the gradient of the weighted shares."""

    result_like = 0

    def _method(self) -> tuple[Callable[..., None], Settings]:
        return find_slopes, KALMAN_FILTER._replace(has_gradient=True)

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        """Mark the gradient as missing."""
        return self._without_gradient(inputs, "An SDEMEMLikelihood has no second derivatives.")

    if not hasattr(Op, "pullback"):
        L_op = pullback


class LogLikelihood(_FilterOp):
    """Maps parameters and observations to each observation's share of the log-likelihood."""

    result_like = 1

    #: Whether a fit has settled the grid. Until then, the parameters that have been seen.
    is_fitted, points, _last = False, 0, np.zeros(0)

    @property
    def is_exact(self) -> bool:
        """Whether the Kalman filter gives the model's likelihood, on steps that need no choice."""
        dynamics = self.cohort.problem.dynamics
        return dynamics.is_deterministic or (
            dynamics.is_linear_gaussian and self.cohort.grid.is_settled
        )

    @property
    def may_change_grid(self) -> bool:
        """Whether the grid is chosen: by a fit, or for the parameters that the Op is given."""
        return not (self.cohort.grid.is_settled or self.is_exact)

    def use_grid(self, grid: Grid, is_fitted: bool = True) -> None:
        """Compute on a grid from now on, if the Op's is left to choose."""
        if self.may_change_grid and len(grid.steps) == len(self.grid.steps):
            self.grid, self.is_fitted = grid, is_fitted
            self.__dict__.pop("workspaces", None)

    def run(self, *inputs: np.ndarray) -> np.ndarray:
        """Compute the shares. Without a fit, first see that the grid suits the parameters.

        That takes far longer than the estimate, so it is done for ever fewer of them.
        """
        params = np.broadcast_to(inputs[0], self.shapes[0])
        if self.may_change_grid and not self.is_fitted and not np.array_equal(params, self._last):
            self.points, self._last = self.points + 1, params.copy()
            if self.points <= FIRST_POINTS or self.points.bit_count() == 1:
                grid = with_chosen_grid(self.cohort, [params]).grid
                self.use_grid(grid.at_least(self.grid) if self.grid.is_settled else grid, False)
        return super().run(*inputs)

    def _method(self) -> tuple[Callable[..., None], Settings]:
        estimating = Settings("guided", self.cohort.particles)
        return find_shares, KALMAN_FILTER if self.is_exact else estimating

    @cached_property
    def _slopes(self) -> Slopes:
        return Slopes(self.cohort)

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        """Differentiate an exact likelihood. A particle estimate has no usable gradient."""
        if self.cohort.grid.scheme == "adaptive" and self.cohort.problem.dynamics.has_moving_jumps:
            advice = (
                "An SDEMEMLikelihood has no gradient if its drift jumps at a value of the state, "
                "or at a time that is not a plain comparison with `t`. Smooth the jump, write a "
                "kink with `maximum`, or sample with pymc_sdemem.CWPM."
            )
            return self._without_gradient(inputs, advice)
        if self.is_exact:
            advice = "An SDEMEMLikelihood has no gradient with respect to its observations."
            return [self._slopes(*inputs, *cotangents), self._without_gradient(inputs, advice)[1]]
        advice = (
            "An SDEMEMLikelihood has no gradient unless it is linear and Gaussian, or has no "
            "system noise. Leave the variables that reach its filter to pymc_sdemem.CWPM or "
            "another particle step."
        )
        if self.cohort.trace.dynamics.is_linear_gaussian:
            advice = (
                "An SDEMEMLikelihood whose SDE involves `t`, `tad` or an interpolated covariate "
                "has no gradient on automatic steps. "
                "Give `substeps` or `max_step`, or sample with pymc_sdemem.CWPM."
            )
        return self._without_gradient(inputs, advice)

    if not hasattr(Op, "pullback"):
        L_op = pullback


#: The Ops that Numba functions reach through Python. Numba would copy one that it was handed.
_BY_IDENTITY: dict[int, _FilterOp] = {}


def _run(identity: int, inputs: tuple[np.ndarray, ...]) -> np.ndarray:
    return _BY_IDENTITY[identity].run(*inputs).ravel()


def _through_python(op: _FilterOp) -> Any:
    identity, shape = id(op), op.shapes[op.result_like]
    _BY_IDENTITY[identity] = op

    @numba_njit
    def run_filter(*inputs: np.ndarray) -> np.ndarray:
        with numba.objmode(result="float64[::1]"):
            result = _run(identity, inputs)
        return result.reshape(shape)

    return run_filter


def _directly(op: _FilterOp) -> Any:
    run, header = address_of(run_in_workspace), op.workspaces.address
    shape, (size, count) = op.shapes[op.result_like], map(math.prod, op.shapes)
    has_weights = isinstance(op, Slopes)
    given = size + count * (1 + has_weights)
    length = given + math.prod(shape)

    @numba_njit
    def run_filter(*inputs: np.ndarray) -> np.ndarray:
        memory = np.empty(length)
        for i, value in enumerate(inputs[0].flat):
            memory[i] = value
        for i in range(count):
            memory[size + i] = inputs[1][i]
            if has_weights:
                memory[size + count + i] = inputs[-1][i]
        call(run, (header, memory.ctypes.data))
        return memory[given:].reshape(shape)

    run_filter.workspaces = op.workspaces  # They must last as long as the code does.
    return run_filter


@register_funcify_and_cache_key(_FilterOp)
def _for_numba(op: _FilterOp, **options: Any) -> tuple[Any, None]:
    """Call the compiled filter. Addresses are baked in, so there is no cache key."""
    may_raise = op.cohort.trace.dynamics.kernel_key[1:] or getattr(op, "may_change_grid", False)
    return _through_python(op) if may_raise else _directly(op), None
