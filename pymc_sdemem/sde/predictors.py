"""How an observation's log density depends on the state, read from its program.

Most densities see the state through one number, such as ``level + loading @ x``. Integrating such a
density over a Gaussian state then takes a quadrature in one dimension, however large the state is.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from pymc_sdemem.native.external import External
from pymc_sdemem.sde.degrees import AFFINE, degrees_in
from pymc_sdemem.sde.program import JUMPS, Program
from pymc_sdemem.sde.rewriting import Writer, dependents


class Density(NamedTuple):
    """An observation's density, laid out for quadrature.

    Attributes
    ----------
    predictors
        The fewest values through which the state enters.
    components
        The logs of terms that add up to the density. There are several for a mixture.
    """

    predictors: Program
    components: tuple[Program, ...]

    @classmethod
    def of(cls, log_density: Program) -> "Density":
        """Read the program of one log density."""
        return cls(_predictors(log_density), _components(log_density))


def _predictors(program: Program) -> Program:
    """Find a minimum cut between the state and the result, as near to the state as may be.

    Each instruction is an edge from its inlet to its outlet. It can be cut if it has a slope, and
    either is affine in the state or does not involve the observed value.
    """
    count, degrees = len(program.instructions), degrees_in(program, "state")
    has_value, source = dependents(program, "observed"), 2 * count
    capacity = {}
    for i in np.flatnonzero(degrees).tolist():
        name, *operands = program.instructions[i]
        has_slope = name not in (*JUMPS, "equal") and not isinstance(name, External)
        may_cut = has_slope and (degrees[i] == AFFINE or not has_value[i])
        capacity[i, count + i] = 1 if may_cut else count
        for outlet in [source] if name == "state" else [count + j for j in operands]:
            capacity[outlet, i] = count
    ends = np.array(list(capacity), np.int32).T
    graph = csr_array((np.array([*capacity.values()], np.int32), tuple(ends)), (source + 1,) * 2)
    spare = graph - csgraph.maximum_flow(graph, source, count + program.outputs[0]).flow
    reached = set(csgraph.breadth_first_order(spare > 0, source, return_predecessors=False))
    return program.with_outputs(
        [i for i in range(count) if i in reached and count + i not in reached]
    )


def _components(program: Program) -> tuple[Program, ...]:
    """Split the log of a sum of exponentials, whose narrow terms a quadrature could step over."""
    writer = Writer()
    (whole,) = writer.outputs(program)
    logs = _split(writer, whole)
    return tuple(writer.program([each]) for each in logs) if logs else (program,)


def _split(writer: Writer, number: int) -> list[int]:
    """List the terms of a ``logsumexp``, or nothing if the instruction is not one."""
    name, *operands = writer.instructions[number]
    if name == "switch":  # Either a check of the parameters, or the guard for an infinite term.
        for kept, other in operands[1:], operands[:0:-1]:
            if writer.constant(other) == -math.inf or writer.instructions[kept][2:] == (other,):
                return _split(writer, kept)
    if name == "log":
        found = [_log_of(writer, each) for each in _summands(writer, operands[0])]
        return [] if None in found or len(found) < 2 else [x for x in found if x is not None]
    if name == "add":
        for total, shift in operands, operands[::-1]:
            if logs := _split(writer, total):
                return [_plus(writer, each, shift) for each in logs]
    return []


def _summands(writer: Writer, number: int) -> list[int]:
    name, *operands = writer.instructions[number]
    return [x for each in operands for x in _summands(writer, each)] if name == "add" else [number]


def _log_of(writer: Writer, number: int) -> int | None:
    """Take the log of an exponential, or of a weight times one."""
    name, *operands = writer.instructions[number]
    if name == "exp":
        return int(operands[0])
    for weight, rest in (operands, operands[::-1]) if name == "multiply" else ():
        if (writer.constant(weight) or 0.0) >= 0.0 and (log := _log_of(writer, rest)) is not None:
            return writer("add", writer("log", weight), log)
    return None


def _plus(writer: Writer, number: int, shift: int) -> int:
    name, *operands = writer.instructions[number]
    is_undone = name == "subtract" and operands[1] == shift
    return int(operands[0]) if is_undone else writer("add", number, shift)
