"""Before and after the fit: likelihood estimates, paths, predictions, comparison and plots."""
