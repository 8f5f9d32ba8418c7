"""Fits on NumPy arrays: sites, blocks of series, solving them, and `Fit`."""
