"""The jumps of a grid as hectares, and as polygons. Both go through it a few chunks at a time."""

import itertools
import json
import logging
from collections.abc import Hashable, Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..conventions.coordinates import grid_of
from ..core.filters import Filters, as_offsets
from ..cube.inputs import aligned
from ..cube.jumps import axis_of, kept_jumps
from ..cube.patches import Nodes, Patches, patches_of
from ..cube.result import Jumps, ResultLayout, places_in
from ..jobs.problem import read_labels_raster
from ..kernels.compiler.arrays import Floats, Integers
from ..options.values import check_choice
from ..readers.rasters import require_geo
from .files import replacing
from .ground import crs_of, georeferenced, transform_of

logger = logging.getLogger("cssd_xr")

PERIODS = "year", "month", "all"
WRITTEN_AT_ONCE = 2**16


class Ground:
    """Where the pixels of a result lie, and how large they are."""

    def __init__(self, layout: ResultLayout, purpose: str) -> None:
        require_geo(purpose)
        import pyproj
        from rasterio import Affine

        self.counts = counts = georeferenced(layout.result["n_jumps"])
        self.axes, remedy = grid_of(counts), "Fit a grid with a CRS, as rio.write_crs gives it."
        if len(self.axes) != 2:
            raise ValueError(f"{purpose} needs a grid, but the series lie along {counts.dims}.")
        self.others = [dim for dim in counts.dims if dim not in self.axes]
        (place, flipped), crs = transform_of(counts, self.axes, purpose, remedy), crs_of(counts, "")
        if place is None or crs is None:
            raise ValueError(f"{purpose} needs to know where the pixels lie. {remedy}")
        down, right = (counts.sizes[dim] * (dim in flipped) for dim in self.axes)
        self.transform = place * Affine(-1 if right else 1, 0, right, 0, -1 if down else 1, down)
        self.crs = pyproj.CRS.from_wkt(crs.to_wkt())
        self._to_degrees = pyproj.Transformer.from_crs(self.crs, "EPSG:4326", always_xy=True)

    def hectares(self, rows: Integers, columns: Integers) -> Floats:
        """On the ellipsoid: from the two lines in space that cross each pixel's middle."""
        down, right = np.array([[0.5, 0.5, 0, 1], [0, 1, 0.5, 0.5]])[..., None]
        x, y = self.transform * (columns + right, rows + down)
        east, north = self._to_degrees.transform(
            x, y.clip(-90, 90) if self.crs.is_geographic else y
        )
        east, north = np.radians(east), np.radians(north)
        radius = _RADIUS / np.sqrt(1 - _ECCENTRICITY * np.sin(north) ** 2)
        ring, height = radius * np.cos(north), radius * (1 - _ECCENTRICITY) * np.sin(north)
        points = np.stack([ring * np.cos(east), ring * np.sin(east), height], axis=2)
        return 1e-4 * np.linalg.norm(np.cross(points[1] - points[0], points[3] - points[2]), axis=1)

    def labels(self, places: Any) -> dict[Hashable, Any]:
        """Along the dimensions besides the grid, from places (n, those)."""
        return {dim: self.counts[dim].values[places[:, k]] for k, dim in enumerate(self.others)}


_RADIUS, _ECCENTRICITY = 6378137.0, 0.00669437999014  # of WGS 84; the second is squared


def area_table(layout: ResultLayout, by: str | None, zones: Any, filters: Filters) -> pd.DataFrame:
    check_choice("by", by := by or "all", PERIODS)
    ground, zoned = Ground(layout, "area_table"), _read_zones(layout, zones)
    if by != "all" and layout.result["jump_location"].dtype.kind not in "MO":
        raise ValueError(f"by={by!r} needs dates, but the sites are none. Give by='all'.")
    keys = [*ground.others, *[by] * (by != "all"), *["zone"] * (zoned is not None)]
    counts, totals = ground.counts, []
    order = counts.get_axis_num([*ground.others, *ground.axes])
    for region, jumps in kept_jumps(layout, filters, "area_table", complete=True):
        flat = places_in(counts, region, jumps.series)
        places = np.column_stack(np.unravel_index(flat, counts.shape))[:, order]
        table = pd.DataFrame(ground.labels(places) | {"<series>": jumps.series})
        if by != "all":
            table[by] = _periods(jumps.values["jump_location"], by)
        if zoned is not None:
            own = zoned.isel(region, missing_dims="ignore").set_dims(dict(jumps.counts.sizes))
            table["zone"] = own.values.ravel()[jumps.series]
        kept = ~table.duplicated().to_numpy()  # A pixel counts once in a period.
        table = table[kept].assign(hectares=ground.hectares(*places[kept, -2:].T), pixels=1)
        totals.append(_summed(table, keys))
    table = _summed(pd.concat(totals), keys)
    if "month" in keys:
        table["month"] = [f"{each // 12:04}-{each % 12 + 1:02}" for each in table["month"]]
    if "zone" in keys and table.zone.dtype.kind == "f" and not (table.zone.dropna() % 1).any():
        table["zone"] = table.zone.astype("Int64")
    return table


def _summed(table: pd.DataFrame, keys: list[Hashable]) -> pd.DataFrame:
    if not keys:
        return pd.DataFrame({name: [table[name].sum()] for name in ("hectares", "pixels")})
    return table.groupby(keys, dropna=False)[["hectares", "pixels"]].sum().reset_index()


def _periods(dates: Any, by: str) -> Integers:
    """Years, or months since the year 0."""
    if dates.dtype.kind == "M":
        months = dates.astype("M8[M]").astype(int) + 12 * 1970
    else:
        months = np.array([12 * date.year + date.month - 1 for date in dates], int)
    return months // 12 if by == "year" else months


def _read_zones(layout: ResultLayout, zones: Any) -> xr.Variable | None:
    if zones is None:
        return None
    counts = layout.result["n_jumps"]
    zones = read_labels_raster("zones", zones, counts)
    if isinstance(zones, str) and zones in layout.result.variables:
        zones = layout.result[zones]
    if not isinstance(zones, xr.DataArray) or not set(zones.dims) <= set(counts.dims):
        raise ValueError(
            f"zones= must give each pixel a label: a DataArray on {counts.dims}, a raster file, "
            f"or the name of a coordinate. The result has {list(counts.coords)}."
        )
    return aligned("zones", zones, counts).variable.to_base_variable()


# Patches. A region gives a piece of each patch in it. A patch stays open while one of its jumps
# lies on the edge of a region whose neighbour is still to come.

_SUMS = ["jumps", "site", "change", "hectares", "pixels"]


def patch_tables(layout: ResultLayout, filters: Filters) -> Iterator[Any]:
    """GeoDataFrames, of which there is at least one."""
    ground, axis = Ground(layout, "patch_table"), axis_of(layout)
    if not find_spec("geopandas"):
        raise ImportError('Polygons need geopandas. In a clone, run: pip install ".[geo]"')
    grid = Patches(layout, axis, 2, read=None)  # type: ignore[arg-type]
    edge = Nodes(np.empty((0, len(grid.dims)), int), np.empty((0, 2)))
    owners, needed_until, waiting, first = np.empty(0, int), np.empty(0, int), list[Any](), 0
    every, names = filters._replace(min_patch=1), ["jump_change", "jump_size"]
    regions = kept_jumps(layout, every, "patch_table", names, complete=True)
    for turn, (_, jumps) in enumerate(regions):
        own, low, high = grid.nodes(turn, jumps), grid.low[turn], grid.high[turn]
        near = np.flatnonzero(((edge.places >= low - 1) & (edge.places <= high)).all(axis=1))
        near = near[np.argsort(owners[near])]
        pairs = np.flatnonzero(np.diff(owners[near]) == 0)
        nodes = edge.take(near).before(own)
        patch = first + patches_of(nodes, grid.shape, np.stack([pairs, pairs + 1]))
        first, renamed = first + len(patch), dict(zip(owners[near], patch, strict=False))
        patch = patch[len(near) :]

        pieces = pd.concat([*waiting, _pieces(ground, own.places, patch, jumps, axis)])
        pieces["patch"], owners = (_renamed(each, renamed) for each in (pieces["patch"], owners))
        is_edge = ((own.places == low) | (own.places == high - 1))[:, -2:].any(axis=1)
        edge = edge.before(own.take(is_edge))
        owners = np.r_[owners, patch[is_edge]]
        needed_until = np.r_[needed_until, _last_needs(grid, turn, own.places[is_edge])]
        stays = needed_until > turn
        edge, owners, needed_until = edge.take(stays), owners[stays], needed_until[stays]
        waiting = [pieces[is_open := pieces["patch"].isin(owners)]]
        yield _joined(ground, pieces[~is_open], axis, filters.min_patch or 1)


def _renamed(patches: Any, names: dict[int, int]) -> Integers:
    return pd.Series(patches).map(names).fillna(pd.Series(patches)).to_numpy(np.int64)


def _last_needs(grid: Patches, turn: int, places: Integers) -> Integers:
    """The last region that touches each of these places."""
    last = np.full(len(places), -1)
    for other in grid.neighbours(turn):
        last[((places >= grid.low[other] - 1) & (places <= grid.high[other])).all(axis=1)] = other
    return last


def _pieces(ground: Ground, places: Integers, patch: Integers, jumps: Jumps, axis: Any) -> Any:
    """A row for each patch, with its sums, and its outline in columns and rows."""
    change = jumps.values.get("jump_change", jumps.values.get("jump_size", np.nan * patch))
    table = pd.DataFrame({"patch": patch, "series": jumps.series, "jumps": 1})
    table["site"] = as_offsets(jumps.values["jump_location"], axis)
    table["change"] = change if change.ndim == 1 else change[:, 0]
    table["pixels"] = is_first = ~table.duplicated(["patch", "series"]).to_numpy()
    table["hectares"] = ground.hectares(*places[:, -2:].T) * is_first
    pieces = table.groupby("patch")[_SUMS].sum()
    pieces["layer"] = list(places[np.unique(patch, return_index=True)[1], :-2])
    numbers = np.searchsorted(pieces.index, patch[is_first])
    return pieces.assign(outline=_outlines(places[is_first, -2:], numbers)).reset_index()


def _outlines(pixels: Integers, numbers: Integers) -> Any:
    """Of the patches with the numbers from 0 on. Those that share a pixel are traced in turn."""
    import shapely
    from rasterio import Affine, features

    if not len(pixels):
        return np.empty(0, object)
    corner, left, parts, owners = pixels.min(axis=0), np.ones(len(pixels), bool), [], []
    rows, columns = (pixels - corner).T
    shift = Affine.translation(*corner[::-1])
    while left.any():
        image = np.zeros((rows.max() + 1, columns.max() + 1), np.int32)
        np.maximum.at(image, (rows[left], columns[left]), numbers[left] + 1)
        is_whole = ~np.isin(numbers, numbers[left & (image[rows, columns] != numbers + 1)])
        image[~np.isin(image - 1, numbers[is_whole])], left = 0, left & ~is_whole
        for shape, number in features.shapes(image, image > 0, 4, shift):
            parts.append(shapely.Polygon(shape["coordinates"][0], shape["coordinates"][1:]))
            owners.append(int(number) - 1)
    order = np.argsort(owners, kind="stable")
    return shapely.multipolygons(np.array(parts)[order], indices=np.array(owners)[order])


def _joined(ground: Ground, pieces: pd.DataFrame, axis: Any, least: int) -> Any:
    import geopandas
    import shapely

    sums, firsts = pieces.groupby("patch")[_SUMS].sum(), pieces.drop_duplicates("patch")
    firsts = firsts.set_index("patch").sort_index()
    outlines = firsts["outline"].to_numpy(copy=True)
    for patch, own in pieces[pieces["patch"].duplicated(keep=False)].groupby("patch")["outline"]:
        whole = shapely.simplify(shapely.union_all(own.to_numpy()), 0)
        outlines[sums.index.get_loc(patch)] = shapely.multipolygons(shapely.get_parts(whole))
    pixels = shapely.area(outlines).round().astype(int)
    layers = np.array(list(firsts["layer"]), int).reshape(len(sums), len(ground.others))
    sites = (sums["site"] / sums["jumps"]).to_numpy(float)
    sites = sites.round(-6) if axis.is_time else sites
    table = ground.labels(layers) | {
        "jump_location": axis.restore(sites, np.zeros((), int)),
        "jump_change": (sums["change"] / sums["jumps"]).to_numpy(float),
        "hectares": (sums["hectares"] / sums["pixels"]).to_numpy(float) * pixels,
        "pixels": pixels,
    }
    kept = pixels >= least
    placed = shapely.transform(outlines[kept], lambda at: np.column_stack(ground.transform * at.T))
    columns = {name: values[kept] for name, values in table.items()}
    return geopandas.GeoDataFrame(columns, geometry=placed, crs=ground.crs)


def write_patches(result: xr.Dataset, output: str, filters: Filters) -> None:
    is_package = output.lower().endswith(".gpkg")
    if not (is_package or output.lower().endswith((".geojson", ".json"))):
        raise ValueError(f"{output}: name it .gpkg for a GeoPackage, or .geojson.")
    tables = _in_batches(patch_tables(ResultLayout(result), filters))
    tables, count = itertools.chain([next(tables)], tables), 0
    with replacing(output) as path:
        if is_package:
            for number, table in enumerate(tables):
                how = {"mode": "a" if number else "w", "geometry_type": "MultiPolygon"}
                table.to_file(path, driver="GPKG", layer="patches", **how)
                count += len(table)
        else:
            with path.open("w", encoding="utf-8") as file:
                file.write('{"type": "FeatureCollection", "features": [')
                for table in tables:
                    for feature in table.to_crs("EPSG:4326").iterfeatures(drop_id=True):
                        file.write(",\n"[not count :] + json.dumps(feature, default=_iso))
                        count += 1
                file.write("]}\n")
    logger.info("Wrote %s patches to %s.", f"{count:,}", output)


def _iso(date: Any) -> str:
    return str(date.isoformat())


def _in_batches(tables: Iterator[Any]) -> Iterator[Any]:
    """With text for dates of other calendars."""
    waiting: list[Any] = []
    for table in itertools.chain(tables, [None]):
        waiting += [] if table is None else [table]
        if waiting and (table is None or sum(map(len, waiting)) >= WRITTEN_AT_ONCE):
            batch, waiting = pd.concat(waiting, ignore_index=True), []
            if batch["jump_location"].dtype == object:
                batch["jump_location"] = batch["jump_location"].map(_iso)
            yield batch
