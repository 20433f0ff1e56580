"""Imports flow one way."""

import re
from pathlib import Path

import pytest

import pymc_sdemem

LAYERS = [
    "compat",
    "native",
    "data",
    "kernels",
    "tracing",
    "model",
    "moves",
    "steps",
    "warmup",
    "runs",
    "analysis",
]


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_a_layer_imports_only_those_below_it(layer):
    files = (Path(pymc_sdemem.__file__).parent / layer).glob("*.py")
    source = "\n".join(path.read_text(encoding="utf-8") for path in files)
    assert source
    assert set(re.findall(r"^from pymc_sdemem\.(\w+)", source, re.M)) <= set(
        LAYERS[: LAYERS.index(layer) + 1]
    )
    if layer in ("native", "data", "kernels"):
        assert not re.search(r"^(from|import) (pymc|pytensor)\b", source, re.M)
