"""The tables of a result's jumps and segments, in pieces of a few chunks each."""

import warnings
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..conventions.labels import AUXILIARY
from ..conventions.mappings import mappings_of
from ..series.filters import Filters
from ..series.segments import describe_segments
from ..series.tables import JUMP_COLUMNS, as_columns
from .curves import as_curves, check_curves, curve_operands, read_rows
from .filtering import kept_jumps
from .layout import JUMP, SUFFIXED, name_beside
from .regions import BATCH_SERIES, places_in, regions_of
from .result import Layout

_LAST = "jump_change", "jump_kind"
"""These come after the labels of a table's series too, as programs may count columns."""

_BATCH_VALUES = 2**20


def joined(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """One table, in the order of the series, which the index of each piece numbers."""
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)


def jump_tables(result: xr.Dataset, filters: Filters) -> Iterator[pd.DataFrame]:
    """There is always at least one."""
    layout, labels = _labelled(result, "jump_table")
    counts, taken = layout.result["n_jumps"], {*layout.result.coords, *layout.result.dims}
    for region, jumps in kept_jumps(layout, filters, "jump_table", JUMP_COLUMNS, labels, True):
        if jumps.n_lost:
            check_curves(layout, "With more jumps than slots, jump_table")

        def columns(names: Iterable[str], values: dict[str, Any] = jumps.values) -> Any:
            named = {
                name_beside(name, taken) if name in SUFFIXED else name: values[name]
                for name in names
                if name in values
            }
            return as_columns(named, layout.components())

        own = label_columns(jumps.counts, labels, jumps.series)
        late = {name: own.pop(name) for name in labels if AUXILIARY in counts[name].attrs}
        first = columns(name for name in JUMP_COLUMNS if name not in _LAST)
        table = own | {JUMP: jumps.number} | first | late | columns(_LAST)
        yield pd.DataFrame(table, index=places_in(counts, region, jumps.series))


def segment_tables(result: xr.Dataset) -> Iterator[pd.DataFrame]:
    """There is always at least one."""
    layout, labels = _labelled(result, "segment_table")
    check_curves(layout, "segment_table")
    more = ["residual", "outlier", *["season"] * (layout.settings.get("period") is not None)]
    for name, lost in ("residual", "rmse and slope_stderr"), ("season", "amplitude and peak"):
        if name in more and layout.find(name) is None:
            warnings.warn(
                f"{lost} need the variable {name}, which this result lacks. "
                "To get them, fit again and keep it.",
                stacklevel=5,
            )
    counts, n_samples = layout.result["n_jumps"], layout.result.sizes[layout.dim]
    step = _BATCH_VALUES // max(n_samples, 1) + 1
    for region in regions_of(counts, max(BATCH_SERIES // step, 1)):
        part = layout.part(region)
        axis, operands = curve_operands(part, more)
        rows, own = read_rows(operands, part.result["n_jumps"]), part.result["n_jumps"]
        for start in range(0, max(own.size, 1), step):
            some = {k: v if len(v) == 1 else v[start : start + step] for k, v in rows.items()}
            origin = some.pop("origin")
            series, columns = describe_segments(as_curves(axis, **some), axis, origin)
            table = label_columns(own, labels, series + start)
            for title, column in as_columns(columns, layout.components()).items():
                table[name_beside(str(title), table)] = column
            yield pd.DataFrame(table, index=places_in(counts, region, series + start))


def _labelled(result: xr.Dataset, purpose: str) -> tuple[Layout, list[Hashable]]:
    """The result with a label along each dimension of its series, and all their labels."""
    layout = Layout(result)
    layout.require(purpose, "n_jumps")
    result, labels = with_labels(layout.result, "n_jumps")
    return Layout(result), labels


def with_labels(holder: xr.Dataset, name: str) -> tuple[xr.Dataset, list[Hashable]]:
    """The same for any Dataset, whose variable `name` has a value for each series."""
    dims = holder[name].dims
    positions = {dim: np.arange(holder.sizes[dim]) for dim in dims if dim not in holder.coords}
    holder = holder.assign_coords(positions)
    labels = [label for label in holder[name].coords if _is_label(holder[name], label)]
    return holder, sorted(
        labels, key=lambda label: dims.index(label) if label in dims else len(dims)
    )


def _is_label(series: xr.DataArray, name: Hashable) -> bool:
    """A coordinate of the series, but neither a grid mapping nor the tuples of a MultiIndex."""
    stacked = name in series.dims and isinstance(series.indexes.get(name), pd.MultiIndex)
    return not stacked and name not in mappings_of(series)


def label_columns(counts: xr.DataArray, labels: list[Hashable], series: Any) -> dict[Any, Any]:
    places = np.unravel_index(series, counts.shape) if counts.dims else (series,)
    columns = {}
    for name in labels:
        label = xr.Variable(counts[name].dims, np.asarray(counts[name].values))
        columns[name] = label.set_dims(dict(counts.sizes) or ["<series>"]).values[places]
    return columns
