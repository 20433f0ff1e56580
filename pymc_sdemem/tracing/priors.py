"""The checked machine code that maps a position to prior terms and filter parameters.

PyTensor's compiled functions allocate an array for every operation, which for a small study takes
longer than the filter does. Where the whole graph unrolls into a short scalar program, that is
used instead.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_sdemem.sde.program import Program
from pymc_sdemem.tracing.checks import Check, Function
from pymc_sdemem.tracing.lowering import Recorder, TooLong, lower
from pymc_sdemem.tracing.rewrites import rewritten
from pymc_sdemem.tracing.subgraphs import Subgraph, compile_with_numba, numba_address
from pymc_sdemem.tracing.unrolled import as_function, link_program

MOST_COORDINATES, MOST_INSTRUCTIONS = 150, 3000


class CompiledPrior(NamedTuple):
    """An unrolled kernel or a Numba function; the address of the one not in use is zero."""

    unrolled: int
    function: int
    run: Function
    program: Program | None = None  # of an unrolled kernel that calls nothing


def unroll(graph: Subgraph) -> Program | None:
    """Unroll a graph, unless it is long or has an operation that is not listed."""
    if graph.arguments > MOST_COORDINATES:
        return None
    position, values = graph.joined()
    sources = {position: ("params", np.arange(graph.arguments))}
    try:
        return lower(rewritten([values]), sources, MOST_INSTRUCTIONS)
    except TooLong:
        return None


def _linked(program: Program | None, size: int) -> tuple[CompiledPrior, Function] | None:
    if program is None:
        return None
    address = link_program(program, {"params": size})
    run = as_function(address, len(program.outputs))
    return CompiledPrior(address, 0, run, None if program.callbacks() else program), run


def _in_numba(graph: Subgraph, *rewrites: str) -> tuple[CompiledPrior, Function] | None:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")
            function = compile_with_numba(*graph.joined(), rewrites)
    except Exception:  # Another version is tried, and Python's comes with a warning.
        return None

    def run(position: np.ndarray) -> np.ndarray:
        return function(position)[0]

    return CompiledPrior(0, numba_address(function), run), run


def _in_python(graph: Subgraph) -> tuple[CompiledPrior, Function] | None:
    inputs = dict(zip(graph.inputs, graph.input_shapes, strict=True))
    whole = Subgraph(inputs, dict(zip(graph.outputs, graph.shapes, strict=True)), in_python=True)
    recorder = Recorder()
    position = recorder.read({None: ("params", np.arange(graph.arguments))})[None]
    return _linked(recorder.program(recorder.call(whole, [position])), graph.arguments)


def compile_prior(graph: Subgraph, points: Sequence[Any], names: Sequence[str]) -> CompiledPrior:
    """Return the fastest version of the graph that agrees with PyTensor at the points."""
    versions: list[Callable[[], Any]] = [
        lambda: _linked(unroll(graph), graph.arguments),
        partial(_in_numba, graph, "fast_run"),
        partial(_in_numba, graph),
        partial(_in_python, graph),
    ]
    return Check(graph, points).choose(versions, names)
