"""A few numbers per series, for a map: how many jumps it has, and the largest of them."""

import datetime
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .layout import JUMP
from .result import Layout


class Largest:
    """The largest jump of each series of a result in memory, among those that are kept."""

    def __init__(self, result: xr.Dataset, vector_dim: Hashable | None, kept: Any = True) -> None:
        self._dims = result["n_jumps"].dims
        sizes = self.slots(result["jump_size"])
        self._sizes = sizes if vector_dim is None else np.linalg.norm(sizes, axis=-1)
        used = np.arange(self._sizes.shape[-1]) < result["n_jumps"].values[..., None]
        self.kept = used & kept
        self._slot = np.where(self.kept, np.nan_to_num(np.abs(self._sizes)), -1).argmax(axis=-1)

    @property
    def size(self) -> NDArray[np.float64]:
        """With components, the Euclidean length."""
        return self.pick(self._sizes)

    def slots(self, array: xr.DataArray) -> NDArray[Any]:
        return _slots(array, self._dims)

    def pick(self, values: NDArray[Any], convert: Any = np.asarray) -> NDArray[np.float64]:
        """Its value among those of all slots, converted to a float. NaN stands for no jump."""
        found = self.kept.any(axis=-1)
        picked = np.full(found.shape, np.nan)
        picked[found] = convert(
            np.take_along_axis(values, self._slot[..., None], -1)[..., 0][found]
        )
        return picked


def largest_jumps(result: xr.Dataset, max_pvalue: float | None = None) -> xr.Dataset:
    """NaN stands for no jump, and in `n_jumps` for no fit. The result is read into memory."""
    layout = Layout(result)
    layout.require("maps", "n_jumps", "jump_location", "jump_size")
    dims, pvalue = result["n_jumps"].dims, layout.find("jump_pvalue")
    if pvalue is None and max_pvalue is not None:
        raise ValueError("max_pvalue needs jump_pvalue, which this result lacks. Fit again.")
    counts, locations = result["n_jumps"].values, _slots(result["jump_location"], dims)
    pvalues = np.full(locations.shape, np.nan) if pvalue is None else _slots(pvalue, dims)
    largest = Largest(result, layout.vector_dim, max_pvalue is None or pvalues <= max_pvalue)
    if max_pvalue is not None:
        counts = np.where(counts < 0, counts, largest.kept.sum(axis=-1))

    def band(values: NDArray[Any], what: str, units: str | None = None) -> xr.Variable:
        attributes = {"long_name": f"{what} of the largest jump"}
        return xr.Variable(dims, values, attributes | ({"units": units} if units else {}))

    counts = np.where(counts < 0, np.nan, counts)
    bands = {"n_jumps": xr.Variable(dims, counts, {"long_name": "number of jumps"})}
    if locations.dtype.kind in "MO":
        bands["jump_year"] = band(largest.pick(locations, decimal_years), "year")
    elif locations.dtype.kind == "m":
        days = locations / np.timedelta64(1, "D")
        bands["jump_location"] = band(largest.pick(days), "location", "d")
    else:
        units = result["jump_location"].attrs.get("units")
        bands["jump_location"] = band(largest.pick(locations), "location", units)
    size = "size" if layout.vector_dim is None else "length"
    bands["jump_size"] = band(largest.size, size, result["jump_size"].attrs.get("units"))
    bands["jump_pvalue"] = band(largest.pick(pvalues), "p-value")
    if (change := layout.find("jump_change")) is not None:
        first = change.isel({layout.vector_dim: 0} if layout.vector_dim else {})
        units = change.attrs.get("units")
        bands["jump_change"] = band(largest.pick(largest.slots(first)), "change", units)
    return xr.Dataset(bands)


def _slots(array: xr.DataArray, dims: Any) -> NDArray[Any]:
    return array.variable.compute().transpose(*dims, JUMP, ...).values


def decimal_years(dates: NDArray[Any]) -> NDArray[np.float64]:
    """The year, plus the share of it that has passed in the dates' own calendar."""
    if dates.dtype.kind == "M":
        years = dates.astype("M8[Y]")
        start, stop = (each.astype("M8[s]") for each in (years, years + np.timedelta64(1, "Y")))
        return 1970 + years.astype(float) + (dates.astype("M8[s]") - start) / (stop - start)
    codes, distinct = pd.factorize(dates)
    return np.array([_decimal_year(date) for date in distinct], float)[codes]


def _decimal_year(date: Any) -> float:
    start = date.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    stop = (start + datetime.timedelta(days=370)).replace(day=1)
    return date.year + (date - start) / (stop - start)
