"""Writing bands as a tiled, compressed GeoTIFF that lies where the input lay."""

import contextlib
import errno
import itertools
import logging
import tempfile
import warnings
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..conventions.axes import axes_of, grid_of
from ..conventions.mappings import crs_text
from .checksums import checksum, verify
from .georeference import mapping_of

logger = logging.getLogger("cssd_xr")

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
