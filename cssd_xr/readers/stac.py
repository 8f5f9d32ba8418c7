"""STAC items as a lazy Dataset. odc-stac reads each, and we unpack them and join those of a day."""

import json
import logging
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..conventions.products import SENTINEL_2, SENTINEL_2_OFFSET, product_of, quality_of
from ..io.lazy import Window, shape_of, shared_readings
from ..io.locations import Location, retried
from .masks import UNCOVERED, kept_sites
from .rasters.grids import Grid
from .rasters.reader import scenes_on
from .request import STAMPS, Lacking, ReadOptions

logger = logging.getLogger("cssd_xr")

_EXTENSIONS = "projection/v1.1.0", "eo/v1.1.0"
_CHUNKS = 1, 1024, 1024


class Catalogue(list[Location]):
    """The JSON files that a source names, if any, and its items."""

    def __init__(self, files: Sequence[Location], items: Sequence[Any]) -> None:
        if not find_spec("odc") or not find_spec("odc.stac"):
            raise ImportError(
                "STAC items need odc-stac, which is the extra stac. "
                'In a clone of cssd-xr, run: pip install ".[stac]"'
            )
        super().__init__(files)
        found = [_as_item(each, None) for each in items]
        found += [_as_item(each, file) for file in files for each in _features(file)]
        self.items = list({item.id: item for item in found}.values())
        if not self.items:
            raise ValueError("The item collection is empty. Widen the search.")

    @property
    def stamps(self) -> dict[str, str]:
        """The ids tell the input, since its addresses may be signed anew."""
        return dict.fromkeys(sorted(item.id for item in self.items), "item")


def is_item(thing: Any) -> bool:
    return "assets" in thing if isinstance(thing, Mapping) else hasattr(thing, "assets")


def _features(file: Location) -> list[Any]:
    try:
        content = json.loads(file.read() or b"")
    except ValueError as error:
        raise ValueError(f"{file} is not JSON ({error}). Save the search again.") from None
    features = content.get("features", [content]) if isinstance(content, dict) else content
    if not (isinstance(features, list) and all(map(is_item, features))):
        raise ValueError(
            f"{file} holds no STAC items. Save those of a search, as with "
            "search.item_collection().save_object(...). For a table, use CSV or Parquet."
        )
    return features


def _as_item(given: Any, file: Location | None) -> Any:
    """A copy with whole addresses, which declares the extensions that odc-stac looks for."""
    import pystac

    fields = dict(given if isinstance(given, Mapping) else given.to_dict(transform_hrefs=False))
    fields = {"type": "Feature", "stac_version": "1.0.0", "geometry": None, "links": []} | fields
    try:
        item = pystac.Item.from_dict(fields)
    except (KeyError, ValueError, pystac.STACError, pystac.STACTypeError) as error:
        raise ValueError(f"{fields.get('id')!r} is no whole STAC item ({error}).") from None
    for name in _EXTENSIONS:
        if not any(f"/{name.partition('/')[0]}/" in each for each in item.stac_extensions):
            item.stac_extensions.append(f"https://stac-extensions.github.io/{name}/schema.json")
    base = (file and file.url) or item.get_self_href()
    for asset in item.assets.values():
        asset.href = pystac.utils.make_absolute_href(asset.href, base)
    item.clear_links()
    return item


class _Encoding(NamedTuple):
    scale: float
    offset: float
    missing: list[float]


class _Tile(NamedTuple):
    item: Any
    bands: dict[str, _Encoding]
    box: tuple[float, ...]  # west, south, east and north, on the common grid


def open_items(catalogue: Catalogue, request: ReadOptions) -> tuple[xr.Dataset, ReadOptions]:
    """A lazy variable on ``(dim, "y", "x")`` for each band."""
    import odc.geo
    import odc.stac

    items = sorted(catalogue.items, key=lambda item: (_time(item), item.id))
    parsed = list(odc.stac.parse_items(items))
    names = _names(parsed, request)
    values = [name for name in names if name not in request.spared]
    keys = [{n: key for n in names if (key := _key(each, n))} for each in parsed]
    grid = _grid(parsed, keys, values)
    east = grid.crs.transformer_to_crs(odc.geo.CRS("EPSG:4326"))(*grid.extent.centroid.points[0])[0]
    dates = np.array([_time(item) + pd.Timedelta(hours=east / 15) for item in items], "M8[D]")
    days, applied = defaultdict(list), set[str]()
    for k in np.flatnonzero(kept_sites(dates, request)).tolist():
        if (own := keys[k]).keys().isdisjoint(values):
            continue
        if lacking := [name for name in request.spared if name in names and name not in own]:
            raise ValueError(f"The item {items[k].id} has no {lacking[0]!r}. Leave the item out.")
        packings = {n: _packing(items[k], key, request, applied) for n, key in own.items()}
        outline = parsed[k].safe_geometry(grid.crs, list(own)) or grid.extent
        days[dates[k]].append(_Tile(items[k], packings, tuple(outline.boundingbox)))
    days = dict(sorted(days.items()))  # type: ignore[assignment]
    if absent := [name for name in values if not all(name in own for own in keys)]:
        logger.warning("Some items lack %r, which has a gap there.", absent[0])

    reader = _Reader(list(days.values()), grid, request.mask, values[0])
    stamps = [[(str(day), " ".join(tile.item.id for tile in own))] for day, own in days.items()]
    encoding = {STAMPS: stamps} if request.timed else {}
    sites = xr.Variable(request.dim, np.array(list(days), "M8[us]"), {}, encoding)
    place = Grid(grid.height, grid.width, grid.transform, grid.crs.wkt)
    dtypes = dict.fromkeys(names, np.float32)
    data = scenes_on(place, sites, reader.read, dtypes, _CHUNKS, sorted(applied))
    for name in request.flags:
        data[name].encoding[UNCOVERED] = True
    return data, request


def _time(item: Any) -> pd.Timestamp:
    """In UTC."""
    time = pd.Timestamp(item.datetime or item.common_metadata.start_datetime)
    return time.tz_convert(None) if time.tz else time


def _key(parsed: Any, name: str) -> tuple[str, int] | None:
    """The asset and its band. A common name, such as nir, does too."""
    if (name, 1) in parsed.bands:
        return name, 1
    aliases = parsed.collection.aliases.get(name, ())
    return next((key for key in aliases if key in parsed.bands), None)


def _names(parsed: Sequence[Any], request: ReadOptions) -> list[str]:
    every = list(dict.fromkeys(asset for each in parsed for asset, _ in each.bands))
    if not every:
        raise ValueError(
            "The items have no raster with a proj:shape and a proj:transform. Load them with "
            "odc.stac.load, on a grid of your choice, and give that Dataset or a netCDF file of it."
        )
    named = [*request.var, *request.extra, *request.flags]
    for name in (name for name in named if not any(_key(each, name) for each in parsed)):
        raise Lacking(f"{name!r} is no band of the items. Choose among {', '.join(every)}.", name)
    others = [name for name in every if not (request.var or (request.mask and quality_of(name)))]
    return list(dict.fromkeys([*others, *named]))


def _grid(parsed: Sequence[Any], keys: Sequence[Mapping[str, Any]], values: list[str]) -> Any:
    """Over all items, in the commonest CRS, and with the finest pixels of the values."""
    import odc.stac

    lead = next(own for own in keys if not own.keys().isdisjoint(values))
    bands = [name for name in values if name in lead]
    having = [each for each, own in zip(parsed, keys, strict=True) if own.keys() >= {*bands}]
    if (grid := odc.stac.output_geobox(having, bands)) is None:
        raise ValueError("The items do not name their CRS. Add proj:epsg or proj:code to each.")
    return grid


def _packing(item: Any, key: tuple[str, int], request: ReadOptions, applied: set[str]) -> _Encoding:
    """As version 1 or 2 of the raster extension states it, and as the product is known to have."""
    own = item.assets[key[0]].extra_fields
    band = (own.get("raster:bands") or own.get("bands") or [{}] * key[1])[key[1] - 1]
    stated = {
        name.removeprefix("raster:"): each for name, each in (item.properties | own | band).items()
    }
    scale, offset = float(stated.get("scale") or 1), float(stated.get("offset") or 0)
    missing = [float(each) for each in [stated.get("nodata")] if each is not None]
    named = f"{key[0]} {item.assets[key[0]].href.partition('?')[0].rpartition('/')[2]}"
    is_float = "float" in str(stated.get("data_type"))
    if not is_float and (product := product_of(item.id, named, request.product)):
        missing += product.missing
        baseline = re.sub(r"[^\d.]", "", str(stated.get("s2:processing_baseline", "")))
        is_shifted = product == SENTINEL_2 and float(baseline or 0) >= SENTINEL_2_OFFSET.baseline
        is_undone = "offset" in stated or stated.get("earthsearch:boa_offset_applied")
        if is_shifted and not is_undone:
            offset = -scale * SENTINEL_2_OFFSET.added
            applied.add(f"{key[0]}: Sentinel-2's offset of -{SENTINEL_2_OFFSET.added}")
    return _Encoding(scale, offset, [*missing, *request.nodata])


@dataclass(frozen=True, eq=False)
class _Reader:
    """Each pixel of a day comes from the first tile that has the `lead` band there."""

    days: list[list[_Tile]]
    grid: Any
    flags: str | None
    lead: str

    def read(self, name: str, window: Window) -> Any:
        steps, rows, columns = window
        part, out = self.grid[rows, columns], np.full(shape_of(window), np.nan, np.float32)
        west, south, east, north = part.extent.boundingbox
        for scene, day in zip(out, self.days[steps], strict=True):
            tiles = [t for t in day if t.box[0] < east and t.box[2] > west]
            tiles = [t for t in tiles if t.box[1] < north and t.box[3] > south]
            is_open = np.ones(scene.shape, bool)
            for tile in tiles:
                if is_open.any():
                    np.copyto(scene, self._values(tile, name, part), where=is_open)
                if tile is not tiles[-1] and is_open.any():
                    is_open &= np.isnan(self._values(tile, self.lead, part))
        return out

    def _values(self, tile: _Tile, name: str, part: Any) -> Any:
        """Flags stay as they are stored. Where variables are read together, each is read once."""
        shared, key = shared_readings(), (self, tile.item.id, name, part)
        if name not in tile.bands or (shared and key in shared):
            return (shared or {}).get(key, np.nan)
        values, (scale, offset, missing) = _load(tile.item, name, part), tile.bands[name]
        if name != self.flags:
            is_missing = np.isin(values, np.array(missing, "f4"))
            values = np.where(is_missing, np.nan, values * scale + offset)
        if shared is not None:
            shared[key] = values
        return values


@retried
def _load(item: Any, name: str, part: Any) -> Any:
    import odc.stac
    import rasterio

    try:
        with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
            data = odc.stac.load([item], [name], geobox=part, dtype="float32", nodata=np.nan)
    except rasterio.errors.RasterioError as error:
        raise OSError(
            f"{name!r} of the item {item.id} cannot be read ({error}). If its address is signed, "
            "sign the items again."
        ) from None
    return data[name].values[0]
