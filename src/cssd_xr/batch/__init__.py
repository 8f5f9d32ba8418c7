"""Batch jobs: configuration, readers, the Zarr store and the runner."""
