"""Nested Python values as ``.npz`` archives, without pickle.

The entry ``index`` is UTF-8 JSON that describes the value. Its arrays are the entries ``a0``,
``a1`` and so on, so no name chosen by a user reaches the archive's directory. Types survive the
round trip, down to the difference between ``float``, ``np.float64`` and an array of no dimensions.
"""

import io
import json
from typing import Any

import numpy as np
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.util import RandomGeneratorState


def pack(value: Any) -> bytes:
    """Return the archive of a value, or raise ``TypeError`` if part of it has no encoding."""
    arrays: dict[str, Any] = {}
    index = json.dumps(_encode(value, arrays), separators=(",", ":")).encode()
    buffer = io.BytesIO()
    np.savez(buffer, index=np.frombuffer(index, np.uint8), **arrays)
    return buffer.getvalue()


def unpack(content: bytes) -> Any:
    """Return the value in an archive."""
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return _decode(json.loads(arrays["index"].tobytes()), arrays)


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    def store(array: Any) -> str:
        name = f"a{len(arrays)}"
        arrays[name] = array
        return name

    match value:
        case np.ndarray() if not value.dtype.hasobject:
            return {"array": store(value)}
        case np.generic():
            return {"scalar": store(value)}
        case None | bool() | int() | str():
            return value
        case float():
            return {"float": repr(value)}
        case RandomGeneratorState():
            return {"generator": [_encode(part, arrays) for part in value]}
        case SamplerWarning():
            step = None if value.step is None else int(value.step)
            return {"warning": [value.kind.name, value.message, value.level, step]}
        case dict():
            return {"dict": [[_encode(k, arrays), _encode(v, arrays)] for k, v in value.items()]}
        case tuple():
            return {"tuple": [_encode(item, arrays) for item in value]}
        case list():
            return [_encode(item, arrays) for item in value]
    raise TypeError(f"a value of type {type(value).__name__} cannot be stored without pickle")


def _decode(node: Any, arrays: Any) -> Any:
    match node:
        case None | bool() | int() | str():
            return node
        case list():
            return [_decode(item, arrays) for item in node]
        case {"array": name}:
            return arrays[name]
        case {"scalar": name}:
            return arrays[name][()]
        case {"float": text}:
            return float(text)
        case {"generator": parts}:
            return RandomGeneratorState(*_decode(parts, arrays))
        case {"warning": [kind, message, level, step]}:
            return SamplerWarning(WarningType[kind], message, level, step)
        case {"dict": pairs}:
            return dict(_decode(pairs, arrays))
        case {"tuple": items}:
            return tuple(_decode(items, arrays))
    raise ValueError(f"unknown entry in the archive's index: {node!r}")
