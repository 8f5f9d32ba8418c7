"""A job's `groups`: a name in its input, or a raster of classes on the same grid."""

import os
import re
from typing import Any

import numpy as np
import xarray as xr

from ...conventions.axes import axes_of
from ...conventions.labels import candidates
from ...readers.locations import Location
from ...readers.rasters import require_geo

_CHUNKS: Any = {"band": 1, "y": 1024, "x": 1024}


def raster_named(groups: Any) -> list[Location]:
    """The file that `groups` names, if it names one."""
    is_text = isinstance(groups, str | os.PathLike)
    is_raster = is_text and re.search(r"\.(tiff?|vrt|img|jp2)$", os.fspath(groups), re.IGNORECASE)
    return [Location.of(groups)] if is_raster else []


def read_groups(groups: Any, source: xr.Dataset, dim: str) -> Any:
    """The labels of a raster, lazily. Anything else is passed on."""
    if not (files := raster_named(groups)):
        return groups
    require_geo("A raster of groups")
    import rioxarray

    if not files[0].is_file():
        raise FileNotFoundError(f"groups={files[0]}: there is no such file. Check the path.")
    raster: Any = rioxarray.open_rasterio(files[0].url, masked=True, chunks=_CHUNKS, lock=False)
    axes = axes_of(source[candidates(source, dim)[0]])
    fits = len(raster) == 1 and len(axes) == 2
    for axis, own in zip(axes, "yx", strict=False):
        theirs, near = source[axis].values, 0.01 * abs(raster.rio.resolution()[own == "y"])
        fits &= len(theirs) == raster.sizes[own] and np.allclose(theirs, raster[own], 0, near)
    if not fits:
        raise ValueError(
            f"groups={files[0]} must have one band, on the grid of the input. "
            "Warp it to that grid with the nearest value, for example with rio warp --like."
        )
    return xr.DataArray(raster.data[0], dims=axes)
