"""The reverse pass of random kernels, against complex-step derivatives of the same arithmetic."""

import ctypes
from types import SimpleNamespace

import numpy as np
import pytest

from pymc_sdemem.native import vector_math as vm
from pymc_sdemem.native.adjoint import add_reverse_pass
from pymc_sdemem.native.linker import link
from pymc_sdemem.native.simd import Kernel, select
from pymc_sdemem.native.structs import Floats, Floats2, Struct

WIDTH, LANES, ROWS = 4, 8, 4


class Differentiated(Struct):
    cells: Floats2
    cells_slopes: Floats2
    tape: Floats


#: Each keeps its result bounded. Some compute a NaN or an infinity, and do not choose it.
OPERATIONS = [
    lambda m, a, b: 0.5 * (a + b),
    lambda m, a, b: 0.4 * (a - b) + 0.1,
    lambda m, a, b: -a * b / (1.0 + a * a),
    lambda m, a, b: m.exp(-a * a) * b,
    lambda m, a, b: m.log1p(a * a) - 0.3 * b,
    lambda m, a, b: m.select(m.real(a) > 0.2, m.log(a) * 0.3, b),
    lambda m, a, b: m.select(m.real(a) > 0.1, m.sqrt(a), 0.7 * b),
    lambda m, a, b: m.select(m.real(a) < 9.0, b, a / (b - b)),
    lambda m, a, b: 0.3 * m.power(0.5 + m.absolute(a), b),
    lambda m, a, b: m.remainder(3.0 * a, 0.7 + b * b) * 0.5,
]


def random_program(m, rng, values, index=0, depth=0):
    """Mix arithmetic, repeats of it, memory, branches, and loops as long as an outer index."""
    values = list(values)

    def pick():
        return values[rng.integers(len(values))]

    for kind in rng.choice(5, 6, p=[0.45, 0.1, 0.1, 0.15, 0.2]):
        row = index if rng.integers(2) else int(rng.integers(ROWS))
        if kind == 0 or (kind == 4 and depth == 3):
            values.append(OPERATIONS[rng.integers(len(OPERATIONS))](m, pick(), pick()))
        elif kind == 1:
            values.append(values[0] * values[1] * 0.5)
        elif kind == 2:
            values.append(m.load(row))
        elif kind == 3:
            m.store(row, pick())
        else:
            seed, count = rng.integers(2**32), index if rng.integers(2) else int(rng.integers(4))

            def body(inner, carried, m=m, seed=seed, outer=tuple(values)):
                own = np.random.default_rng(seed)
                return random_program(m, own, [*outer, *carried], inner, depth + 1)

            values += m.repeat(count, body, [pick(), pick()])
            if rng.integers(2):  # A branch: none of the lanes take it, or some, or all.
                is_taken, first = m.real(pick()) > rng.choice([-9.0, 0.3, 9.0]).item(), [pick()] * 2
                taken = m.if_any(is_taken, lambda f=body, x=first: f(0, x, _without_stores(m))[0])
                values.append(m.select(is_taken, taken, pick()))
    return [0.5 * (values[-1] + pick()), pick()]


def _without_stores(m):
    return SimpleNamespace(**vars(m) | {"store": lambda *_: None})


def whole_program(m, seed):
    results = random_program(m, np.random.default_rng(seed), [m.load(i) for i in range(ROWS)])
    for row, result in enumerate(results):
        m.store(row, m.load(row) + result)


def in_numpy(seed, cells):
    def repeat(count, body, carried):
        for index in range(count):
            carried = body(index, carried)
        return carried

    m = SimpleNamespace(
        **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "power", "real")},
        log1p=lambda x: np.log(1 + x),
        absolute=lambda x: x * np.sign(x.real),
        remainder=lambda x, y: x - y * (x.real // y.real),
        select=np.where,
        load=lambda row: cells[row].copy(),
        store=cells.__setitem__,
        repeat=repeat,
        if_any=lambda mask, body: body(),
    )
    with np.errstate(all="ignore"):
        whole_program(m, seed)
    return cells


def in_kernel(seed, cells, weights):
    kernel = Kernel(Differentiated, WIDTH)

    def block(lane):
        m = SimpleNamespace(**vars(vm), real=lambda x: x, repeat=kernel.repeat)
        m.if_any = kernel.if_any
        m.select, m.load = select, lambda row: kernel.fields.cells[row, lane]
        m.store = lambda row, value: kernel.fields.cells.__setitem__((row, lane), value)
        whole_program(m, seed)

    address = link(add_reverse_pass(kernel.over_lanes(block), {"cells": "cells_slopes"}))
    memory = Differentiated(cells=cells.copy(), cells_slopes=weights.copy(), tape=np.zeros(10**5))
    ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)(address)(memory.address, 0, LANES)
    return memory


@pytest.mark.parametrize("seeds", [range(20), pytest.param(range(20, 200), marks=pytest.mark.slow)])
def test_random_kernels_are_reversed(seeds):
    for seed in seeds:
        cells, weights = np.random.default_rng(seed).uniform(-1, 1, (2, ROWS, LANES))
        memory = in_kernel(seed, cells, weights)
        moved = [in_numpy(seed, cells + 1e-30j * unit[:, None]) for unit in np.eye(ROWS)]
        np.testing.assert_allclose(memory.cells, moved[0].real, 1e-9, 1e-11, err_msg=str(seed))
        exact = [(weights * each.imag).sum(0) * 1e30 for each in moved]
        np.testing.assert_allclose(memory.cells_slopes, exact, 1e-9, 1e-11, err_msg=str(seed))
