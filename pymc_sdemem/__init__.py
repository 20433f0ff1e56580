"""Exact Bayesian inference for SDE mixed-effects models in PyMC."""
