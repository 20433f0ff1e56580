"""Machine code: SIMD kernels, Numba routines, the memory they share, and their disk cache.

Nothing here knows about SDEs or PyMC.
"""
