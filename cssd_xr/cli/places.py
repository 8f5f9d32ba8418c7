"""Where on the ground the series of a result lie."""

import logging
from collections.abc import Hashable, Sequence

import xarray as xr

from ..conventions.mappings import MAPPING, as_mapping, is_mapping, mappings_of

logger = logging.getLogger("cssd_xr")

_SIGNS = {
    "Y": {
        "y",
        "lat",
        "latitude",
        "north",
        "northing",
        "rlat",
        "row",
        "grid_latitude",
        "degrees_north",
    },
    "X": {
        "x",
        "lon",
        "longitude",
        "east",
        "easting",
        "rlon",
        "col",
        "grid_longitude",
        "degrees_east",
    },
}
_IN_DEGREES = {"lat", "latitude", "lon", "long", "longitude", "degrees_north", "degrees_east"}


def _signs(array: xr.DataArray | xr.Dataset, dim: Hashable) -> set[str]:
    attributes = array[dim].attrs
    words = dim, *(attributes.get(name) for name in ("axis", "standard_name", "units"))
    return {
        str(word).lower().removeprefix("projection_").removesuffix("_coordinate") for word in words
    }


def axes_of(array: xr.DataArray) -> list[Hashable]:
    """The dimensions that run north and east, or none if they do not say so."""
    found = [[dim for dim in array.dims if _signs(array, dim) & signs] for signs in _SIGNS.values()]
    return [dims[0] for dims in found] if all(found) and found[0][0] != found[1][0] else []


def _in_degrees(array: xr.DataArray | xr.Dataset, axes: Sequence[Hashable]) -> bool:
    """Whether they are latitude and longitude, and not those about a rotated pole."""
    return bool(axes) and all(_signs(array, dim) & _IN_DEGREES for dim in axes)


def mapping_of(array: xr.DataArray) -> str | None:
    """The coordinate that holds the CRS. Arithmetic loses the attribute that names it."""
    named = [name for name in mappings_of(array) if name in array.coords]
    found = [str(name) for name, each in array.coords.items() if not each.ndim and is_mapping(each)]
    return next(iter(named + found), None)


def georeferenced(array: xr.DataArray) -> xr.DataArray:
    """With WGS 84 for bare degrees, and with kilometres as the metres that a CRS counts in."""
    axes, mapping = axes_of(array), mapping_of(array)
    if mapping is None and _in_degrees(array, axes) and MAPPING not in array.coords:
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
    geographic = kind == "latitude_longitude" or _in_degrees(labels, axes)
    degrees = ("latitude", "degrees_north"), ("longitude", "degrees_east")
    for dim, letter, (name, units) in zip(axes, _SIGNS, degrees, strict=True):
        said = {"axis": letter, "standard_name": f"projection_{letter.lower()}_coordinate"}
        said |= {"standard_name": name, "units": units} if geographic else {}
        labels.variables[dim].attrs = said | labels[dim].attrs
        labels.variables[dim].attrs.pop("bounds", None)
    if mapping and min(labels.sizes[dim] for dim in axes) > 1:
        labels.variables[mapping].attrs.pop("GeoTransform", None)  # Any cut leaves it stale.
    return labels
