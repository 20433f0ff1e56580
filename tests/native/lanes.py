"""Running a function of kernel values on arrays."""

import ctypes

import numpy as np

from pymc_sdemem.native.linker import link
from pymc_sdemem.native.simd import Kernel
from pymc_sdemem.native.structs import Floats, Floats2, Struct

WIDTH = 8


class Columns(Struct):
    inputs: Floats2
    output: Floats


def on_lanes(function, *arrays):
    kernel, count = Kernel(Columns, WIDTH), len(arrays[0])

    def block(lane):
        inputs = [kernel.fields.inputs[i, lane] for i in range(len(arrays))]
        kernel.fields.output[lane] = function(*inputs)

    memory = Columns(inputs=np.pad(arrays, ((0, 0), (0, WIDTH))), output=np.zeros(count + WIDTH))
    ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)(link(kernel.over_lanes(block)))(
        memory.address, 0, count
    )
    return memory.output[:count]
