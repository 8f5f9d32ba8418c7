"""Coordinates as CF describes them: axes, reference systems and times."""

import datetime
import functools
from collections.abc import Hashable, Mapping, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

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


# Coordinate reference systems, as CF grid mappings or as plain attributes.

MAPPING = "spatial_ref"
"""The name of a grid mapping that we make, as rioxarray has it."""

_CRS_ATTRIBUTES = (
    *("crs_wkt", "spatial_ref", "crs", "epsg", "epsg_code", "srs", "esri_pe_string"),
    *("proj4", "proj4string", "proj4text", "proj4_string", "proj4_params", "pyproj_srs"),
)


def mappings_of(array: xr.DataArray | xr.Variable) -> list[str]:
    """The words of its `grid_mapping`, which in CF's long form also name coordinates."""
    named = array.attrs.get("grid_mapping", array.encoding.get("grid_mapping", ""))
    return str(named).replace(":", " ").split()


def crs_text(attributes: Mapping[Any, Any]) -> str | None:
    """The CRS that attributes spell out, as WKT, a PROJ string or a code."""
    folded = {str(name).lower(): value for name, value in attributes.items()}
    texts = (str(folded[name]).strip() for name in _CRS_ATTRIBUTES if name in folded)
    text = next(filter(None, texts), None)
    return f"EPSG:{text}" if text and text.isdigit() else text


def is_mapping(array: xr.DataArray | xr.Variable) -> bool:
    return array.size == 1 and ("grid_mapping_name" in array.attrs or bool(crs_text(array.attrs)))


def as_mapping(crs: str) -> xr.Variable:
    return xr.Variable((), 0, dict(_described(crs)))


@functools.lru_cache(maxsize=8)
def _described(crs: str) -> dict[str, Any]:
    """In CF's terms if pyproj is there and knows it. Else rioxarray still reads the bare text."""
    if not find_spec("pyproj"):
        return {MAPPING: crs}
    import pyproj

    try:
        known = pyproj.CRS.from_user_input(crs.removeprefix("+init="))
    except pyproj.exceptions.CRSError:
        return {MAPPING: crs}
    return known.to_cf() | {MAPPING: known.to_wkt()}


TO_CENTRES = "cssd_xr_to_centres"
"""In a grid mapping: what to add to the labels north and east, which are not those of centres."""


def carry_mapping(source: xr.DataArray, result: xr.Dataset) -> Any:
    """The name of the source's grid mapping, if any. For a bare CRS, `result` gets one."""
    mapping = source.attrs.get("grid_mapping", source.encoding.get("grid_mapping"))
    if not mapping and MAPPING not in result.coords and (crs := crs_text(source.attrs)):
        mapping, result.coords[MAPPING] = MAPPING, as_mapping(crs)
        result[MAPPING].attrs |= _corner_labels(source)
    return mapping


def _corner_labels(array: xr.DataArray) -> dict[str, Any]:
    """stackstac labels a pixel by its first corner, which shows against its `transform`."""
    axes, stated = axes_of(array), array.attrs.get("transform", ())
    if not (axes and set(axes) <= set(array.coords)) or np.shape(stated) not in ((6,), (9,)):
        return {}
    wide, _, west, _, high, north = map(float, tuple(stated)[:6])
    places = np.r_[(array[axes[0]].values - north) / high, (array[axes[1]].values - west) / wide]
    at_corners = np.allclose(places, places.round(), 0, 0.01)
    return {TO_CENTRES: [high / 2, wide / 2]} if at_corners else {}


def with_grid_mappings(dataset: xr.Dataset) -> xr.Dataset:
    """Let the CRS travel with each variable: as a coordinate, or else as its attribute `crs`."""
    variables = {name: dataset.variables[name] for name in dataset}
    named = {name for variable in variables.values() for name in mappings_of(variable)}
    single = [dim for dim in named if dataset.sizes.get(dim) == 1 and dim in dataset.coords]
    dataset = dataset.squeeze(single) if single else dataset
    loose: list[Hashable] = [
        name
        for name, variable in variables.items()
        if not variable.ndim and name not in named and is_mapping(variable)
    ]
    dataset = dataset.set_coords([*(named & variables.keys()), *loose]).copy()
    shared = crs_text(dataset.attrs)
    for variable in (dataset.variables[name] for name in dataset):
        if mappings_of(variable):
            continue
        if crs := crs_text(variable.attrs) or (None if len(loose) == 1 else shared):
            variable.attrs["crs"] = crs
        elif len(loose) == 1:
            variable.attrs["grid_mapping"] = loose[0]
    return dataset


TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
"""CF's name for each of NumPy's units of time."""

CALENDAR_UNITS = "microseconds since 1970-01-01"
"""Whole numbers of these hold any cftime date exactly."""

DURATIONS = xr.coders.CFTimedeltaCoder(decode_via_units=False)
"""Reads as durations only what was written as such. Older xarray would take any "days" for one."""


def decimal_years(dates: NDArray[Any]) -> NDArray[np.float64]:
    """The year, plus the share of it that has passed in the dates' own calendar."""
    if dates.dtype.kind == "M":
        years = dates.astype("M8[Y]")
        start, stop = (each.astype("M8[s]") for each in (years, years + np.timedelta64(1, "Y")))
        return 1970 + years.astype(float) + (dates.astype("M8[s]") - start) / (stop - start)
    codes, distinct = pd.factorize(dates)
    return np.array([_decimal_year(date) for date in distinct], float)[codes]


def _decimal_year(date: Any) -> float:
    start = date.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    stop = (start + datetime.timedelta(days=370)).replace(day=1)
    return date.year + (date - start) / (stop - start)
