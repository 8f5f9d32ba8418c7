"""Read netCDF files, HDF5 files and Zarr stores."""

from .classic import check_whole
from .reader import arranged, open_arrays

__all__ = ["arranged", "check_whole", "open_arrays"]
