import io
import zipfile

import numpy as np
import pytest
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.util import get_state_from_generator, random_generator_from_state

from pymc_sdemem.runs.archive import pack, unpack


@pytest.mark.parametrize(
    "value",
    [
        None,
        True,
        2**130,
        "größe",
        0.1 + 0.2,
        -0.0,
        float("nan"),
        float("-inf"),
        np.float64(0.1),
        np.float32(0.1),
        np.uint64(2**64 - 1),
        np.True_,
        np.array(1.5),
        np.zeros((0, 3), np.int8),
        [(1, 2), (3, [4.0])],
        {"array": "a0", 3: {"float": None}},
        SamplerWarning(WarningType.DIVERGENCE, "message", "debug", 4),
    ],
    ids=repr,
)
def test_values_keep_their_type(value):
    restored = unpack(pack(value))
    assert type(restored) is type(value)
    assert repr(restored) == repr(value)


@pytest.mark.parametrize("kind", [np.random.PCG64, np.random.Philox, np.random.MT19937])
def test_generators_continue_and_spawn_alike(kind):
    original = np.random.Generator(kind(3)).spawn(2)[1]
    original.integers(10, dtype=np.uint32)
    original.spawn(1)
    restored = random_generator_from_state(unpack(pack(get_state_from_generator(original))))
    assert restored.random() == original.random()
    assert restored.spawn(1)[0].random() == original.spawn(1)[0].random()


@pytest.mark.parametrize("value", [object(), np.array([None]), {1, 2}])
def test_what_would_need_pickle_is_refused(value):
    with pytest.raises(TypeError, match="without pickle"):
        pack({"field": value})


def test_names_do_not_become_entries():
    content = pack({"../up": np.ones(2), "index": np.ones(2)})
    assert zipfile.ZipFile(io.BytesIO(content)).namelist() == ["index.npy", "a0.npy", "a1.npy"]
    assert list(unpack(content)) == ["../up", "index"]
