"""Maps of a result's jumps, as GeoTIFF or netCDF."""

import contextlib
import errno
import itertools
import logging
import re
import tempfile
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..conventions.coordinates import (
    MAPPING,
    as_mapping,
    axes_of,
    crs_text,
    grid_of,
    in_degrees,
    is_mapping,
    mappings_of,
)
from ..core.filters import Filters
from ..cube.result import ResultLayout, storable
from ..cube.tables import map_batches
from ..monitor.layout import FROM_STATE
from ..readers.rasters import require_geo
from .files import replacing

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


# Writing bands as a tiled, compressed GeoTIFF that lies where the input lay.

SIDECARS = ".aux.xml", ".ovr", ".msk"
"""GDAL keeps in the first a CRS that GeoTIFF has no keys for. The others would show the old map."""

TILE, CACHE_BYTES = 256, 2**27
_UNEVEN = 0.05  # of a pixel: more than rounding
_LATER = ("jump_change",)
"""These follow the other bands of all layers, which so keep their numbers."""
_USE_NETCDF = "Write netCDF instead, with -o maps.nc."


def write_geotiff(
    path: Path, counts: xr.DataArray, like: xr.Dataset, dtype: np.dtype[Any], batches: Any
) -> None:
    """Further dimensions, such as the variables of a job, each get their own bands.

    Batches seldom fill whole tiles, and a compressed tile takes new room each time it is written.
    So they go to a plain file first.
    """
    import rasterio
    import rasterio.shutil
    from rasterio.errors import NotGeoreferencedWarning

    axes = grid_of(counts)
    if len(axes) != 2:
        raise ValueError(
            f"A GeoTIFF needs a grid, but the series lie along {counts.dims}. {_USE_NETCDF}"
        )
    if not axes_of(counts):
        logger.warning("The map has {!r} as its rows and {!r} as its columns.".format(*axes))
    others = [dim for dim in counts.dims if dim not in axes]
    layers = list(itertools.product(*(range(counts.sizes[dim]) for dim in others)))
    order = sorted(itertools.product(layers, like), key=lambda band: band[1] in _LATER)
    numbers = {band: number for number, band in enumerate(order, start=1)}
    (height, width), (transform, flipped) = map(counts.sizes.get, axes), _placed(counts, axes)
    tiled = {"driver": "GTiff", "tiled": True, "blockxsize": TILE, "blockysize": TILE}
    tiled |= {"interleave": "band", "bigtiff": "if_safer"}
    grid = {"height": height, "width": width, "transform": transform, "crs": _crs(counts)}
    content = {"count": len(layers) * len(like), "dtype": dtype, "nodata": np.nan}
    total = 0
    with (
        rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES),
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as folder,
    ):
        with rasterio.open(
            plain := Path(folder, "plain.tif"), "w", **tiled, **grid, **content
        ) as file:
            file.descriptions = [
                "_".join(
                    [
                        str(name),
                        *(str(counts[d].values[k]) for d, k in zip(others, layer, strict=True)),
                    ]
                )
                for layer, name in numbers
            ]
            file.units = [like[name].attrs.get("units", "") for _, name in numbers]
            for region, bands in batches:
                pixels = bands.to_dataarray("<band>").transpose(*others, "<band>", *axes)
                pixels = pixels.isel(dict.fromkeys(flipped, slice(None, None, -1))).values
                window = tuple(_span(region[d], counts.sizes[d], d in flipped) for d in axes)
                places = itertools.product(
                    *(range(region[d].start, region[d].stop) for d in others)
                )
                written = [numbers[at, name] for at in places for name in like]
                pixels = pixels.reshape(-1, *pixels.shape[-2:]).astype(dtype)
                total += checksum(pixels)
                with _as_full_disk():
                    file.write(pixels, written, window=window)
        with _as_full_disk():
            rasterio.shutil.copy(plain, path, compress="deflate", **tiled)
        verify(total, _tiles(path))
        with rasterio.open(path) as file:
            if grid["crs"] and not file.crs:
                raise ValueError(f"GDAL cannot store this CRS with a GeoTIFF. {_USE_NETCDF}")


@contextlib.contextmanager
def _as_full_disk() -> Iterator[None]:
    """GDAL's errors, of classes that are not public, do not name the cause."""
    try:
        yield
    except Exception as error:
        reason = f"GDAL could not write the map ({error}), as happens when the disk is full"
        raise OSError(errno.ENOSPC, reason) from error


def _tiles(path: Path) -> Iterator[Any]:
    import rasterio

    with rasterio.open(path) as file:
        for _, window in file.block_windows():
            yield file.read(window=window)


def _span(cut: slice, size: int, flipped: bool) -> tuple[int, int]:
    return (size - cut.stop, size - cut.start) if flipped else (cut.start, cut.stop)


def _placed(counts: xr.DataArray, axes: Sequence[Hashable]) -> tuple[Any, list[Hashable]]:
    """The transform, and the axes that must be turned round for north to be up."""
    from rasterio import Affine

    mapping = mapping_of(counts)
    text = counts[mapping].attrs.get("GeoTransform") if mapping else None
    stated = Affine.from_gdal(*map(float, text.split())) if text else None
    if not all(dim in counts.coords and counts[dim].dtype.kind in "fiu" for dim in axes):
        if stated is None and any(each.ndim == 2 for each in counts.coords.values()):
            raise ValueError(f"A GeoTIFF cannot hold a curvilinear grid. {_USE_NETCDF}")
        if stated is None:
            logger.warning("The store has no coordinates along %s, so the map has no place.", axes)
        return stated, []
    y, x = (counts[dim].values.astype(float) for dim in axes)
    if stated and all(
        np.allclose(edge + step * (np.arange(len(at)) + 0.5), at, rtol=0, atol=1e-3 * abs(step))
        for at, edge, step in ((y, stated.f, stated.e), (x, stated.c, stated.a))
    ):
        return stated, []
    down, right = (_step(at, dim) for at, dim in zip((y, x), axes, strict=True))
    if not (stated or down or right):
        raise ValueError(f"A single pixel has no size. {_USE_NETCDF}")
    high = abs(down or (stated.e if stated else right))
    wide = abs(right or (stated.a if stated else down))
    flipped = [dim for dim, wrong in zip(axes, (down > 0, right < 0), strict=True) if wrong]
    return Affine(wide, 0, x.min() - wide / 2, 0, -high, y.max() + high / 2), flipped


def _step(centres: Any, dim: Hashable) -> float:
    even, step = np.linspace(centres[0], centres[-1], max(len(centres), 2), retstep=True)
    if not np.allclose(even, centres, rtol=0, atol=_UNEVEN * abs(step)):
        raise ValueError(f"A GeoTIFF needs even steps, which {dim!r} does not have. {_USE_NETCDF}")
    return float(step)


def _crs(counts: xr.DataArray) -> Any:
    import pyproj
    from rasterio.crs import CRS

    mapping = mapping_of(counts)
    attributes = counts[mapping].attrs if mapping else {}
    text = crs_text(attributes)
    if not (text or "grid_mapping_name" in attributes):
        logger.warning("The store names no CRS, so the map has none. Assign it in your GIS.")
        return None
    try:
        return CRS.from_user_input(text or pyproj.CRS.from_cf(attributes).to_wkt())
    except (ValueError, KeyError, pyproj.exceptions.CRSError) as error:
        raise ValueError(
            f"The CRS in {mapping!r} is not understood ({error}). {_USE_NETCDF}"
        ) from None


# Where on the ground the series of a result lie.

_LENGTHS = {"m|met(er|re)s?": 1.0, "km|kilomet(er|re)s?": 1e3, "cm": 0.01}
_LENGTHS |= {
    "ft|feet|foot|international.f.*": 0.3048,
    "(us.?)(survey.)?f(t|eet|oot)|ftus": 1200 / 3937,
}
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
            array = array.assign_coords(
                {dim: (dim, factor * array[dim].values.astype(float), kept)}
            )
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
            "the input, or list the jumps with cssd-xr jumps."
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


def checksum(pixels: NDArray[Any]) -> int:
    """Sums of it, modulo 2⁶⁴, do not depend on how the pixels are divided."""
    bits = np.where(np.isnan(pixels), 1, pixels.view(f"u{pixels.itemsize}"))
    return int(bits.sum(dtype=np.uint64)) + int(np.count_nonzero(~np.isnan(pixels))) * 3


def verify(written: int, pieces: Iterable[NDArray[Any]]) -> None:
    try:
        is_whole = (sum(map(checksum, pieces)) - written) % 2**64 == 0
    except (OSError, RuntimeError):
        is_whole = False
    if not is_whole:
        raise OSError(errno.ENOSPC, "The map cannot be read back, as happens when the disk is full")
