"""Maps of a result's jumps, as GeoTIFF or netCDF."""

import contextlib
import errno
import itertools
import logging
import tempfile
import warnings
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..conventions.coordinates import axes_of, grid_of
from ..core.filters import Filters
from ..cube.result import ResultLayout, storable
from ..cube.tables import map_batches
from ..monitor.layout import FROM_STATE
from ..readers.rasters import require_geo
from .files import replacing
from .ground import crs_of, georeferenced, mapping_of, transform_of, with_cf_axes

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
            f"The result holds {counts.size} series, which make no map. Use plot instead."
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
    for dim in labels.indexes:  # CF allows no missing value there, and int64 only from 1.9 on.
        labels.variables[dim].encoding["_FillValue"] = None
    labels.reset_coords().assign_attrs(Conventions="CF-1.9").to_netcdf(path, engine="netcdf4")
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
_LATER = ("jump_change",)
"""These follow the other bands of all layers, which so keep their numbers."""
_USE_NETCDF = "Write netCDF instead, with -o maps.nc, or in Python with maps().to_netcdf."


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
    labels = itertools.product(*(counts[dim].values for dim in others))
    suffixes = {
        at: "".join(f"_{each!s}" for each in own) for at, own in zip(layers, labels, strict=True)
    }
    order = sorted(itertools.product(layers, like), key=lambda band: band[1] in _LATER)
    numbers = {band: number for number, band in enumerate(order, start=1)}
    transform, flipped = transform_of(counts, axes, "A GeoTIFF", _USE_NETCDF)
    crs = crs_of(counts, _USE_NETCDF)
    tiled = {"driver": "GTiff", "tiled": True, "blockxsize": TILE, "blockysize": TILE}
    tiled |= {"interleave": "band", "bigtiff": "if_safer"}
    height, width = map(counts.sizes.get, axes)
    grid = {"height": height, "width": width, "transform": transform, "crs": crs}
    if crs is None:
        logger.warning("The store names no CRS, so the map has none. Assign it in your GIS.")
    content = {"count": len(layers) * len(like), "dtype": dtype, "nodata": np.nan}
    total = 0
    with (
        rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES),
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as folder,
    ):
        plain = Path(folder, "plain.tif")
        with rasterio.open(plain, "w", **tiled, **grid, **content) as file:
            file.descriptions = [f"{name}{suffixes[layer]}" for layer, name in numbers]
            file.units = [like[name].attrs.get("units", "") for _, name in numbers]
            for region, bands in batches:
                pixels = bands.to_dataarray("<band>").transpose(*others, "<band>", *axes)
                pixels = pixels.isel(dict.fromkeys(flipped, slice(None, None, -1))).values
                window = tuple(_span(region[d], counts.sizes[d], d in flipped) for d in axes)
                spans = (range(region[dim].start, region[dim].stop) for dim in others)
                written = [numbers[at, name] for at in itertools.product(*spans) for name in like]
                pixels = pixels.reshape(-1, *pixels.shape[-2:]).astype(dtype)
                total += checksum(pixels)
                with _as_full_disk():
                    file.write(pixels, written, window=window)
        with _as_full_disk():
            rasterio.shutil.copy(plain, path, compress="deflate", **tiled)
        verify(total, _tiles(path))
        with rasterio.open(path) as file:
            if crs and not file.crs:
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
