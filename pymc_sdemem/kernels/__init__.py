"""The particle filter: proposals, resampling and smoothing. Nothing here imports PyMC."""
