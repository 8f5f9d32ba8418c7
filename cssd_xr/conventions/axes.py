"""The names and attributes by which an axis is known to run north or east."""

from collections.abc import Hashable, Sequence

import xarray as xr

# Where several coordinates could place a station, the first of these counts.
NORTH = "lat", "latitude", "y", "northing", "north", "rlat", "grid_latitude", "row", "degrees_north"
EAST = "lon", "longitude", "x", "easting", "east", "rlon", "grid_longitude", "col", "degrees_east"

_IN_DEGREES = {"lat", "latitude", "lon", "long", "longitude", "degrees_north", "degrees_east"}


def is_spatial(name: Hashable) -> bool:
    return str(name).lower() in EAST + NORTH


def _descriptions(array: xr.DataArray | xr.Dataset, dim: Hashable) -> set[str]:
    attributes = array[dim].attrs
    words = dim, *(attributes.get(name) for name in ("axis", "standard_name", "units"))
    return {
        str(word).lower().removeprefix("projection_").removesuffix("_coordinate") for word in words
    }


def axes_of(array: xr.DataArray) -> list[Hashable]:
    """The dimensions that run north and east, or none if they do not say so."""
    found = [
        [dim for dim in array.dims if _descriptions(array, dim).intersection(names)]
        for names in (NORTH, EAST)
    ]
    return [dims[0] for dims in found] if all(found) and found[0][0] != found[1][0] else []


def grid_of(array: xr.DataArray) -> list[Hashable]:
    """The rows and the columns of a map. If there are not just two of them, there is no map."""
    return axes_of(array) or [dim for dim in array.dims if dim not in ("variable", "path")]


def in_degrees(array: xr.DataArray | xr.Dataset, axes: Sequence[Hashable]) -> bool:
    """Whether they are latitude and longitude, and not those about a rotated pole."""
    return bool(axes) and all(_descriptions(array, dim) & _IN_DEGREES for dim in axes)
