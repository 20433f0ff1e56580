"""A small model's prior as straight-line code.

PyTensor's compiled functions allocate an array for every operation, which for a small study takes
longer than the filter does. Where the whole graph unrolls into a short scalar program, that is
used instead.
"""

from typing import Any

import numpy as np
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_sdemem.kernels.program import Inputs, Program
from pymc_sdemem.native.linker import link
from pymc_sdemem.native.scalar_math import PythonFunction
from pymc_sdemem.native.simd import Kernel, Value
from pymc_sdemem.native.structs import Floats, Struct
from pymc_sdemem.tracing.lowering import lower

MOST_COORDINATES, MOST_INSTRUCTIONS = 150, 3000


class Evaluation(Struct):
    """The input and the output of an unrolled function."""

    position: Floats
    values: Floats


def unroll(position: Any, values: Any) -> Program | None:
    """Unroll the map from one vector to another, unless it is long or needs Python."""
    (size,) = position.type.shape
    if size > MOST_COORDINATES:
        return None
    copy = clone_replace(values)
    stable = rewrite_graph(copy, include=("canonicalize", "stabilize"), clone=False)
    try:
        program = lower([stable], {position: ("params", np.arange(size))}, MOST_INSTRUCTIONS)
    except NotImplementedError:
        return None
    return None if any(isinstance(n, PythonFunction) for n, *_ in program.instructions) else program


def link_program(program: Program, size: int) -> int:
    """Return the address of a kernel that runs the program on an `Evaluation`."""
    kernel = Kernel(Evaluation, 1)

    def block(lane: Value) -> None:
        position = [kernel.fields.position[i] for i in range(size)]
        for i, value in enumerate(program.run(Inputs((), (), position, ()))):
            kernel.fields.values[i] = value

    return link(kernel.over_lanes(block))
