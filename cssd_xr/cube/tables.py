"""A result as tables of its series, jumps and segments, and as maps, a few chunks at a time."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..conventions.coordinates import decimal_years, mappings_of
from ..conventions.variables import AUXILIARY
from ..core.curves import Curves
from ..core.filters import Filters
from ..core.result import JUMP_COLUMNS, as_columns, word_columns
from ..core.segments import describe_segments, rate_of
from ..kernels.compiler.arrays import Floats
from ..options.values import warn
from .curves import as_curves, check_curves, curve_operands, read_rows
from .jumps import kept_jumps
from .layout import JUMP, OF_COVARIATES, STATUS_MEANINGS, SUFFIXED, name_beside
from .passes import Operand
from .result import BATCH_SERIES, Jumps, Region, ResultLayout, places_in, regions_of

_LAST = "jump_change", "jump_kind"
"""These come after the labels of a table's series too, as programs may count columns."""

_OF_SERIES = "status", "n_valid", "n_jumps", "noise", "bandwidth", "penalty"

_BATCH_VALUES = 2**20


def joined(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """One table, in the order of the series, which the index of each piece numbers."""
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)


def jump_tables(result: xr.Dataset, filters: Filters) -> Iterator[pd.DataFrame]:
    """There is always at least one."""
    layout, labels = _labelled(result, "jump_table")
    counts, taken = layout.result["n_jumps"], {*layout.result.coords, *layout.result.dims}
    names = *JUMP_COLUMNS, "jump_duration"
    for region, jumps in kept_jumps(layout, filters, "jump_table", names, labels, True):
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
        hints = _per_series(layout.part(region), ["hints"]).get("hints")
        hints = None if hints is None else hints[jumps.series]
        _append(table, word_columns(jumps.values.get("jump_kind"), hints))
        table |= columns(["jump_duration"])
        yield pd.DataFrame(table, index=places_in(counts, region, jumps.series))


def segment_tables(result: xr.Dataset) -> Iterator[pd.DataFrame]:
    """There is always at least one."""
    layout, labels = _labelled(result, "segment_table")
    check_curves(layout, "segment_table")
    more = ["residual", "outlier", *["season"] * (layout.settings.get("period") is not None)]
    for name, lost in ("residual", "rmse and slope_stderr"), ("season", "amplitude and peak"):
        if name in more and layout.find(name) is None:
            warn(
                f"{lost} need the variable {name}, which this result lacks. "
                "To get them, fit again and keep it.",
            )
    counts, n_samples = layout.result["n_jumps"], layout.result.sizes[layout.dim]
    step = _BATCH_VALUES // max(n_samples, 1) + 1
    for region in regions_of(counts, max(BATCH_SERIES // step, 1)):
        part = layout.part(region)
        axis, operands = curve_operands(part, more)
        operands |= _covariate_operands(part)
        rows, own = read_rows(operands, part.result["n_jumps"]), part.result["n_jumps"]
        for start in range(0, max(own.size, 1), step):
            some = {k: v if len(v) == 1 else v[start : start + step] for k, v in rows.items()}
            origin, fitted = some.pop("origin"), [some.pop(k, None) for k in OF_COVARIATES]
            curves = _with_rate(layout, as_curves(axis, **some), *fitted)
            series, columns = describe_segments(curves, axis, origin)
            table = label_columns(own, labels, series + start)
            _append(table, as_columns(columns, layout.components()))
            yield pd.DataFrame(table, index=places_in(counts, region, series + start))


def _covariate_operands(layout: ResultLayout) -> dict[str, Operand]:
    coefficient, error, effect = map(layout.find, OF_COVARIATES)
    if coefficient is None:
        return {}
    dims = [*layout.covariate_dims(), *layout.value_dims[1:]]
    effect = effect if len(layout.settings["covariates"]) == 1 else None
    operands = Operand(coefficient, dims), Operand(error, dims), Operand(effect, layout.value_dims)
    return dict(zip(OF_COVARIATES, operands, strict=True))


def _with_rate(
    layout: ResultLayout, curves: Curves, coefficient: Any, error: Any, effect: Any
) -> Curves:
    """A result keeps no covariates. The sites go by their name, and a single one by its effect."""
    if coefficient is None or not curves.valid.size:
        return curves
    n_series, _, n_components = shape = curves.fitted.shape
    error = np.nan * coefficient if error is None else error
    both = np.stack([coefficient, error], 1).reshape(len(coefficient), 2, -1, n_components)
    both = np.broadcast_to(both, (n_series, *both.shape[1:]))
    is_time = np.isin(layout.covariate_labels(), [layout.x_name or layout.dim])
    signals = curves.sites[..., None] * is_time
    if effect is not None and not is_time.any():
        with np.errstate(divide="ignore", invalid="ignore"):
            signals = effect.reshape(-1, *shape[1:])[..., :1] / both[:, :1, 0, :1]
    return curves._replace(rate=rate_of(curves, signals, both))


def series_tables(result: xr.Dataset) -> Iterator[pd.DataFrame]:
    """There is always at least one."""
    layout, labels = _labelled(result, "series_table")
    counts, components = layout.result["n_jumps"], layout.components()
    for region in layout.regions():
        part = layout.part(region)
        series = np.arange(part.result["n_jumps"].size)
        columns = _per_series(part, _OF_SERIES)
        if "status" in columns:
            codes = np.nan_to_num(columns["status"]).astype(int)
            columns["status"] = np.array(STATUS_MEANINGS, object)[codes]
        found = _per_series(part, OF_COVARIATES[:2])
        for k, label in enumerate(layout.covariate_labels() if found else ()):
            for name, values in found.items():
                columns[f"{name}_{label}"] = values[:, k] if layout.covariate_dims() else values
        hints = _per_series(part, ["hints"]).get("hints")
        table = label_columns(part.result["n_jumps"], labels, series)
        _append(table, as_columns(columns, components) | word_columns(None, hints))
        yield pd.DataFrame(table, index=places_in(counts, region, series))


def sample_tables(data: xr.Dataset, dim: Hashable, sites: Hashable) -> Iterator[pd.DataFrame]:
    """A long table of the samples that have a value. There is always at least one piece."""
    data, first = data.compute(), str(next(iter(data)))
    sizes = dict(data[first].transpose(..., dim).sizes)
    data, labels = with_labels(data, first)
    names = [name for name in labels if name in sizes and name != dim] + [sites]
    for start in range(0, max(data[first].size, 1), _BATCH_VALUES):
        samples = np.arange(start, min(start + _BATCH_VALUES, data[first].size))
        at = np.unravel_index(samples, [*sizes.values()])
        columns = {name: data[name].variable.set_dims(sizes).values[at] for name in (*names, *data)}
        yield pd.DataFrame(columns).dropna(how="all", subset=list(data))


def _per_series(layout: ResultLayout, names: Iterable[str]) -> dict[str, Any]:
    """Those that the result has, with a row for each series, then any covariates and components."""
    sizes, found = dict(layout.result["n_jumps"].sizes), {}
    inner = *layout.covariate_dims(), layout.vector_dim
    for name in names:
        if (array := layout.find(name)) is not None:
            own = {dim: array.sizes[dim] for dim in inner if dim in array.dims}
            values = array.variable.set_dims(sizes | own).values
            found[name] = values.reshape(math.prod(sizes.values()), *own.values())
    return found


def _append(table: dict[Any, Any], columns: Mapping[Any, Any]) -> None:
    """A column gives way to a label of the same name."""
    for title, column in columns.items():
        table[name_beside(str(title), table)] = column


def _labelled(result: xr.Dataset, purpose: str) -> tuple[ResultLayout, list[Hashable]]:
    """The result with a label along each dimension of its series, and all their labels."""
    layout = ResultLayout(result)
    layout.require(purpose, "n_jumps")
    result, labels = with_labels(layout.result, "n_jumps")
    return ResultLayout(result), labels


def with_labels(holder: xr.Dataset, name: str) -> tuple[xr.Dataset, list[Hashable]]:
    """The same for any Dataset, whose variable `name` has a value for each series."""
    dims = holder[name].dims
    positions = {dim: np.arange(holder.sizes[dim]) for dim in dims if dim not in holder.coords}
    holder = holder.assign_coords(positions)
    labels = [label for label in holder[name].coords if _is_label(holder[name], label)]
    labels.sort(key=lambda label: dims.index(label) if label in dims else len(dims))
    return holder, labels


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


# A few numbers per series, for a map: how many jumps it has, and the largest of them.


class Largest:
    """The largest jump of each series, by `jump_size`. With components, by its length."""

    def __init__(self, jumps: Jumps) -> None:
        self._jumps, sizes = jumps, jumps.values["jump_size"]
        self._sizes = sizes if sizes.ndim == 1 else np.linalg.norm(sizes, axis=-1)
        order = np.lexsort((-np.nan_to_num(abs(self._sizes)), jumps.series))
        self._chosen = order[np.diff(jumps.series[order], prepend=-1) > 0]

    def pick(self, name: str, convert: Any = np.asarray) -> Floats:
        """Its value as a float, or that of the first component. NaN stands for no jump."""
        values = self._sizes if name == "jump_size" else self._jumps.values.get(name)
        picked = np.full(self._jumps.counts.size, np.nan)
        if values is not None:
            values = values[self._chosen] if values.ndim == 1 else values[self._chosen, 0]
            picked[self._jumps.series[self._chosen]] = convert(values)
        return picked.reshape(self._jumps.counts.shape)


def count_jumps(jumps: Jumps, filters: Filters) -> Floats:
    """Of each series. NaN stands for no fit."""
    counts = kept = jumps.counts.values
    if filters != Filters():
        kept = np.bincount(jumps.series, minlength=counts.size).reshape(counts.shape)
    return np.where(counts >= 0, kept, np.nan)


def map_batches(layout: ResultLayout, filters: Filters) -> Iterator[tuple[Region, xr.Dataset]]:
    """The bands of each region, without coordinates."""
    layout.require("maps", "n_jumps", "jump_location", "jump_size")
    names = "jump_size", "jump_pvalue", "jump_change"
    for region, jumps in kept_jumps(layout, filters, "maps", names):
        yield region, _bands(layout, jumps, filters)


def maps_of(layout: ResultLayout, filters: Filters) -> xr.Dataset:
    """All the bands, in memory."""
    maps: dict[Any, xr.Variable] = {}
    for region, bands in map_batches(layout, filters):
        counts = layout.result["n_jumps"]
        placed = {key: counts.attrs[key] for key in counts.attrs.keys() & {"grid_mapping"}}
        for name, band in bands.items():
            if name not in maps:
                maps[name] = xr.Variable(counts.dims, np.empty(counts.shape), band.attrs | placed)
            maps[name][region] = band.variable
    return xr.Dataset(maps, counts.coords)


def _bands(layout: ResultLayout, jumps: Jumps, filters: Filters) -> xr.Dataset:
    result, dims, largest = layout.result, jumps.counts.dims, Largest(jumps)

    def band(name: str, what: str, units: str | None, convert: Any = np.asarray) -> xr.Variable:
        attributes = {"long_name": f"{what} of the largest jump"}
        attributes |= {"units": units} if units else {}
        return xr.Variable(dims, largest.pick(name, convert), attributes)

    counts = count_jumps(jumps, filters)
    bands = {"n_jumps": xr.Variable(dims, counts, {"long_name": "number of jumps"})}
    location, units = result["jump_location"], result["jump_size"].attrs.get("units")
    if location.dtype.kind in "MO":
        bands["jump_year"] = band("jump_location", "year", None, decimal_years)
    elif location.dtype.kind == "m":
        day = np.timedelta64(1, "D")
        bands["jump_location"] = band("jump_location", "location", "d", lambda at: at / day)
    else:
        bands["jump_location"] = band("jump_location", "location", location.attrs.get("units"))
    bands["jump_size"] = band("jump_size", "size" if layout.vector_dim is None else "length", units)
    bands["jump_pvalue"] = band("jump_pvalue", "p-value", None)
    if "jump_change" in jumps.values:
        bands["jump_change"] = band("jump_change", "change", units)
    return xr.Dataset(bands)
