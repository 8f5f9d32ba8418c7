"""NumPy layer: parameters, input preparation, fits and their selection."""
