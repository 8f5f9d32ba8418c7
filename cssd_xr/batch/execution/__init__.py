"""Running a job: its passes over the blocks, as tasks on threads or on a Dask cluster."""
