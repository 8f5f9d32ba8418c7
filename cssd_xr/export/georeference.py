"""Where on the ground the series of a result lie."""

import logging
from collections.abc import Hashable, Sequence

import xarray as xr

from ..conventions.axes import axes_of, in_degrees
from ..conventions.mappings import MAPPING, as_mapping, is_mapping, mappings_of

logger = logging.getLogger("cssd_xr")


def mapping_of(array: xr.DataArray) -> str | None:
    """The coordinate that holds the CRS. Arithmetic loses the attribute that names it."""
    named = [name for name in mappings_of(array) if name in array.coords]
    found = [str(name) for name, each in array.coords.items() if not each.ndim and is_mapping(each)]
    return next(iter(named + found), None)


def georeferenced(array: xr.DataArray) -> xr.DataArray:
    """With WGS 84 for bare degrees, and with kilometres as the metres that a CRS counts in."""
    axes, mapping = axes_of(array), mapping_of(array)
    if mapping is None and in_degrees(array, axes) and MAPPING not in array.coords:
        logger.info("The store names no CRS, so its degrees are taken as WGS 84.")
        return array.assign_coords({MAPPING: as_mapping("EPSG:4326")})
    described = str(array[mapping].attrs).lower() if mapping else "kilomet"
    if "kilomet" in described or "units=km" in described:
        return array
    for dim in axes:
        if str(array[dim].attrs.get("units")).lower().startswith(("km", "kilomet")):
            metres = 1000.0 * array[dim].values, array[dim].attrs | {"units": "m"}
            array = array.assign_coords({dim: (dim, *metres)})
    return array


def with_cf_axes(labels: xr.Dataset, axes: Sequence[Hashable], mapping: str | None) -> xr.Dataset:
    """With the attributes by which GDAL knows the axes of a netCDF file."""
    labels = labels.copy()
    if not (axes and set(axes) <= set(labels.coords)):
        return labels
    kind = labels[mapping].attrs.get("grid_mapping_name") if mapping else None
    geographic = kind == "latitude_longitude" or in_degrees(labels, axes)
    degrees = ("latitude", "degrees_north"), ("longitude", "degrees_east")
    for dim, letter, (name, units) in zip(axes, "YX", degrees, strict=True):
        said = {"axis": letter, "standard_name": f"projection_{letter.lower()}_coordinate"}
        said |= {"standard_name": name, "units": units} if geographic else {}
        labels.variables[dim].attrs = said | labels[dim].attrs
        labels.variables[dim].attrs.pop("bounds", None)
    if mapping and min(labels.sizes[dim] for dim in axes) > 1:
        labels.variables[mapping].attrs.pop("GeoTransform", None)  # Any cut leaves it stale.
    return labels
