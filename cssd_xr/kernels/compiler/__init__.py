"""Numba's options, the cache and vector lanes: all that knows of Numba."""
