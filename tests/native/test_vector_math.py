import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pymc_sdemem.native import vector_math as vm
from pymc_sdemem.native.random import derive_key, normal_pair, philox
from pymc_sdemem.native.scalar_math import apply_scalar
from tests.native.lanes import on_lanes
from tests.oracles import assert_mean

SPECIAL = [0.0, -0.0, 1.0, -1.0, 2.0, -2.0, 0.5, -3.0, np.inf, -np.inf, np.nan, 5e-324, 2e-308]
SPECIAL += [1.7e308, 709.78, 709.79, -708.0, -745.0, -746.0, 1e-17, 1 + 2e-16]
FUNCTIONS = {
    "exp": (vm.exp, np.exp),
    "log": (vm.log, np.log),
    "log1p": (vm.log1p, np.log1p),
    "sqrt": (vm.sqrt, np.sqrt),
    "floor": (vm.floor, np.floor),
    "tanh": (lambda x: apply_scalar("tanh", x), np.tanh),
    "gammaln": (lambda x: apply_scalar("gammaln", x), special.gammaln),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_match_numpy(name):
    ours, theirs = FUNCTIONS[name]
    rng = np.random.default_rng(0)
    x = np.r_[SPECIAL, rng.uniform(-750, 750, 4000), np.exp(rng.uniform(-740, 709, 4000))]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(on_lanes(ours, x), theirs(x), rtol=2e-15, atol=1e-323)


@pytest.mark.parametrize(("ours", "theirs"), [(vm.power, np.power), (vm.maximum, np.maximum)])
def test_binary_functions_match_numpy(ours, theirs):
    x, y = np.reshape(np.meshgrid(SPECIAL, SPECIAL), (2, -1))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(on_lanes(ours, x, y), theirs(x, y), rtol=1e-12, atol=1e-320)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.floats(-700, 700), min_size=1, max_size=20))
def test_log_undoes_exp(x):
    np.testing.assert_allclose(on_lanes(vm.log, on_lanes(vm.exp, np.array(x))), x, 1e-15, 1e-15)


# The known-answer tests of Random123 (Salmon, Moraes, Dror and Shaw, 2011).
@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ([0] * 6, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([0xFFFFFFFF] * 6, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344, 0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_the_published_vectors(words, expected):
    inputs = [np.array([word], np.int64).view(float) for word in words]

    def output(i):
        def word(*lanes):
            integers = [each.reinterpret() for each in lanes]
            return philox(integers[:4], integers[4:])[i].reinterpret()

        return on_lanes(word, *inputs).view(np.int64)[0]

    assert [output(i) for i in range(4)] == expected


def test_splitmix_gives_the_published_vector():
    with np.errstate(over="ignore"):
        outputs = [int(derive_key.py_func(1234567, i)) % 2**64 for i in range(3)]
    assert outputs == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_normal_pairs_are_normal_and_independent():
    counters, keys = np.arange(200_000).view(float), np.full(200_000, 12345).view(float)

    def draw(i):
        def normal(counter, key):
            return normal_pair([counter.reinterpret(), 2, 1, 0], key.reinterpret())[i]

        return on_lanes(normal, counters, keys)

    a, b = draw(0), draw(1)
    assert stats.kstest(np.r_[a, b], "norm").pvalue > 1e-4
    assert_mean(np.c_[a * b, a**2 * b**2, a**4, a * np.roll(a, 1)], [0, 1, 3, 0])
