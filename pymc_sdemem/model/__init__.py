"""The PyMC side: tracing the user's functions, the observed variable, and the model's structure."""
