"""The compiled MCMC moves, from which each sampler's sweep is put together.

A *position* joins all of the model's value variables. A *unit* is a subject across all
likelihoods. Its *effects* are the coordinates that concern it alone; the others are *shared*.
"""
