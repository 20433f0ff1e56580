"""The observed variable, the target, and which of its terms belong to which subject."""
