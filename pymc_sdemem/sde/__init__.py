"""One subject's dynamics, and how its state crosses the time between two records."""
