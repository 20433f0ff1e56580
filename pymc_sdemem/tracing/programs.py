"""Checked programs for the functions that a filter evaluates at every particle."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_sdemem.sde.program import Program
from pymc_sdemem.tracing.checks import Check, Function
from pymc_sdemem.tracing.lowering import Sources, call_whole, lower
from pymc_sdemem.tracing.rewrites import rewritten
from pymc_sdemem.tracing.subgraphs import Subgraph
from pymc_sdemem.tracing.unrolled import as_function, link_program


def probes(sources: Sources) -> list[np.ndarray]:
    """Make raveled inputs that are spread out: probabilities, positive, of any sign, and counts."""
    fields = np.array([field for field, where in sources.values() for _ in range(np.size(where))])
    rng, size, points = np.random.default_rng(0), len(fields), []
    for has_counts in (False, True, False, True):
        uniform, normal = rng.uniform(size=size), rng.normal(size=(4, size))
        for point in (
            uniform,
            np.exp(normal[0]),
            30 * np.exp(normal[1]),
            *normal[2:] * [[1], [10]],
        ):
            point = np.where(has_counts & (fields == "observed"), np.rint(abs(point)), point)
            points.append(np.where(fields == "censored", rng.integers(-1, 2, size), point))
    # A vector among the parameters may be knots or cutpoints, which must be in order.
    ends = np.cumsum([np.size(where) for _, where in sources.values()])
    for (field, where), end in zip(sources.values(), ends, strict=True):
        for point in points if field == "params" and np.ndim(where) == 1 else ():
            point[end - len(where) : end].sort()
    return points


def with_zeros(program: Program, zeros: np.ndarray) -> Program:
    """Replace the marked outputs by the constant zero."""
    extended = program._replace(instructions=(*program.instructions, ("constant", 0.0)))
    return extended.with_outputs(
        np.where(zeros, len(program.instructions), program.outputs).tolist()
    )


def checked_program(
    outputs: Sequence[Any],
    sources: Sources,
    names: Sequence[str],
    zeros: np.ndarray | None = None,
    stabilise: bool = False,
) -> Program:
    """Return the fastest program for the raveled outputs whose machine code agrees with PyTensor.

    Parameters
    ----------
    outputs
        Doubles with static shapes.
    sources
        The inputs, in the order of their fields and positions.
    names
        What to call each output in an error.
    zeros
        Marks raveled outputs that are to be the constant zero.
    stabilise
        Whether to apply PyTensor's rewrites first, as PyMC does to a log density.
    """
    shapes = {each.copy(): each.type.shape for each in outputs}
    graph = Subgraph({variable: np.shape(at) for variable, (_, at) in sources.items()}, shapes)
    sizes = Counter(field for field, where in sources.values() for _ in range(np.size(where)))
    marks = np.zeros(graph.results, bool) if zeros is None else zeros

    def lowered() -> Program:
        return lower(rewritten(outputs) if stabilise else outputs, sources)

    def linked(make: Any) -> tuple[Program, Function]:
        program = with_zeros(make(), marks)
        return program, as_function(link_program(program, sizes), graph.results)

    makers = [lowered, *(partial(call_whole, shapes, sources, each) for each in (False, True))]
    labels = np.repeat(names, [np.prod(shape, dtype=int) for shape in shapes.values()]).tolist()
    return Check(graph, probes(sources)).choose([partial(linked, x) for x in makers], labels, marks)
