"""From PyTensor graphs to programs: the only layer that knows PyTensor's operations."""

from pymc_sdemem.tracing import pickling  # noqa: F401
