"""A program as machine code for one point at a time."""

import ctypes
from collections.abc import Callable

import numpy as np

from pymc_sdemem.native.adjoint import add_reverse_pass
from pymc_sdemem.native.failures import Watch
from pymc_sdemem.native.linker import link
from pymc_sdemem.native.simd import Kernel, Value
from pymc_sdemem.native.structs import Floats, Struct
from pymc_sdemem.sde.program import Inputs, Program


class Evaluation(Struct):
    """The input and the output of an unrolled function, and their shadows in its reverse pass."""

    position: Floats
    values: Floats
    position_slopes: Floats
    values_slopes: Floats


def link_program(program: Program, sizes: dict[str, int], has_gradient: bool = False) -> int:
    """Return the address of a kernel that runs the program on an `Evaluation`.

    The position holds the fields of `Inputs` that `sizes` names, in that order.
    """
    kernel = Kernel(Evaluation, 1)

    def block(lane: Value) -> None:
        position = (kernel.fields.position.fixed(i) for i in range(sum(sizes.values())))
        fields = {name: [next(position) for _ in range(size)] for name, size in sizes.items()}
        inputs = Inputs._make(fields.get(name, []) for name in Inputs._fields)
        for i, value in enumerate(program.run(inputs)):
            kernel.fields.values[i] = value

    kernel.over_lanes(block)
    shadows = {name: f"{name}_slopes" for name in ("position", "values")}
    return link(add_reverse_pass(kernel, shadows) if has_gradient else kernel)


def as_function(address: int, outputs: int) -> Callable[[np.ndarray], np.ndarray]:
    """Make a kernel from `link_program` callable from Python."""
    kernel = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)(address)

    def run(position: np.ndarray) -> np.ndarray:
        evaluation = Evaluation(position=position, values=np.zeros(outputs))
        with Watch():
            kernel(evaluation.address, 0, 1)
        return evaluation.values

    return run
