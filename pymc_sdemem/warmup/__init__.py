"""Everything that learns: the search, and the choice of filter, proposals and rates.

`schedule` gives the course of it. Warm-up sees an algorithm only as a `Sampler`.
"""
