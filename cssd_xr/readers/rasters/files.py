"""Raster files: what their headers say, and the pixels of a window."""

import functools
import itertools
import posixpath
import re
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...conventions.variables import CODES, RANGES, Missing, missing_in
from ...io.lazy import Window, shape_of, shared_readings
from ...io.locations import Location, check_unchanged, is_outage, retried
from ..request import ReadOptions
from .grids import Grid, grid_of, placing

BLOCK_BYTES = 2**19


class Band(NamedTuple):
    """All that is needed to read one band of one file."""

    file: Location
    stamp: str
    number: int  # from 1
    dtype: str
    nodata: float | None
    scale: float
    offset: float
    missing: Missing
    has_mask: bool  # an alpha band or a mask band, beyond `nodata`
    grid: Grid

    def packed(self, scale: float, offset: float, tags: Mapping[str, Any], nodata: Any) -> "Band":
        """With this packing, and with what the `tags` and the caller's `nodata` say is missing."""
        # A float raster has been through arithmetic, which leaves a range stale.
        known = (*CODES, "flag_values", *RANGES * ("int" in self.dtype))
        codes = {name: tags[name] for name in known if name in tags}
        packing = {"scale_factor": scale, "add_offset": offset}
        missing = missing_in(np.dtype(self.dtype), codes, packing, nodata, ranges=True)
        return self._replace(scale=scale, offset=offset, missing=missing)


class RasterHeader(NamedTuple):
    file: Location
    grid: Grid
    tile: tuple[int, int]
    interleaved: bool  # a tile holds all bands
    bands: list[Band]
    descriptions: list[str]
    units: list[str]
    tags: dict[int, dict[str, str]]  # by the number of the band, in lower case


def require_geo(purpose: str) -> None:
    if not (find_spec("rasterio") and find_spec("rioxarray")):
        raise ImportError(
            f"{purpose} needs rasterio and rioxarray, which are the extra geo. "
            'In a clone of cssd-xr, run: pip install ".[geo]"'
        )


def _opened(file: Location) -> Any:
    import rasterio

    def remote(path: str, mode: str = "rb") -> Any:
        if not path.startswith(posixpath.splitext(file.path)[0]):  # GDAL tries more than sidecars.
            raise FileNotFoundError(path)
        return file.filesystem.open(path, "rb", block_size=BLOCK_BYTES, cache_type="blockcache")

    return rasterio.open(file.url) if file.is_local else rasterio.open(file.path, opener=remote)


@retried
def _first_opened(file: Location) -> Any:
    try:
        return _opened(file)
    except OSError as error:
        if file.is_local and "not recognized" in str(error):  # That will not pass.
            raise ValueError("GDAL does not know its format") from error
        raise


def _without_listing() -> Any:
    """GDAL would list the whole folder of scenes to open each of them."""
    import rasterio

    return rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="TRUE")


def read_headers(files: Sequence[Location], request: ReadOptions) -> list[RasterHeader]:
    from rasterio.errors import NotGeoreferencedWarning

    with _without_listing(), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return [_header(file, request) for file in files]


def _header(file: Location, request: ReadOptions) -> RasterHeader:
    from rasterio.enums import ColorInterp, Interleaving, MaskFlags

    stamp = entry.stamp if (entry := file.entry()) else ""
    try:
        source = _first_opened(file)
    except (OSError, ValueError) as error:
        if is_outage(error):
            raise
        raise ValueError(
            f"{file} cannot be opened as a raster ({error}). Copy it again, or leave it out."
        ) from error
    with source:
        if not source.count or any("complex" in dtype for dtype in source.dtypes):
            raise ValueError(f"{file} has no band of real numbers. Convert it, or leave it out.")
        bands, kept, tags, grid = [], [], {}, grid_of(source)
        facts = source.dtypes, source.nodatavals, source.scales, source.offsets
        masks, roles, shared = source.mask_flag_enums, source.colorinterp, source.tags()
        # GDAL takes the last of four bytes for alpha unless told otherwise, also if it is flags.
        is_alpha = MaskFlags.alpha in masks[0]
        has_mask = MaskFlags.per_dataset in masks[0] and not (is_alpha and request.mask)
        for k, (dtype, code, scale, offset) in enumerate(zip(*facts, strict=True)):
            if roles[k] == ColorInterp.alpha and has_mask and source.count == 2:
                continue
            stated = shared | source.tags(k + 1)
            own = tags[k + 1] = {name.lower(): text for name, text in stated.items()}
            if own.get("_unsigned", "").lower() == "true" and dtype.startswith("int"):
                dtype, code = f"u{dtype}", code and code % 256 ** np.dtype(dtype).itemsize
                own |= {n: _unsigned(own[n], dtype) for n in own.keys() & {*CODES, *RANGES}}
            is_masked = has_mask or not masks[k]  # No flag at all stands for a mask of its own.
            band = Band(file, stamp, k + 1, dtype, code, 1.0, 0.0, Missing(), is_masked, grid)
            bands.append(band.packed(scale, offset, own, request.nodata))
            kept.append(k)
        descriptions, units = source.descriptions, source.units
        return RasterHeader(
            file,
            grid,
            source.block_shapes[0],
            source.interleaving == Interleaving.pixel,
            bands,
            [descriptions[k] or "" for k in kept],
            [units[k] or shared.get("units", "") for k in kept],
            tags,
        )


def _unsigned(text: str, dtype: str) -> str:
    return re.sub(r"-\d+", lambda code: str(int(code[0]) % 256 ** np.dtype(dtype).itemsize), text)


@retried
def read_bands(
    bands: Sequence[Band], rows: slice, columns: slice
) -> list[tuple[NDArray[Any], NDArray[Any] | None]]:
    """Of one file: each band as it is stored, and where a mask leaves it out."""
    file, stamp = bands[0].file, bands[0].stamp
    window = (rows.start, rows.stop), (columns.start, columns.stop)
    try:
        with _without_listing(), _opened(file) as source:
            if len({band.dtype for band in bands}) == 1:
                pixels = source.read([band.number for band in bands], window=window)
            else:
                pixels = [source.read(band.number, window=window) for band in bands]
            hidden = [
                source.read_masks(band.number, window=window) == 0 if band.has_mask else None
                for band in bands
            ]
    except OSError as error:
        check_unchanged(file, stamp)
        cause = error.__cause__ or error
        raise OSError(f"{file} cannot be read ({cause}). Copy it again.") from error
    check_unchanged(file, stamp)
    stored = (each.view(band.dtype) for each, band in zip(pixels, bands, strict=True))
    return list(zip(stored, hidden, strict=True))


def unpack(band: Band, stored: NDArray[Any], out: NDArray[Any]) -> None:
    """Write the band's values to the floats `out`, with NaN for those that are missing."""
    coding = band.nodata, band.scale, band.offset, band.missing
    if stored.itemsize <= 2 and stored.size > 2**16:  # Looking up has no branch to mispredict.
        table = _every_value(stored.dtype, out.dtype, *coding)
        np.take(table, stored.view(f"u{stored.itemsize}"), out=out, mode="wrap")
    else:
        out[...] = _unpacked(stored, out.dtype, *coding)


@functools.lru_cache(maxsize=16)
def _every_value(stored: np.dtype[Any], *how: Any) -> NDArray[Any]:
    patterns = np.arange(256**stored.itemsize, dtype=f"u{stored.itemsize}")
    return _unpacked(patterns.view(stored), *how)


def _unpacked(
    stored: NDArray[Any], dtype: Any, nodata: Any, scale: float, offset: float, missing: Missing
) -> NDArray[Any]:
    values = stored.astype(dtype)
    if nodata is not None:
        with np.errstate(over="ignore"):
            code = stored.dtype.type(nodata) if stored.dtype.kind == "f" else nodata
        np.putmask(values, stored == code, np.nan)
    return missing(values if (scale, offset) == (1, 0) else values * scale + offset)


@dataclass(frozen=True, eq=False)
class SceneReader:
    """For each variable, its band at each step, or None. Flags are read as they are stored."""

    bands: Mapping[str, Sequence[Band | None]]
    dtypes: Mapping[str, np.dtype[Any]]
    flags: str | None
    grid: Grid

    def read(self, name: str, window: Window) -> NDArray[Any]:
        """Where variables are read together, each file is opened and decoded once for all."""
        if (shared := shared_readings()) is None:
            return self._read([name], window)[name]
        if (key := (self, repr(window))) not in shared:
            shared[key] = self._read(list(self.bands), window)
        return shared[key][name]

    def _read(self, names: Sequence[str], window: Window) -> dict[str, NDArray[Any]]:
        steps, rows, columns = window
        values = {name: np.empty(shape_of(window), self.dtypes[name]) for name in names}
        by_file = defaultdict(list)
        for name in names:
            for out, band in zip(values[name], self.bands[name][steps], strict=True):
                if band is None:
                    out[...] = 0 if name == self.flags else np.nan
                else:
                    by_file[band.file].append((band, name, out))
        for wanted in by_file.values():
            self._read_file(wanted, rows, columns)
        return values

    def _read_file(self, wanted: list[tuple[Band, str, Any]], rows: slice, columns: slice) -> None:
        """Each band is written to its array, with NaN where the file does not reach."""
        at = placing(wanted[0][0].grid, self.grid, rows, columns)
        found = at and read_bands([band for band, _, _ in wanted], at.rows, at.columns)
        for k, (band, name, out) in enumerate(wanted):
            is_whole = at is not None and at.covered is ...
            if not is_whole:
                out[...] = np.nan
            if not (at and found):
                continue
            stored, hidden = found[k]
            own = out if is_whole else np.empty(stored.shape, out.dtype)
            if name == self.flags:
                own[...] = stored
            else:
                unpack(band, stored, own)
                if hidden is not None:
                    own[hidden] = np.nan
            if not is_whole:
                out[at.covered] = own[at.taken]


@dataclass(frozen=True, eq=False)
class Mosaic:
    """Each pixel of a day comes from the first of its tiles that has the `lead` variable there."""

    tiles: SceneReader
    ends: Sequence[int]  # day k has the tiles from ends[k] to ends[k + 1]
    lead: str

    def read(self, name: str, window: Window) -> NDArray[Any]:
        ends = np.array(self.ends[window[0].start : window[0].stop + 1])
        part, ends = (slice(int(ends[0]), int(ends[-1])), *window[1:]), ends - ends[0]
        values = self.tiles.read(name, part)
        has = ~np.isnan(values if name == self.lead else self.tiles.read(self.lead, part))
        chosen = [i + has[i:k].argmax(axis=0) for i, k in itertools.pairwise(ends)]
        return np.take_along_axis(values, np.array(chosen), axis=0)
