"""Let a ``wrap_py`` function that is local, or defined in a script, reach other processes.

PyTensor pickles one by name alone. It may sit anywhere in a model's graphs, whoever pickles them,
so importing this module registers the remedy with ``copyreg``.
"""

import copyreg
import pickle
from typing import Any

import cloudpickle
from pytensor.compile.ops import FromFunctionOp


def _rebuild_wrapped(parts: bytes) -> Any:
    return FromFunctionOp(*cloudpickle.loads(parts))


def _reduce_wrapped(op: Any) -> Any:
    """Pickle a ``wrap_py`` function by value, unless another process can import it."""
    function = op._FromFunctionOp__fn
    if getattr(function, "__module__", None) != "__main__":
        try:
            return op.__reduce__()
        except (pickle.PicklingError, AttributeError):
            pass
    parts = function, op.itypes, op.otypes, op._FromFunctionOp__infer_shape
    return _rebuild_wrapped, (cloudpickle.dumps(parts),)


copyreg.pickle(FromFunctionOp, _reduce_wrapped)
