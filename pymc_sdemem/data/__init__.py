"""Longitudinal data: the panel, its flat records, and file readers."""

from .panel import Panel
from .records import Records
from .tables import read_table

__all__ = ["Panel", "Records", "read_table"]
