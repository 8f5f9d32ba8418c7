"""The table of all jumps in a result."""

import numbers
import warnings
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..conventions.labels import AUXILIARY
from ..conventions.mappings import mappings_of
from ..kernels.records import CHANGE_SITES
from .evaluation import CURVES, check_curves
from .inputs import read_x
from .layout import INTERVAL, JUMP
from .result import Layout

_VALUES = ("jump_size", "jump_slope", "jump_size_stderr")
_LATER = (*INTERVAL, "jump_pvalue", "jump_slope_stderr")
_LAST = "jump_change", "jump_kind"
"""These come after the labels of a table's series too, as programs may count columns."""


def jump_table(result: xr.Dataset, max_pvalue: float | None = None) -> pd.DataFrame:
    """One row per jump, in the order of the series."""
    table = pd.concat(_strong(result, max_pvalue))
    return table.sort_index(kind="stable").reset_index(drop=True)


def jump_tables(result: xr.Dataset, max_pvalue: float | None = None) -> Iterator[pd.DataFrame]:
    """`jump_table` in pieces, reading a few chunks at a time. There is always at least one."""
    for table in _strong(result, max_pvalue):
        yield table.reset_index(drop=True)


def _strong(result: xr.Dataset, max_pvalue: float | None) -> Iterator[pd.DataFrame]:
    if max_pvalue is None:
        yield from _blocks(result)
        return
    if not (isinstance(max_pvalue, numbers.Real) and 0 <= float(max_pvalue) <= 1):
        raise ValueError(f"max_pvalue={max_pvalue!r} must be a chance from 0 to 1, such as 0.01.")
    if (chances := Layout(result).find("jump_pvalue")) is None:
        raise ValueError("max_pvalue needs jump_pvalue, which this result lacks. Fit again.")
    unknown = 0
    for table in _blocks(result):
        unknown += table[chances.name].isna().sum()
        yield table[table[chances.name] <= max_pvalue]
    if unknown:
        warnings.warn(
            f"{unknown} jumps have no p-value and are left out. If their series have more jumps "
            "than slots, fit again with a higher jump_slots.",
            stacklevel=5,
        )


def _blocks(result: xr.Dataset) -> Iterator[pd.DataFrame]:
    """Tables whose index numbers the series."""
    layout = Layout(result)
    layout.require("jump_table", "n_jumps", "jump_location")
    if not result["jump_location"].sizes.get(JUMP):
        raise ValueError(f"jump_table needs every slot. Do not select along {JUMP!r} first.")
    dims, shape = result["n_jumps"].dims, result["n_jumps"].shape
    positions = {dim: np.arange(result.sizes[dim]) for dim in dims if dim not in result.coords}
    result = layout.result.assign_coords(positions)
    for region in layout.regions():
        table = _table(Layout(result.isel(region)))
        if dims and len(table):
            sizes = [region[dim].stop - region[dim].start for dim in dims]
            local = np.unravel_index(table.index, sizes)
            places = [place + region[dim].start for place, dim in zip(local, dims, strict=True)]
            table.index = pd.Index(np.ravel_multi_index(places, shape))
        yield table


def _table(layout: Layout) -> pd.DataFrame:
    result = layout.result
    dims, shape = result["n_jumps"].dims, result["n_jumps"].shape
    names = [name for name in ("jump_location", "jump_index", *_VALUES) if name in result]
    names += [str(array.name) for array in map(layout.find, _LATER) if array is not None]
    last = [str(array.name) for array in map(layout.find, _LAST) if array is not None]
    names += last
    labels = [name for name in result["n_jumps"].coords if _is_label(result, name)]
    labels.sort(key=lambda name: dims.index(name) if name in dims else len(dims))
    kept = ("n_jumps", *names, *labels)
    variables = {name: result[name].variable.to_base_variable() for name in kept}
    loaded = xr.Dataset(coords=xr.Coordinates(variables, indexes={})).compute()

    counts = np.nan_to_num(loaded["n_jumps"].values).ravel().clip(0).astype(np.int64)
    slots = loaded.sizes[JUMP]
    series = np.repeat(np.arange(len(counts)), counts)
    number = np.arange(len(series)) - np.searchsorted(series, series)
    columns: dict[Hashable, Any] = {}
    for name in labels:
        label = xr.Variable(loaded[name].dims, np.asarray(loaded[name].values))
        columns[name] = label.set_dims(dict(zip(dims, shape, strict=True))).values.ravel()[series]
    columns[JUMP] = number

    stored = {}
    for name in names:
        values = loaded[name].transpose(*dims, JUMP, ...).values
        stored[name] = values.reshape(len(counts), *values.shape[len(dims) :])
    found = {name: values[series, number.clip(max=slots - 1)] for name, values in stored.items()}
    # A series lacks some of its jumps if it has too few slots, or if slots were selected away.
    used = pd.notna(stored["jump_location"]) & (stored.get("jump_index", 0) >= 0)
    lacking = counts > np.logical_and.accumulate(used, axis=1).sum(axis=1)
    if (crowded := np.flatnonzero(lacking)).size:
        check_curves(layout, "With more jumps than slots, jump_table")
        for name, values in _from_curves(layout, crowded, stored).items():
            if name in found:
                found[name][lacking[series]] = values

    columns |= _columns(layout, {name: found[name] for name in names if name not in last})
    for name in labels:
        if AUXILIARY in result[name].attrs:
            columns[name] = columns.pop(name)
    columns |= _columns(layout, {name: found[name] for name in last})
    return pd.DataFrame(columns, index=series)


def _columns(layout: Layout, found: dict[str, Any]) -> dict[Hashable, Any]:
    """A variable with components takes a column for each."""
    columns: dict[Hashable, Any] = {}
    for name, values in found.items():
        if values.ndim == 1:
            columns[name] = values
        else:
            components = layout.result[layout.vector_dim].values
            columns |= {f"{name}_{label}": values[:, j] for j, label in enumerate(components)}
    return columns


def _is_label(result: xr.Dataset, name: Hashable) -> bool:
    """A coordinate of the series, but neither a grid mapping nor the tuples of a MultiIndex."""
    stacked = name in result.dims and isinstance(result.indexes.get(name), pd.MultiIndex)
    return not stacked and name not in mappings_of(result["n_jumps"])


def _in_stored_chunks(variable: xr.Variable) -> xr.Variable:
    """Dask picks scattered series out of a store in less memory than xarray does by itself."""
    stored = variable.encoding.get("preferred_chunks", {})
    chunks = {dim: stored[dim] for dim in variable.dims if isinstance(stored.get(dim), int)}
    return variable.chunk(chunks) if chunks and variable.chunks is None else variable


def _from_curves(layout: Layout, crowded: Any, stored: dict[str, Any]) -> dict[str, Any]:
    """All jumps of the crowded series. Those without a slot have no errors or p-value."""
    result, counts = layout.result, layout.result["n_jumps"]
    axis, x, origin = read_x(result, layout.dim, layout.x_name)
    places = np.unravel_index(crowded, counts.shape) if counts.dims else ()
    chosen = {dim: xr.Variable("<series>", at) for dim, at in zip(counts.dims, places, strict=True)}
    arrays = {name: _in_stored_chunks(result[name].variable) for name in CURVES}
    arrays |= {"x": x.variable, "origin": origin.variable}
    picked = xr.Dataset(arrays).isel(chosen).compute()

    def rows(name: str) -> Any:
        variable = picked[name].variable
        core = {dim: picked.sizes[dim] for dim in layout.value_dims if dim in variable.dims}
        return variable.set_dims({"<series>": len(crowded)} | core).values

    sites, valid = rows("x"), rows("valid").astype(bool)
    order = np.argsort(sites, axis=1, kind="stable")
    row, rank = np.nonzero(np.take_along_axis(valid, order, axis=1))
    index = order[row, rank]
    segment = rows("segment")[row, index]
    fitted, slope = rows("fitted").astype(float), rows("slope").astype(float)
    changes = _changes(
        row, segment, sites[row, index] * axis.unit, fitted[row, index], slope[row, index]
    )
    last = np.flatnonzero((np.diff(segment) != 0) & (np.diff(row) == 0))
    row, before, after = row[last], index[last], index[last + 1]

    gap = (sites[row, after] - sites[row, before]) * axis.unit
    lever = gap.reshape(-1, *[1] * (fitted.ndim - 2)) / 2
    left, right = slope[row, before], slope[row, after]
    middle = 0.5 * (sites[row, before] + sites[row, after])
    found = {
        "jump_location": axis.restore(middle[:, None], rows("origin")[row])[:, 0],
        "jump_index": after,
        "jump_size": fitted[row, after] - fitted[row, before] - lever * (left + right),
        "jump_slope": right - left,
    }
    if (change := layout.find("jump_change")) is not None:
        found[str(change.name)] = changes
    indices = stored.get("jump_index", np.empty((counts.size, 0)))
    jump, slot = np.nonzero(indices[crowded[row]] == after[:, None])
    for name in stored.keys() - found.keys():
        values = stored[name]
        missing = "NaT" if values.dtype.kind in "Mm" else None if values.dtype == object else np.nan
        found[name] = np.full(
            (len(row), *values.shape[2:]), 0 if values.dtype.kind == "i" else missing, values.dtype
        )
        found[name][jump] = values[crowded[row[jump]], slot]
    return found


def _changes(row: Any, segment: Any, x: Any, fitted: Any, slope: Any) -> Any:
    """`jump_change`, from the valid samples of some series, in order of row and x."""
    distinct = np.append(True, (np.diff(row) != 0) | (np.diff(x) != 0))
    row, segment, x, fitted, slope = (each[distinct] for each in (row, segment, x, fitted, slope))
    edges = np.flatnonzero(np.append(True, (np.diff(row) != 0) | (np.diff(segment) != 0)))
    is_jump = row[edges[1:]] == row[edges[:-1]]
    edges = np.append(edges, len(row))
    start, after, stop = (at[is_jump] for at in (edges[:-2], edges[1:-1], edges[2:]))
    near = after[:, None] + np.arange(-CHANGE_SITES, CHANGE_SITES)
    left = (near >= start[:, None]) & (near < after[:, None])
    right = (near >= after[:, None]) & (near < stop[:, None])
    weights = right / right.sum(axis=1, keepdims=True) - left / left.sum(axis=1, keepdims=True)
    near = near.clip(start[:, None], stop[:, None] - 1)
    slopes = slope[after - 1], slope[after]
    drift = np.minimum(*slopes).clip(min=0) + np.maximum(*slopes).clip(max=0)
    distance = (weights * (x[near] - x[after, None])).sum(axis=1)
    return np.einsum("jn,jn...->j...", weights, fitted[near]) - (drift.T * distance).T
