"""xarray layer: accessors, the result layout and tables of jumps."""
