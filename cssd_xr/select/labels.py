"""Labels: reading them, and scoring jumps against them."""

import math
import os
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..conventions.coordinates import is_spatial
from ..core.axis import Axis, read_known, read_sites
from ..core.curves import Indices
from ..core.data import plain
from ..core.filters import Filters, as_offsets, bound_of
from ..cube.curves import check_curves, in_stored_chunks
from ..cube.jumps import axis_of, kept_jumps
from ..cube.places import find_places, naming_columns
from ..cube.result import ResultLayout, places_in
from ..kernels.compiler.arrays import Flags, Floats, Integers
from ..kernels.matching import WANTED, Found, Windows, match_block
from ..options.values import warn

ENDS, COUNT = ("earliest", "latest"), "n_jumps"


class Labels(NamedTuple):
    """S counts the series that are named, and W the rows of the table."""

    places: dict[Hashable, Indices]  # (S,), along each dimension that names them
    table: pd.DataFrame
    series: Indices  # (W,)
    ends: Floats  # (W, 2), as `as_offsets` gives them. Both are NaN in a row without a window
    wanted: Floats  # (W,), NaN for a window that counts neither way

    @property
    def n_series(self) -> int:
        return int(self.series.max()) + 1

    def windows(self, sites: Floats, partial: bool, zero: Any = 0.0) -> Windows:
        """`sites` (1 or S, N) count from `zero` (S,), as the windows will."""
        has_window = ~np.isnan(self.ends).all(axis=1)
        zero = np.broadcast_to(zero, self.n_series)[self.series, None]
        start, end = (np.where(np.isnan(self.ends), [-np.inf, np.inf], self.ends) - zero).T
        first, last = (
            np.broadcast_to(each.reduce(sites, axis=1, initial=np.nan), self.n_series)[self.series]
            for each in (np.fmin, np.fmax)
        )
        refuse(
            self.table,
            (end < first) | (start > last),
            "its window lies outside the data of its series. Check its dates or its unit",
        )
        # A jump at one very site is that whose first sample lies there.
        start = np.where(start == end, np.nextafter(start, -np.inf), start)
        rows = np.column_stack([start, end, np.nan_to_num(self.wanted, nan=-1)])[has_window]
        is_quiet = np.bincount(self.series[has_window], minlength=self.n_series) == 0
        return as_windows(self.series[has_window], rows, is_quiet | (not partial))


def refuse(table: pd.DataFrame, bad: Flags, reason: str) -> None:
    if not (rows := np.flatnonzero(bad)).size:
        return
    row = table.iloc[rows[0]].dropna()
    cells = ", ".join(f"{key} = {str(cell).removesuffix(' 00:00:00')}" for key, cell in row.items())
    more = f" So it is with {len(rows) - 1} more." * (len(rows) > 1)
    place = f"{table.attrs.get('row', 'labels, row')} {table.index[rows[0]]}"
    raise ValueError(f"{place} ({cells}): {reason}.{more}")


def read_labels(given: Any, series: xr.DataArray, axis: Axis, free: Collection[Any] = ()) -> Labels:
    """`series` has the dimensions and labels. The table need not name those that are `free`."""
    names = list(naming_columns(series))
    if isinstance(given, str | os.PathLike):
        from ..readers.tables import read_windows

        given = read_windows(os.fspath(given), names, axis.dtype.kind)
    if not isinstance(given, pd.DataFrame):
        raise TypeError(f"labels is a {type(given).__name__}. Give a DataFrame, or a table's path.")
    levels = [name for name in given.index.names if name in names and name not in given]
    table = given.reset_index(levels) if levels else given
    if not len(table) or not set(ENDS) <= set(table):
        raise ValueError(
            f"labels has {len(table)} rows and the columns {list(table)}. It needs a row or more, "
            f"the columns earliest and latest, and those that name a series, of {names}."
        )
    table = table[[name for name in (*names, *ENDS, COUNT) if name in table]]
    places = find_places(table, series, lambda bad, reason: refuse(table, bad, reason))
    for dim in (dim for dim in series.dims if dim not in places and dim not in free):
        if series.sizes[dim] > 1:
            raise ValueError(
                f"labels does not say where along {dim!r} each series lies. Add a column {dim!r}, "
                "or select along it first."
            )
        places[dim] = np.zeros(len(table), np.intp)
    ends = np.column_stack([_offsets(table, end, axis) for end in ENDS])
    refuse(table, ends[:, 0] > ends[:, 1], "its window runs backwards. Swap its ends")
    cells = table[COUNT] if COUNT in table else pd.Series(1, table.index)
    wanted = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    is_empty = (cells.isna() | (cells.astype(str) == "")).to_numpy()
    is_count = (wanted >= 0) & (wanted == np.round(wanted)) & (wanted < 2**31)
    refuse(table, ~is_empty & ~is_count, "its n_jumps must be a whole number from 0, or empty")

    dims = [dim for dim in series.dims if dim in places]
    shape = [series.sizes[dim] for dim in dims]
    flat = np.ravel_multi_index([places[dim] for dim in dims], shape) if dims else 0 * is_count
    distinct, owner = np.unique(flat, return_inverse=True)
    named = dict(zip(dims, np.unravel_index(distinct, shape), strict=True)) if dims else {}
    return Labels(named, table, owner, ends, wanted)


def _offsets(table: pd.DataFrame, end: str, axis: Axis) -> Floats:
    column = table[end]
    filled = (column.notna() & (column.astype(str).str.strip() != "")).to_numpy()
    offsets, cells = np.full(len(table), np.nan), column[filled]

    def read(some: pd.Series) -> Floats:
        return as_offsets(read_known(some, axis, end), axis)

    try:
        offsets[filled] = read(cells) if len(cells) else ()
    except (TypeError, ValueError):
        for row in np.flatnonzero(filled):
            try:
                read(column.iloc[[row]])
            except (TypeError, ValueError) as error:
                refuse(table, np.arange(len(table)) == row, str(error).rstrip("."))
        raise
    if end == ENDS[1] and axis.dtype.kind in "MO":  # A year or a month counts to its end.
        spans = column.astype(str).str.fullmatch(r"\s*\d{4}(-\d\d?)?\s*").to_numpy() & filled
        offsets[spans] = [bound_of(str(each), axis, np.inf) for each in column[spans]]
    return offsets


NO_FILTER = np.zeros((1, 2))


def count_matches(
    fit: Integers, jumps: Floats, series: Integers, labels: Windows, filters: Floats = NO_FILTER
) -> Integers:
    """The counts (R, F, 3) of the fits of `series` (R,). Each of the `jumps` belongs to a `fit`."""
    bounds = np.searchsorted(fit, np.arange(len(series) + 1))
    found = Found(plain(jumps), plain(bounds, np.int64), plain(series, np.int64))
    out = np.zeros((len(series), len(filters), 3), np.int64)
    match_block(found, labels, plain(filters), np.empty((2, len(jumps)), np.int64), out)
    return out


def as_windows(series: Integers, windows: Floats, complete: Any) -> Windows:
    """From a row (W, 3) for each window, in any order, and its series."""
    order = np.lexsort((windows[:, 1], series))
    bounds = np.searchsorted(series[order], np.arange(len(complete) + 1))
    return Windows(plain(windows[order]), plain(bounds, np.int64), plain(complete, bool))


def owners(labels: Windows) -> Integers:
    """The series of each window."""
    return np.repeat(np.arange(len(labels.complete)), np.diff(labels.bounds))


def of_series(labels: Windows, series: Integers) -> Windows:
    rank = np.full(len(labels.complete), -1)
    rank[series] = np.arange(len(series))
    kept = (own := rank[owners(labels)]) >= 0
    return as_windows(own[kept], labels.windows[kept], labels.complete[series])


def n_labelled(labels: Windows) -> Any:
    """The number of true jumps in each series."""
    return np.bincount(owners(labels), labels.windows[:, WANTED].clip(0), len(labels.complete))


def shares(hits: Any, false: Any, total: Any) -> dict[str, Any]:
    """Each is NaN where there is nothing to share."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "precision": np.divide(hits, hits + false),
            "recall": np.divide(hits, total),
            "f1": np.divide(2 * hits, hits + false + total),
        }


# A result's jumps against labels.

_SERIES = "<series>"


def score_result(layout: ResultLayout, given: Any, partial: bool, filters: Filters) -> xr.Dataset:
    """Only the labelled series are read, unless `min_patch` needs their neighbours."""
    layout.require("score", "n_jumps", "jump_location", "jump_index")
    counts, axis = layout.result["n_jumps"], axis_of(layout)
    labels = read_labels(given, counts, axis, _sweeps(layout))
    free = {dim: size for dim, size in counts.sizes.items() if dim not in labels.places}
    picked = _picked(layout, labels)
    sites = _sites(picked, labels.n_series)
    windows = labels.windows(sites, partial)

    read = layout if filters.min_patch else picked
    fit, index, location, n_unfitted = _jumps(read, labels, filters)
    series = fit % labels.n_series if len(sites) > 1 else 0 * fit
    after = sites[series, index]
    before = _nearest_site(sites, series, 2 * location - after)
    every = np.tile(np.arange(labels.n_series), math.prod(free.values()))
    found = count_matches(fit, np.column_stack([before, after, after, after]), every, windows)
    hits, false, wrong = np.moveaxis(found.reshape(*free.values(), -1, 3).sum(axis=-2), -1, 0)
    if n_unfitted:
        warn(
            f"{n_unfitted} labelled series have no fit, so their jumps count as missed. "
            "See their status.",
        )
    total, n_windows = int(n_labelled(windows).sum()), (windows.windows[:, WANTED] >= 0).sum()
    scores = shares(hits, false, total) | {"label_error": wrong / (n_windows or np.nan)}
    scores |= {"hits": hits, "false_jumps": false, "misses": total - hits}
    scores |= {"wrong_windows": wrong, "windows": n_windows + 0 * wrong}
    coords = {name: each for name, each in counts.coords.items() if each.dims in zip(free)}
    return xr.Dataset({name: (list(free), value) for name, value in scores.items()}, coords)


def _sweeps(layout: ResultLayout) -> list[Hashable]:
    """The dimensions along which one series has several fits. Each of those gets its own score."""
    arrays = [each for each in layout.settings.values() if str(each).startswith("array along ")]
    dims = [dim for each in arrays for dim in each.removeprefix("array along ").split(", ")]
    own = [dim for dim in layout.result["n_jumps"].dims if dim in ("path", "variable", *dims)]
    is_map = len(own) == layout.result["n_jumps"].ndim > 1
    return [dim for dim in own if not is_spatial(dim) and not (is_map and dim == own[0])]


def _picked(layout: ResultLayout, labels: Labels) -> ResultLayout:
    """The labelled series, along one dimension."""
    result = layout.result
    if not labels.places:
        return layout
    stacked = [dim for dim in labels.places if dim in result.xindexes]
    result = result.reset_index(stacked, drop=True)
    result = result.assign({name: in_stored_chunks(result.variables[name]) for name in result})
    places = {dim: xr.Variable(_SERIES, at) for dim, at in labels.places.items()}
    return ResultLayout(result.isel(places))


def _sites(picked: ResultLayout, n_series: int) -> Floats:
    """(1 or S, N), as offsets."""
    result, name = picked.result, picked.x_name
    n_samples = result.attrs["cssd_xr_n_samples"]
    if name is None:
        return np.arange(float(n_samples))[None]
    if name not in result.coords or result.sizes.get(picked.dim) != n_samples:
        raise ValueError(f"score needs all of the coordinate {name!r}. Do not drop or cut it.")
    sites = result[name].variable.to_base_variable().transpose(..., picked.dim)
    values = read_sites(sites.data if sites.chunks is None else sites.values)[0]
    return as_offsets(values, axis_of(picked)).reshape(-1, n_samples)[:n_series]


def _jumps(
    layout: ResultLayout, labels: Labels, filters: Filters
) -> tuple[Indices, Any, Floats, int]:
    """The fit, `jump_index` and location of each labelled series' jumps, in order of the fits.

    The fits count through the series, for one place of the sweeps after another.
    """
    counts, parts, n_unfitted = layout.result["n_jumps"], [], 0
    named = [dim for dim in counts.dims if dim in (_SERIES, *labels.places)]
    free = [dim for dim in counts.dims if dim not in named]

    def flat(places: Any, dims: list[Hashable]) -> Any:
        shape = [counts.sizes[dim] for dim in dims]
        return np.ravel_multi_index([places[dim] for dim in dims], shape) if dims else 0

    wanted = np.ravel(flat({_SERIES: np.arange(labels.n_series)} | labels.places, named))

    def fit_of(region: Any, series: Indices) -> Indices:
        """Or -1 for a series without labels."""
        at = np.unravel_index(places_in(counts, region, series), counts.shape or 1)
        places = dict(zip(counts.dims, at, strict=False))
        rank = np.searchsorted(wanted, own := flat(places, named) + 0 * series)
        is_named = wanted.take(rank, mode="clip") == own
        return np.where(is_named, flat(places, free) * labels.n_series + rank, -1)

    for region, jumps in kept_jumps(layout, filters, "score", complete=True):
        fit = fit_of(region, jumps.series)
        if jumps.n_lost and not filters.min_patch:
            check_curves(layout, "With more jumps than slots, score")
        n_unfitted += int((fit_of(region, np.flatnonzero(~(jumps.counts.values >= 0))) >= 0).sum())
        values = jumps.take(fit >= 0).values
        location = as_offsets(values["jump_location"], axis_of(layout))
        parts.append((fit[fit >= 0], values["jump_index"].astype(int), location))
    fit, index, location = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(fit, kind="stable")
    return fit[order], index[order], location[order], n_unfitted * ("path" not in free)


def _nearest_site(sites: Floats, series: Indices, rough: Floats) -> Floats:
    """A window may end at a very site, so rounding must not move the edge of a gap."""
    nearest = rough.copy()
    for row in np.unique(series):
        own, chosen = np.unique(sites[row][np.isfinite(sites[row])]), series == row
        nearest[chosen] = own[np.searchsorted(0.5 * (own[1:] + own[:-1]), rough[chosen])]
    return nearest
