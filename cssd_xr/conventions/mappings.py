"""Coordinate reference systems, as CF grid mappings or as plain attributes."""

import functools
from collections.abc import Hashable, Mapping
from importlib.util import find_spec
from typing import Any

import xarray as xr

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
