"""From PyTensor graphs to programs: the only layer that knows PyTensor's operations."""
