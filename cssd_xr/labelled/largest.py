"""A few numbers per series, for a map: how many jumps it has, and the largest of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ..conventions.times import decimal_years
from ..kernels.compiler.arrays import Floats
from ..series.filters import Filters
from .filtering import kept_jumps
from .jumps import Jumps
from .regions import Region
from .result import Layout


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


def map_batches(layout: Layout, filters: Filters) -> Iterator[tuple[Region, xr.Dataset]]:
    """The bands of each region, without coordinates."""
    layout.require("maps", "n_jumps", "jump_location", "jump_size")
    names = "jump_size", "jump_pvalue", "jump_change"
    for region, jumps in kept_jumps(layout, filters, "maps", names):
        yield region, _bands(layout, jumps, filters)


def maps_of(layout: Layout, filters: Filters) -> xr.Dataset:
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


def _bands(layout: Layout, jumps: Jumps, filters: Filters) -> xr.Dataset:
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
