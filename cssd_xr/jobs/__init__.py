"""Running any analysis block by block, from files to a Zarr store. Start at `job.py`."""
