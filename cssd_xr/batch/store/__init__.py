"""A job's Zarr store: its arrays, its manifest, its lock and the counts of its results."""
