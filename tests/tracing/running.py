"""Running programs as machine code, and graphs in PyTensor."""

import ctypes
from functools import cache

import numpy as np
import pytensor
from pytensor.compile.mode import Mode

from pymc_sdemem.native.failures import Watch
from pymc_sdemem.native.linker import link
from pymc_sdemem.native.simd import Kernel
from pymc_sdemem.native.structs import Floats2, Struct
from pymc_sdemem.sde.program import Inputs

WIDTH = 4


class Table(Struct):
    inputs: Floats2
    outputs: Floats2


@cache
def _kernel(program, count):
    kernel = Kernel(Table, WIDTH)

    def block(lane):
        params = [kernel.fields.inputs[i, lane] for i in range(count)]
        for i, value in enumerate(program.run(Inputs((), (), params, ()))):
            kernel.fields.outputs[i, lane] = value

    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)(link(kernel.over_lanes(block)))


def run(program, rows):
    """Run a program whose parameters are the rows, with a column in each lane."""
    inputs = np.pad(np.array(rows, float), ((0, 0), (0, WIDTH)))
    table = Table(inputs=inputs, outputs=np.zeros((len(program.outputs), inputs.shape[1])))
    with Watch():
        _kernel(program, len(inputs))(table.address, 0, inputs.shape[1] - WIDTH)
    return table.outputs[:, :-WIDTH]


def in_pytensor(inputs, outputs):
    """Compile with PyTensor's Python linker, and no rewrites."""
    function = pytensor.function(inputs, outputs, mode=Mode("py", None), on_unused_input="ignore")

    def call(*values):
        with np.errstate(all="ignore"):
            return function(*values)

    return call
