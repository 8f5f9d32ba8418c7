"""Where on the ground the series of a result lie."""

import contextlib
import logging
import re
from collections.abc import Hashable, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr

from ..conventions.coordinates import (
    MAPPING,
    TO_CENTRES,
    as_mapping,
    axes_of,
    crs_text,
    in_degrees,
    is_mapping,
    mappings_of,
)

logger = logging.getLogger("cssd_xr")

_UNEVEN = 0.05  # of a pixel: more than rounding


def transform_of(
    counts: xr.DataArray, axes: Sequence[Hashable], what: str, remedy: str
) -> tuple[Any, list[Hashable]]:
    """The transform, and the axes that must be turned round for north to be up."""
    from rasterio import Affine

    mapping = mapping_of(counts)
    text = counts[mapping].attrs.get("GeoTransform") if mapping else None
    stated = Affine.from_gdal(*map(float, text.split())) if text else None
    if not all(dim in counts.coords and counts[dim].dtype.kind in "fiu" for dim in axes):
        if stated is None and any(each.ndim == 2 for each in counts.coords.values()):
            raise ValueError(f"{what} cannot hold a curvilinear grid. {remedy}")
        if stated is None:
            logger.warning("The store has no coordinates along %s, so the map has no place.", axes)
        return stated, []
    y, x = (counts[dim].values.astype(float) for dim in axes)
    if stated and all(
        np.allclose(edge + step * (np.arange(len(at)) + 0.5), at, rtol=0, atol=1e-3 * abs(step))
        for at, edge, step in ((y, stated.f, stated.e), (x, stated.c, stated.a))
    ):
        return stated, []
    down, right = (_step(at, dim, what, remedy) for at, dim in zip((y, x), axes, strict=True))
    if not (stated or down or right):
        raise ValueError(f"A single pixel has no size. {remedy}")
    high = abs(down or (stated.e if stated else right))
    wide = abs(right or (stated.a if stated else down))
    flipped = [dim for dim, wrong in zip(axes, (down > 0, right < 0), strict=True) if wrong]
    return Affine(wide, 0, x.min() - wide / 2, 0, -high, y.max() + high / 2), flipped


def _step(centres: Any, dim: Hashable, what: str, remedy: str) -> float:
    even, step = np.linspace(centres[0], centres[-1], max(len(centres), 2), retstep=True)
    if not np.allclose(even, centres, rtol=0, atol=_UNEVEN * abs(step)):
        raise ValueError(f"{what} needs even steps, which {dim!r} does not have. {remedy}")
    return float(step)


def crs_of(counts: xr.DataArray, remedy: str) -> Any:
    import pyproj
    from rasterio.crs import CRS

    mapping = mapping_of(counts)
    attributes = counts[mapping].attrs if mapping else {}
    text = crs_text(attributes)
    if not (text or "grid_mapping_name" in attributes):
        return None
    try:
        return CRS.from_user_input(text or pyproj.CRS.from_cf(attributes).to_wkt())
    except (ValueError, KeyError, pyproj.exceptions.CRSError) as error:
        raise ValueError(f"The CRS in {mapping!r} is not understood ({error}). {remedy}") from None


_LENGTHS = {"m|met(er|re)s?": 1.0, "km|kilomet(er|re)s?": 1e3, "cm": 0.01}
_LENGTHS |= {"ft|feet|foot|international.f.*": 0.3048}
_LENGTHS |= {"(us.?)(survey.)?f(t|eet|oot)|ftus": 1200 / 3937}
_FARTHEST = 2e7  # metres: half the way round the Earth
_ANGLES = {"rad|radians?": 1.0, "u ?rad|microradians?": 1e-6, "deg.*": np.pi / 180}


def mapping_of(array: xr.DataArray) -> str | None:
    """The coordinate that holds the CRS. Arithmetic loses the attribute that names it."""
    text = str(array.attrs.get("grid_mapping", array.encoding.get("grid_mapping", "")))
    # In CF's long form, each mapping lists the coordinates that it is for.
    listed = re.findall(r"(\S+):((?:\s+[^\s:]+(?=\s|$))*)", text)
    named = [
        name for name, axes in listed if set(axes.split()) & {*array.dims} and name in array.coords
    ]
    named += [name for name in mappings_of(array) if name in array.coords]
    found = [str(name) for name, each in array.coords.items() if not each.ndim and is_mapping(each)]
    return next(iter(named + found), None)


def georeferenced(array: xr.DataArray) -> xr.DataArray:
    """With WGS 84 for bare degrees, and with axes in the unit that the CRS counts in."""
    axes, mapping = axes_of(array), mapping_of(array)
    if mapping is None and in_degrees(array, axes) and MAPPING not in array.coords:
        logger.info("The store names no CRS, so its degrees are taken as WGS 84.")
        return array.assign_coords({MAPPING: as_mapping("EPSG:4326")})
    if mapping is None:
        return array
    attributes = dict(array[mapping].attrs)
    for dim, shift in zip(axes, attributes.pop(TO_CENTRES, ()), strict=False):
        array = array.assign_coords({dim: (dim, array[dim].values + shift, array[dim].attrs)})
    names = "false_northing", "false_easting"
    origins = {name: float(np.ravel(attributes.get(name, 0))[0]) for name in names}
    for dim, origin in zip(axes, names, strict=False):
        if dim in array.coords and (factor := _to_crs(dim, array[dim].attrs, attributes)) != 1:
            kept = {key: each for key, each in array[dim].attrs.items() if key != "units"}
            is_metres = "grid_mapping_name" in attributes and not crs_text(attributes)
            kept |= {"units": "m"} if is_metres or _unit(attributes) == (False, 1.0) else {}
            # CF gives a false origin in the unit of its axis, but many files keep it in metres.
            farthest = factor * max(map(abs, origins.values()))
            if origin in attributes and not crs_text(attributes) and farthest <= _FARTHEST:
                attributes[origin] = factor * origins[origin]
            scaled = factor * array[dim].values.astype(float)
            array = array.assign_coords({dim: (dim, scaled, kept)})
    array = array.assign_coords({mapping: xr.Variable((), array[mapping].values, attributes)})
    return array.assign_attrs(grid_mapping=mapping)


def _unit(attributes: dict[str, Any]) -> tuple[bool, float]:
    """Whether the CRS counts in angles, and its unit in radians or metres."""
    if (text := crs_text(attributes)) and find_spec("pyproj"):
        import pyproj

        with contextlib.suppress(pyproj.exceptions.CRSError, IndexError):
            crs = pyproj.CRS.from_user_input(text.removeprefix("+init="))
            return crs.is_geographic, crs.axis_info[0].unit_conversion_factor
    if "latitude_longitude" in str(attributes.get("grid_mapping_name")):
        return True, np.pi / 180
    return False, 1e3 if re.search("kilomet|units=km", str(text).lower()) else 1.0


def _to_crs(dim: Hashable, axis: dict[str, Any], attributes: dict[str, Any]) -> float:
    """The factor that takes an axis to the unit of the CRS. One without a unit has that already."""
    units = str(axis.get("units", "")).strip().lower()
    if units in ("", "1", "unknown", "none"):
        return 1.0
    count, name = re.fullmatch(r"(?:(\d[\d.e+-]*)\s+)?(.*)", units).groups()  # type: ignore[union-attr]
    is_angular, unit = _unit(attributes)
    known = _ANGLES if is_angular else _LENGTHS
    if height := attributes.get("perspective_point_height"):  # A satellite scans by angles.
        known = _LENGTHS | {key: size * float(np.ravel(height)[0]) for key, size in _ANGLES.items()}
    size = next((size for key, size in known.items() if re.fullmatch(key, name)), None)
    if size is None:
        raise ValueError(
            f"The map cannot be placed: {dim!r} is in {units!r}, but its CRS counts in "
            f"{'angles' if is_angular else 'lengths'}. Correct the units or the grid mapping of "
            "the input, or list the jumps with cssd-xr jumps or jump_table."
        )
    factor = float(count or 1) * size / unit
    return 1.0 if abs(factor - 1) < 1e-5 else factor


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
