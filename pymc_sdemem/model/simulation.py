"""Simulating states and observations from a cohort's model."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_sdemem.data import Records
from pymc_sdemem.kernels.factory import Settings, make_filter
from pymc_sdemem.kernels.filtering import run_filter
from pymc_sdemem.model.cohort import Cohort, subject_of_records
from pymc_sdemem.model.tracing import is_random
from pymc_sdemem.native.random import new_keys


class Simulator:
    """Draws from the model at the given records, ignoring any observations in them."""

    def __init__(self, cohort: Cohort, records: Records) -> None:
        self.trace, self.records, self.subject = cohort.trace, records, subject_of_records(records)
        blank = np.full((len(records.time), self.trace.dynamics.channels), np.nan)
        problem = cohort.problem_for(records._replace(observed=blank, censored=0 * np.isnan(blank)))
        self._filter = make_filter(problem, Settings(paths=True))

    def states(self, params: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the state at each record, given parameters by (parameter, subject)."""
        self._filter.params[0] = params
        self._filter.noise.key[:] = new_keys(rng, params.shape[1])
        run_filter(self._filter)
        return self._filter.path_state.copy()

    @cached_property
    def _observer(self) -> tuple[Any, list[Any], bool]:
        """Compile the observations' graph, for all records at once where it vectorises."""
        inputs, outputs = self.trace.symbols.flat(), self.trace.distributions
        ops = [each.owner.op for each in ancestors(outputs) if is_random(each)]
        at_once = all(isinstance(op, RandomVariable) or op.name == "censored" for op in ops)
        if at_once:
            batched = [pt.tensor(dtype="float64", shape=(None, *x.type.shape)) for x in inputs]
            outputs = vectorize_graph(outputs, dict(zip(inputs, batched, strict=True)))
            inputs, at_once = batched, all(output.ndim for output in outputs)
        if not at_once:
            inputs, outputs = self.trace.symbols.flat(), self.trace.distributions
        function = compile_function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
        return function, find_rng_nodes(outputs), at_once

    def observations(self, params: np.ndarray, states: np.ndarray, rng: Any) -> np.ndarray:
        """Draw each channel at each record. Where a distribution is undefined the draw is NaN."""
        function, generators, at_once = self._observer
        reseed_rngs(generators, int(rng.integers(2**62)))
        named = params[: len(self.trace.symbols.params), self.subject]
        state = states if self.trace.symbols.state.ndim else states[:, 0]
        columns = [state, self.records.time, *named, *self.records.covariates.T]
        draws = np.full((len(states), self.trace.dynamics.channels), np.nan)
        rows = np.flatnonzero(np.isfinite(states).all(1))
        pending = [rows] if at_once else list(rows)
        with np.errstate(all="ignore"):
            while pending:
                rows = pending.pop()
                try:
                    draws[rows] = np.stack(function(*(column[rows] for column in columns)), -1)
                except ValueError:  # NumPy refuses a whole batch for one invalid parameter
                    pending += np.array_split(rows, 2) if rows.size > 1 else []
        return draws
