"""Exact smoothing splines with discontinuities, for NumPy and xarray."""
