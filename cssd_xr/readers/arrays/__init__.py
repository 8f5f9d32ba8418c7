"""Read netCDF files, HDF5 files and Zarr stores."""

from .reader import arranged, open_arrays

__all__ = ["arranged", "open_arrays"]
