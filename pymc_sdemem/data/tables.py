"""Read a table from a file."""

import os

import pandas as pd


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a delimited text file."""
    return pd.read_csv(path, sep=None, engine="python")
