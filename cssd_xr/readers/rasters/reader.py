"""Lay the bands out on one grid and one line of dates, and build the Dataset."""

import functools
import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import compress, pairwise
from typing import Any

import numpy as np
import xarray as xr

from ...conventions.coordinates import MAPPING
from ...io.lazy import CHUNK_VALUES, READ_ONCE, Window, windowed
from ...io.locations import Location
from ..masks import UNCOVERED, kept_sites
from ..request import APPLIED, STAMPS, ReadOptions
from .files import Mosaic, RasterHeader, SceneReader, read_headers, require_geo
from .grids import Grid, common_grid
from .layers import Layer, check_sensors, layers_of, repeats, variables_of
from .packing import harmonised

logger = logging.getLogger("cssd_xr")

PIXELS_PER_OPENING = 2**19
"""Opening a file takes about as long as decoding a fifth of these."""

Steps = dict[str, list[Layer | None]]


def open_rasters(files: Sequence[Location], request: ReadOptions) -> tuple[xr.Dataset, ReadOptions]:
    """A lazy variable on ``(dim, "y", "x")`` for each band."""
    require_geo(f"Reading {files[0]}")
    if request.dim in ("y", "x"):
        raise ValueError(
            f"dim={request.dim!r} is an axis of the rasters. Use another, such as time."
        )
    if request.x not in (None, request.dim):
        raise ValueError("The sites of rasters are their dates. Leave out x=, or give dates=.")
    layers = layers_of(read_headers(files, request), request)
    if request.dates_between or request.months:  # Other scenes are not looked at any further.
        kept = kept_sites(np.array([layer.site for layer in layers]), request)
        layers = list(compress(layers, kept))
    variables, applied = variables_of(layers, request), []
    for name in [name for name in variables if name != request.mask]:
        variables[name], notes = harmonised(name, variables[name], request)
        applied += notes
    used = {layer.band.file: layer.header for layers in variables.values() for layer in layers}
    headers = [used[file] for file in files if file in used]
    grid = _grid_for(variables, request)
    is_tiled = any(map(repeats, variables.values()))
    sites, steps = _aligned(variables, request, is_tiled)

    bands = {name: [layer and layer.band for layer in layers] for name, layers in steps.items()}
    stored = {
        name: np.result_type(*{each.band.dtype for each in own}) for name, own in variables.items()
    }
    dtypes = {name: np.result_type(dtype, np.float32) for name, dtype in stored.items()}
    flagging = variables.get(str(request.mask), [])
    if flagging and all(layer.band.grid == grid for layer in flagging):
        dtypes[str(request.mask)] = stored[str(request.mask)]
    scenes = SceneReader(bands, dtypes, request.mask, grid)
    sites, starts = np.unique(sites, return_index=True) if is_tiled else (sites, range(len(sites)))
    ends = [*starts, len(next(iter(bands.values())))]
    lead = next(name for name in variables if name not in request.spared)
    reader = Mosaic(scenes, ends, lead) if is_tiled else scenes
    dates = xr.Variable(request.dim, sites)
    if request.timed:
        days = ([b for own in bands.values() for b in own[i:k] if b] for i, k in pairwise(ends))
        stamps = [[(f"{b.file.name} {b.number}", b.stamp) for b in day] for day in days]
        if is_tiled:  # A further tile makes no new scene.
            stamps = [[(str(site), str(own))] for site, own in zip(sites, stamps, strict=True)]
        dates.encoding[STAMPS] = stamps
    data = scenes_on(grid, dates, reader.read, dtypes, _chunks(headers, variables, grid), applied)
    for name, layers in variables.items():
        check_sensors(name, layers)
        if len(units := {layer.units for layer in layers} - {""}) == 1:
            data[name].attrs = {"units": units.pop()} | data[name].attrs
        if name == request.mask and dtypes[name] != stored[name]:
            data[name].encoding |= {"dtype": stored[name], UNCOVERED: True}
    return data, request


def scenes_on(
    grid: Grid,
    dates: xr.Variable,
    read: Callable[[str, Window], Any],
    dtypes: Mapping[str, Any],
    chunks: Sequence[int],
    applied: list[str],
) -> xr.Dataset:
    """A lazy variable for each name in `dtypes`. What was `applied` is logged and recorded."""
    for note in applied:
        logger.info("Applied to %s.", note)
    data, (dim,) = _georeferenced(grid), dates.dims
    sizes = {dim: dates.size, "y": grid.height, "x": grid.width}
    attributes = {"grid_mapping": MAPPING} if MAPPING in data.coords else {}
    encoding = {"preferred_chunks": dict(zip(sizes, chunks, strict=True)), READ_ONCE: True}
    for name, dtype in dtypes.items():
        if name in (*sizes, MAPPING):
            raise ValueError(f"A band is called {name!r}, like a coordinate. Pick it by number.")
        data[name] = windowed(functools.partial(read, name), sizes, dtype, attributes, encoding)
    return data.assign_coords({dim: dates}).assign_attrs({APPLIED: applied} if applied else {})


def _grid_for(variables: Mapping[str, Sequence[Layer]], request: ReadOptions) -> Grid:
    """The variable with the finest pixels leads."""
    fitted = [layers for name, layers in variables.items() if name not in request.spared]
    fitted.sort(key=lambda layers: abs(layers[0].band.grid.transform.determinant))
    values: dict[Grid, Location] = {}
    for layer in (layer for layers in fitted for layer in layers):
        values.setdefault(layer.band.grid, layer.band.file)
    every = {each.band.grid: each.band.file for layers in variables.values() for each in layers}
    return common_grid(values, every)


def _georeferenced(grid: Grid) -> xr.Dataset:
    """The centres of the pixels, unless the grid is turned, and the CRS with the transform."""
    import rioxarray  # noqa: F401 - the accessor

    transform, data = grid.transform, xr.Dataset()
    if not (transform.b or transform.d):
        y = transform.f + transform.e * (np.arange(grid.height) + 0.5)
        x = transform.c + transform.a * (np.arange(grid.width) + 0.5)
        data = xr.Dataset(coords={"y": y, "x": x})
    if grid.crs:
        data = data.rio.write_crs(grid.crs, MAPPING)
        data = data.rio.write_coordinate_system() if "x" in data.coords else data
    if grid.crs or not transform.is_identity:
        data = data.rio.write_transform(transform, MAPPING)
    return xr.Dataset(coords=data.coords)


def _aligned(
    variables: Mapping[str, Sequence[Layer]], request: ReadOptions, is_tiled: bool
) -> tuple[Any, Steps]:
    """Times of day count only if they tell scenes of one day apart. Others are repeats."""
    timed = any(
        len({(layer.site, layer.clock) for layer in layers}) > len({layer.site for layer in layers})
        for layers in variables.values()
    )
    times = {frozenset((each.site, each.clock) for each in own) for own in variables.values()}
    timed |= request.timed and len(times) == 1
    placed = {name: _by_step(layers, timed and not is_tiled) for name, layers in variables.items()}
    fitted = [name for name in variables if name not in request.spared]
    order = sorted({step for name in fitted for step in placed[name]})
    if is_tiled:
        logger.info("The tiles of each day are joined to one mosaic.")
    elif again := [site for site, number in order if number]:
        logger.warning("%d scene(s) repeat a date, such as %s.", len(again), _day(again[0]))
    for name, layers in placed.items():
        if not (absent := [step for step in order if step not in layers]):
            continue
        site = absent[0][0]
        if name not in fitted or any((at, 0) in layers for at, _ in absent):
            beside = next(placed[each][absent[0]] for each in fitted if absent[0] in placed[each])
            raise ValueError(
                f"{beside.band.file} has no {name!r} to go with it. "
                f"Add that band for {_day(site)}, or leave the scene out."
            )
        logger.warning("%r is absent on %d date(s), such as %s.", name, len(absent), _day(site))
    steps = {name: [layers.get(step) for step in order] for name, layers in placed.items()}
    return np.array([site for site, _ in order]), steps


def _by_step(layers: Sequence[Layer], timed: bool) -> dict[tuple[Any, int], Layer]:
    seen: Counter[Any] = Counter()
    steps = {}
    for layer in layers:
        site = layer.site + layer.clock if timed else layer.site
        steps[site, seen[site]] = layer
        seen[site] += 1
    return steps


def _day(site: Any) -> str:
    return str(site).partition("T")[0]


def _chunks(
    headers: Sequence[RasterHeader], variables: Mapping[str, Sequence[Layer]], grid: Grid
) -> list[int]:
    """Whole tiles of every file, and enough of them to be worth opening it."""
    height, width = grid[:2]
    rows, columns = np.lcm.reduce(sorted({header.tile for header in headers})).tolist()
    rows, columns = min(rows, height), min(columns, width)
    layers = next(iter(variables.values()))
    steps = max(Counter(layer.band.file for layer in layers).values())
    if not headers[0].interleaved and steps * rows * columns > CHUNK_VALUES:
        steps = 1
    columns = min(columns * max(PIXELS_PER_OPENING // (steps * rows * columns), 1), width)
    rows = min(rows * max(PIXELS_PER_OPENING // (steps * rows * columns), 1), height)
    return [steps, rows, columns]
