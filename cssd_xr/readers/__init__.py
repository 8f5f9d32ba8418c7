"""Files as a lazy Dataset: netCDF, Zarr and tables, on disk or at a URL."""
