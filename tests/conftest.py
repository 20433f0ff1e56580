import os
import signal

import xarray

os.environ.setdefault("MPLBACKEND", "Agg")
# A shell's background job starts with Ctrl-C ignored, and the tests that send it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Tests make their draws as a DataTree, which the oldest xarray keeps private. The package must do
# without it there: `smoke.py` runs without this file.
if not hasattr(xarray, "DataTree"):
    from xarray.core.datatree import DataTree

    xarray.DataTree = DataTree


def pytest_collection_modifyitems(items):
    """Start with the docs, whose long pages would otherwise leave one worker alone at the end."""
    items.sort(key=lambda item: item.path.name != "test_docs.py")
