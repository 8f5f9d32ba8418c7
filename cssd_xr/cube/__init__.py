"""Fits on xarray: the inputs, the passes over them, and the result with its tables."""
