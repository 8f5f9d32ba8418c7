"""Maps of a result's jumps, as GeoTIFF or netCDF."""

import itertools
import logging
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..conventions.coordinates import axes_of
from ..core.filters import Filters
from ..cube.result import ResultLayout, storable
from ..cube.tables import map_batches
from ..monitor.layout import FROM_STATE
from ..readers.rasters import require_geo
from .files import replacing
from .geotiff import (
    SIDECARS,
    checksum,
    georeferenced,
    mapping_of,
    verify,
    with_cf_axes,
    write_geotiff,
)

logger = logging.getLogger("cssd_xr")

Batches = Iterable[tuple[dict[Hashable, slice], xr.Dataset]]


def write_maps(result: xr.Dataset, output: str, filters: Filters) -> None:
    """Write the bands to a path or URL, a few chunks at a time. Its suffix sets the format."""
    is_tiff = output.lower().endswith((".tif", ".tiff"))
    if not (is_tiff or output.lower().endswith((".nc", ".nc4"))):
        raise ValueError(f"{output}: maps are written as GeoTIFF or netCDF. Name it .tif or .nc.")
    if is_tiff:
        require_geo("Writing a GeoTIFF")
    layout, counts = ResultLayout(result), georeferenced(result["n_jumps"])
    if not (counts.size and counts.ndim):
        raise ValueError(
            f"The result holds {counts.size} series, which make no map. Use cssd-xr plot."
        )
    batches = map_batches(layout, filters)
    batches = itertools.chain([first := next(batches)], batches)
    like = first[1]
    if layout.find("jump_pvalue") is None and FROM_STATE not in result.attrs:
        logger.warning("The result has no p-values, so that band is empty. Fit again to get them.")
    # Single precision dates a jump to the hour, but may not hold other sites.
    dtype = np.dtype("f4" if "jump_year" in like else "f8")
    with replacing(output, SIDECARS if is_tiff else SIDECARS[:1]) as path:
        (write_geotiff if is_tiff else _write_netcdf)(path, counts, like, dtype, batches)
    logger.info("Wrote %s to %s.", ", ".join(map(str, like)), output)


def _write_netcdf(
    path: Path, counts: xr.DataArray, like: xr.Dataset, dtype: np.dtype[Any], batches: Batches
) -> None:
    """xarray writes the labels, and the bands follow batch by batch."""
    import netCDF4

    mapping, axes = mapping_of(counts), axes_of(counts)
    dims = [*(dim for dim in counts.dims if dim not in axes), *axes]
    labels = storable(with_cf_axes(xr.Dataset(coords=counts.coords), axes, mapping))
    others = [str(name) for name in labels.coords if name not in (*dims, mapping)]
    labels.reset_coords().assign_attrs(Conventions="CF-1.8").to_netcdf(path, engine="netcdf4")
    total, windows = 0, []
    with netCDF4.Dataset(path, "a") as file:
        for dim in set(dims) - set(file.dimensions):
            file.createDimension(str(dim), counts.sizes[dim])
        for region, bands in batches:
            for name, band in bands.transpose(*dims).items():
                if name not in file.variables:
                    how: Any = {"zlib": True, "fill_value": np.nan, "chunksizes": band.shape}
                    made = file.createVariable(str(name), dtype, list(map(str, dims)), **how)
                    made.setncatts(like[name].attrs)
                    made.setncatts({"grid_mapping": mapping} if mapping else {})
                    made.setncatts({"coordinates": " ".join(others)} if others else {})
                windows.append((str(name), tuple(region[dim] for dim in dims)))
                file[str(name)][windows[-1][1]] = values = band.values.astype(dtype)
                total += checksum(values)
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        verify(total, (file[name][window] for name, window in windows))
