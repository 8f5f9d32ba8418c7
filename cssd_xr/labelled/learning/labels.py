"""Reading labels: windows in which series are known to jump, or known not to."""

import os
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...kernels.compiler.arrays import Flags, Floats
from ...kernels.matching import Windows
from ...series.axis import Axis
from ...series.curves import Indices
from ...series.filters import as_offsets
from ...series.known import read_known
from ...series.learning.counts import as_windows
from .places import find_places, naming_columns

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
    cells = ", ".join(
        f"{name} = {str(cell).removesuffix(' 00:00:00')}" for name, cell in row.items()
    )
    more = f" So it is with {len(rows) - 1} more." * (len(rows) > 1)
    place = f"{table.attrs.get('row', 'labels, row')} {table.index[rows[0]]}"
    raise ValueError(f"{place} ({cells}): {reason}.{more}")


def read_labels(given: Any, series: xr.DataArray, axis: Axis, free: Collection[Any] = ()) -> Labels:
    """`series` has the dimensions and labels. The table need not name those that are `free`."""
    names = list(naming_columns(series))
    if isinstance(given, str | os.PathLike):
        from ...readers.tables import read_windows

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
    return offsets
