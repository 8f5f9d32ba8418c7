"""A job's input and keywords, in a form that can be cut into blocks."""

import logging
import math
import os
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..conventions.coordinates import axes_of
from ..conventions.variables import candidates, in_units_of
from ..core.solve import BATCHED_SERIES
from ..cube.call import VARIABLE, as_one_array, has_own_units, with_series_labels
from ..cube.inputs import (
    KNOWN,
    aligned,
    as_listed,
    listed_covariates,
    means_every,
    name_in_result,
    named_covariates,
)
from ..cube.layout import RESERVED
from ..cube.places import naming_columns, positions
from ..io.locations import Location
from ..options.request import OF_COUNTS, noise_keyword
from ..options.table import OF_ACCESSOR, PER_SERIES, SPREAD, as_list, is_spread, section
from ..readers.rasters import require_geo
from ..readers.reading import make_request, open_source
from ..readers.request import Lacking, ReadOptions
from ..readers.sources import WORKBOOK
from ..readers.tables import is_table, read_events
from ..readers.tables.series import lengths_in
from ..readers.tables.table import fold
from .blocks import Blocks, default_block_size, plan_blocks, ragged_shape

logger = logging.getLogger("cssd_xr")

MOST_LOADED = 2**26


@dataclass(frozen=True)
class Argument:
    """The key of a keyword's array among a job's data, with which it is cut into blocks."""

    keyword: str
    label: str | None = None  # of one of the covariates

    def __str__(self) -> str:
        return f"given as {self.keyword}" + ("" if self.label is None else f" {self.label}")


@dataclass(frozen=True)
class Problem:
    """What to read from a job's data, or from a block. It is small, and travels with each one."""

    dim: str
    var: list[Any]
    shared_jumps: bool
    keywords: dict[str, Any]  # but for the arrays that run along the data

    def array(self, data: xr.Dataset) -> tuple[xr.DataArray, dict[str, Any]]:
        """The values and the keywords, as the accessor of a DataArray would take them."""
        keywords = dict(self.keywords)
        for key in (key for key in data if isinstance(key, Argument)):
            if key.label is None:
                keywords[key.keyword] = data[key]
            else:
                keywords.setdefault(key.keyword, []).append(data[key].rename(key.label))
        return as_one_array(data[self.var], self.dim, self.chosen, self.shared_jumps, keywords)

    @property
    def chosen(self) -> Any:
        """`var` as the accessor takes it."""
        return self.var[0] if len(self.var) == 1 else self.var

    def own_units(self, keywords: Mapping[str, Any]) -> bool:
        return has_own_units(self.chosen, self.shared_jumps, keywords)

    def lazily(self, data: xr.Dataset) -> xr.Dataset:
        lazy = {name: data[name].variable.chunk(-1) for name in data}
        sites = {name: data[name].variable.chunk(-1) for name in self.sample_coords(data)}
        return data.assign(lazy).assign_coords(sites)

    def series_dims(self, data: xr.Dataset) -> list[Hashable]:
        whole = self.dim, self.keywords.get("vector_dim")
        return [dim for dim in data[self.var[0]].dims if dim not in whole]

    def sample_coords(self, data: xr.Dataset) -> list[Hashable]:
        """The coordinates that are as large as the data, such as the sites of a long table."""
        dims = {self.dim, *self.series_dims(data)}
        return [
            name
            for name, array in data.coords.items()
            if len(dims) > 1 and set(array.dims) == dims and array.dtype.kind in "fiuMm"
        ]

    def essentials(self, data: xr.Dataset) -> xr.Dataset:
        """The data without the labels that a block has no use for."""
        needed = {self.keywords.get("x", self.dim), *map(self.keywords.get, PER_SERIES)}
        return data.drop_vars(data.coords.keys() - needed - set(self.sample_coords(data)))

    def with_loaded_parameters(self, data: xr.Dataset) -> xr.Dataset:
        """A map of parameters may be computed from the very store that is to be replaced."""
        maps = [name for name in data if self.dim not in data[name].dims]
        small = [name for name in maps if data[name].size <= MOST_LOADED]
        return data.assign({name: data.variables[name].compute() for name in small})

    def blocks(self, data: xr.Dataset, result: xr.Dataset, task: str, size: int | None) -> Blocks:
        """Of at most `size` series, or of as many as suit the larger of input and result."""
        dims = self.series_dims(data)
        if (lengths := lengths_in(data)) is not None:
            return Blocks({dims[0]: len(lengths)}, ragged_shape(lengths, dims[0], self.dim, size))
        n_series = math.prod(data.sizes[dim] for dim in dims)
        values = max(sum(data[name].size for name in self.var), *(a.size for a in result.values()))
        size = size or default_block_size(task, n_series, values // max(n_series, 1))
        return plan_blocks(data[self.var[0]], dims, size)

    def made_up(self, data: xr.Dataset) -> xr.Dataset:
        """A few short series like these, enough to share their search if the job's do."""
        dims = self.series_dims(data)
        corner: dict[Hashable, Any] = dict.fromkeys(dims, slice(1))
        if math.prod(data.sizes[dim] for dim in dims) >= BATCHED_SERIES:
            corner[dims[0]] = [0] * BATCHED_SERIES
        data, rng = data.isel(corner | {self.dim: slice(BATCHED_SERIES)}), np.random.default_rng(0)
        is_whole = self.keywords.get("family") in OF_COUNTS
        draw = partial(rng.binomial, 1, 0.5) if is_whole else rng.random
        values = {name: (data[name].dims, 1.0 * draw(data[name].shape)) for name in self.var}
        return data.assign(values).compute(scheduler="synchronous")


def define_problem(source: xr.Dataset, options: Mapping[str, Any]) -> tuple[Problem, xr.Dataset]:
    """The problem, and the arrays that it is solved on, with all their coordinates."""
    dim, keywords = options["dim"], section(options, *OF_ACCESSOR)
    if isinstance(x := keywords.get("x"), xr.DataArray):
        keywords["x"] = x.name if x.name is not None and x.name not in source.dims else f"{dim}_x"
        source = source.assign_coords({keywords["x"]: aligned("x", x, source).variable})
    like = next((source[name] for name in candidates(source, dim)), xr.DataArray())
    labels = {name: read_labels_raster(name, keywords.get(name), like) for name in PER_SERIES}
    source, names = with_series_labels(source, labels)
    keywords |= names
    named = _named(keywords)
    if named.get("delta") == SPREAD and SPREAD not in source.variables:
        del named["delta"]
    for key, name in named.items():
        if name not in source.variables:
            raise ValueError(
                f"{key}={name!r} is neither a number nor a variable. "
                f"The input has {list(source.variables)}."
            )
        keywords[key] = source[name]
    covariates = keywords.pop("covariates", None)
    signals = {} if covariates is None else named_covariates(covariates, source, dim)
    var = _variables(source, options, ignored=[*named.values(), *signals])
    data = source[var]
    for name, signal in signals.items():
        values = aligned("covariates", signal, data).variable.to_base_variable()
        data[Argument("covariates", name)] = values

    if np.ndim(keywords.get("folds", 0)):
        keywords["folds"] = np.asarray(keywords["folds"])
    if "known_jumps" in keywords:
        whole = dim, keywords.get("vector_dim")
        dims = [name for name in data[var[0]].dims if name not in whole]
        sites = str(keywords.get("x", dim))
        known = read_known_table(keywords["known_jumps"], data, dims, sites)
        keywords["known_jumps"] = as_listed(known, [*dims, VARIABLE])
    if "delta" in keywords:
        keywords["delta"] = in_units_of(keywords["delta"], data[var[0]])
    given: Any = keywords.get(noise := noise_keyword(keywords))
    if not isinstance(given, xr.DataArray) and np.shape(given) == (data.sizes[dim],):
        keywords[noise] = xr.DataArray(np.asarray(given), dims=[dim])
    for name, value in list(keywords.items()):
        if isinstance(value, xr.DataArray) and set(value.dims) & set(data.dims):
            value = aligned(name, keywords.pop(name), data)
            swept = {key: value[key].variable for key in value.indexes if key not in data.dims}
            data = data.assign({Argument(name): value.variable}).assign_coords(swept)
        elif isinstance(value, xr.DataArray):  # a sweep, which travels with each task
            keywords[name] = value.compute()
    if means_every(as_list(keywords.get("pool")), data.dims):
        keywords["pool"] = True
    return _rename_reserved(Problem(dim, var, options.get("shared_jumps", False), keywords), data)


def _variables(source: xr.Dataset, options: Mapping[str, Any], ignored: list[str]) -> list[Any]:
    dim = options["dim"]
    usable = [name for name in candidates(source, dim) if name not in ignored]
    if not usable:
        raise ValueError(f"No variable holds numbers along {dim!r}. Check dim=.")
    var = as_list(options.get("var"))
    if not var and len(usable) > 1 and not options.get("shared_jumps"):
        listed = ", ".join(map(str, usable))
        raise ValueError(f"Several variables could be fitted. Choose with var= among {listed}.")
    return var or usable


def _rename_reserved(problem: Problem, data: xr.Dataset) -> tuple[Problem, xr.Dataset]:
    """Rename what the result needs for itself, as the accessor would in every block."""
    array = data[problem.var[0]]
    names = *array.dims, *array.coords
    new: dict[Any, Any] = {name: name_in_result(name) for name in names if name in RESERVED}
    for old, name in new.items():
        logger.warning("The result has its own %r, so the input's is %r.", old, name)
    keywords = dict(problem.keywords)
    for key in keywords.keys() & {"x", "vector_dim", *PER_SERIES}:
        keywords[key] = new.get(keywords[key], keywords[key])
    dim = new.get(problem.dim, problem.dim)
    return replace(problem, dim=dim, keywords=keywords), data.rename(new)


def _named(options: Mapping[str, Any]) -> dict[str, str]:
    """The options that name a variable."""
    naming = "delta", "trials", "folds"
    return {name: options[name] for name in naming if isinstance(options.get(name), str)}


def _signals(options: Mapping[str, Any]) -> list[str]:
    """The covariates that are named, but for the sites."""
    names = [each for each in listed_covariates(options.get("covariates")) if isinstance(each, str)]
    return [name for name in names if name not in (options["dim"], str(options.get("x")))]


def read_options_of(options: Mapping[str, Any], method: str = "fit") -> ReadOptions:
    x = options.get("x")
    extra = [*_named(options).values(), *_signals(options)]
    given = section(options, "input", "table")
    is_pooled = bool(options.get("pool")) and options.get("common") is not False
    given |= {"align": is_pooled and method in ("fit", "monitor"), "timed": method == "monitor"}
    return make_request(**given, extra=extra, x=x if isinstance(x, str) else None)


def open_input(
    source: Any, options: Mapping[str, Any], method: str = "fit", by_length: bool = False
) -> tuple[xr.Dataset, dict[str, Any]]:
    """The data, and the options in terms of its dimensions and variables."""
    request = replace(read_options_of(options, method), by_length=by_length)
    naming = list(_named(options))
    try:
        data, request = open_source(source, request)
    except Lacking as error:  # The word for each series' own spread need not name anything.
        if not (is_spread(options.get("delta")) and error.name == SPREAD):
            raise
        data, request = open_source(source, replace(request, extra=request.extra[1:]))
        naming.remove("delta")
    resolved: dict[str, Any] = {"dim": request.dim, "var": list(request.var)}
    resolved |= dict(zip(naming, request.extra, strict=False))
    if renamed := dict(zip(_signals(options), request.extra[len(naming) :], strict=True)):
        listed = listed_covariates(options["covariates"])
        resolved["covariates"] = [
            renamed.get(each, each) if isinstance(each, str) else each for each in listed
        ]
    if request.x is not None and not isinstance(options.get("x"), xr.DataArray):
        resolved["x"] = request.x
    return data, {**options, **resolved}


_CHUNKS: Any = {"band": 1, "y": 1024, "x": 1024}


def raster_named(labels: Any) -> list[Location]:
    """The file that `groups` or its like names, if it names one."""
    is_text = isinstance(labels, str | os.PathLike)
    is_raster = is_text and re.search(r"\.(tiff?|vrt|img|jp2)$", os.fspath(labels), re.IGNORECASE)
    return [Location.of(labels)] if is_raster else []


def read_labels_raster(keyword: str, labels: Any, source: xr.DataArray) -> Any:
    """The labels of a raster, lazily. Anything else is passed on."""
    if not (files := raster_named(labels)):
        return labels
    require_geo(f"A raster of {keyword}")
    import rioxarray

    given = f"{keyword}={str(files[0])!r}"
    if not files[0].is_file():
        raise FileNotFoundError(f"{given}: there is no such file. Check the path.")
    raster: Any = rioxarray.open_rasterio(files[0].url, masked=True, chunks=_CHUNKS, lock=False)
    axes = axes_of(source)
    fits = len(raster) == 1 and len(axes) == 2
    for axis, own in zip(axes, "yx", strict=False):
        theirs, near = source[axis].values, 0.01 * abs(raster.rio.resolution()[own == "y"])
        fits &= len(theirs) == raster.sizes[own] and np.allclose(theirs, raster[own], 0, near)
    if not fits:
        raise ValueError(
            f"{given} must have one band, on the grid of the input. "
            "Warp it to that grid with the nearest value, for example with rio warp --like."
        )
    return xr.DataArray(raster.data[0], dims=axes)


_SITE_COLUMNS = ("jump_location", "date", "time")
_MOST_NAMED = 5


def table_named(known: Any) -> list[str]:
    """The path, if `known` names a table."""
    named, *others = as_list(known) or [None]
    path = os.fspath(named) if isinstance(named, str | os.PathLike) and not others else ""
    return [path] if is_table(path) or WORKBOOK.search(path) else []


def read_known_table(known: Any, data: Any, dims: Sequence[Hashable], x: str) -> Any:
    """If `known` is or names a table, its sites for each series, padded. Else it is passed on."""
    source = "known_jumps" if isinstance(known, pd.DataFrame) else "".join(table_named(known))
    if not source:
        return known
    series = xr.DataArray(np.broadcast_to(0, [data.sizes[dim] for dim in dims]), dims=dims)
    own = {name: data[name].variable for name in data.coords if data[name].dims in list(zip(dims))}
    labels, columns = naming_columns(series.assign_coords(own)), [x, *_SITE_COLUMNS]
    as_text = x in data.coords and data[x].dtype.kind in "Om"
    try:
        if isinstance(known, pd.DataFrame):
            ids, sites = _events_of(known, columns, list(labels))
        else:
            ids, sites = read_events(source, columns, list(labels), as_text)
    except ValueError as error:
        error.add_note(
            f"A table of known jumps needs a column {x!r}, and one that names the series."
        )
        raise
    by_dim = {labels[name].dims[0]: name for name in reversed(ids)}
    if missing := [dim for dim in dims if dim not in by_dim and data.sizes[dim] > 1]:
        raise ValueError(
            f"{source} does not say which series each known jump belongs to. Add a column "
            f"{missing[0]!r}, or list the sites themselves if they hold for all."
        )
    places = [positions(labels[name], ids[name]) for name in by_dim.values()]
    found = np.all([np.ones(len(sites), bool), *(place >= 0 for place in places)], axis=0)
    if not found.all():
        example = ", ".join(f"{name} = {ids[name][~found][0]}" for name in by_dim.values())
        example += ". The input has " + "; ".join(
            f"{name} = {_some(labels[name].values)}" for name in by_dim.values()
        )
        if not found.any():
            raise ValueError(f"{source} names no series of the input, but {example}.")
        logger.warning(
            "%s: %d row(s) name no series of the input, such as %s", source, (~found).sum(), example
        )
    if not places:
        return sites
    places, sites = [place[found] for place in places], sites[found]
    slot = pd.Series(sites).groupby(places).cumcount().to_numpy()
    sites = sites.astype(float) if sites.dtype.kind in "iu" else sites
    padding = {"M": "NaT", "U": ""}.get(sites.dtype.kind, np.nan)
    padded = np.full([*(data.sizes[dim] for dim in by_dim), slot.max() + 1], padding, sites.dtype)
    padded[*places, slot] = sites
    return xr.DataArray(padded, dims=[*by_dim, KNOWN])


def _events_of(
    table: pd.DataFrame, site_names: Sequence[str], label_names: Sequence[str]
) -> tuple[dict[str, Any], Any]:
    """What `read_events` gives for a file."""
    table = table.reset_index(drop=not any(table.index.names))
    columns = {fold(str(name)): name for name in table}
    if not (found := [columns[fold(name)] for name in site_names if fold(name) in columns]):
        raise ValueError(f"known_jumps has only the columns {list(table)}.")
    table = table[table[found[0]].notna()]
    ids = {
        name: table[columns[fold(name)]].to_numpy() for name in label_names if fold(name) in columns
    }
    return ids, table[found[0]].to_numpy()


def _some(labels: Any) -> str:
    return ", ".join(map(str, labels[:_MOST_NAMED])) + ", ..." * (len(labels) > _MOST_NAMED)
