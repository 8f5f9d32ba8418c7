"""`bounds` and `dates_between`: reading only a part of the input."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ..conventions.axes import EAST, NORTH, axes_of
from .lazy import derived
from .request import Request

_PERIOD = re.compile(r"\d{4}(-\d\d){0,2}")


def subset(data: xr.Dataset, names: Sequence[Hashable], request: Request) -> xr.Dataset:
    """`names` are the variables of values. What is lazy stays so."""
    if request.bounds and names:
        data = _inside(data, data[names[0]], request.bounds)
    if not request.dates_between:
        return data
    if (sites := data.variables.get(request.x or request.dim)) is None:
        raise ValueError(f"dates_between needs sites, but {request.dim!r} has none. Give x.")
    kept = xr.Variable(sites.dims, between(sites.values, request.dates_between))
    if sites.ndim > 1:
        masked = {name: derived(_where, float, data.variables[name], kept) for name in names}
        data, kept = data.assign(masked), kept.any([dim for dim in kept.dims if dim != request.dim])
    return data.isel({request.dim: _as_index(kept.values)})


def _where(values: NDArray[Any], kept: NDArray[Any]) -> NDArray[Any]:
    return np.where(kept, values, np.nan)


def _as_index(kept: NDArray[Any]) -> Any:
    """A slice if that will do, since it keeps the pieces in which the input is stored."""
    places = np.flatnonzero(kept)
    return slice(places[0], places[-1] + 1) if np.ptp(places) + 1 == len(places) else places


def between(sites: NDArray[Any], ends: Sequence[Any]) -> NDArray[np.bool_]:
    """Both ends count, and a year, month or day in text counts whole. Some site must lie there."""
    kept = np.asarray(pd.notna(sites))
    for end, is_last in zip(ends, (False, True), strict=True):
        if end is None or not str(end).strip():
            continue
        try:
            own, limit = _comparable(sites, end, is_last)
        except (TypeError, ValueError):
            raise ValueError(
                f"dates_between has {end!r}, which is not of the kind of the sites, such as "
                f"{sites.flat[0]}. Write dates like 2020-01-31."
            ) from None
        kept &= own <= limit if is_last else own >= limit
    if not kept.any():
        known = sites[pd.notna(sites)]
        raise ValueError(
            f"dates_between={list(ends)} leaves nothing of the input, which runs from "
            f"{known.min()} to {known.max()}. Give a start and a later end within that."
        )
    return kept


def _comparable(sites: NDArray[Any], end: Any, is_last: bool) -> tuple[Any, Any]:
    if sites.dtype.kind in "fiu":
        return sites, float(end)
    if sites.dtype.kind == "m":
        return sites, pd.Timedelta(end).to_timedelta64()
    text = str(end).strip()
    if not (re.match(r"\d{4}", text)):
        raise ValueError(text)
    text = text if _PERIOD.fullmatch(text) else pd.Timestamp(text).isoformat()
    if sites.dtype.kind == "M":
        limit = np.datetime64(text)
        return sites.astype(limit.dtype), limit
    return np.vectorize(lambda site: site.isoformat()[: len(text)])(sites), text


def _inside(data: xr.Dataset, array: xr.DataArray, bounds: Sequence[float]) -> xr.Dataset:
    """The pixels or stations whose centres lie within; of a curved grid, the box around those."""
    axes = [dim for dim in axes_of(array) if dim in array.coords]
    if len(axes) < 2:
        lower = {
            str(name).lower(): name for name in array.coords if array[name].dtype.kind in "fiu"
        }
        axes = [
            next((lower[each] for each in names if each in lower), None) for names in (NORTH, EAST)
        ]
    if None in axes:
        raise ValueError(
            f"bounds needs coordinates that run north and east, but the input has only "
            f"{list(array.coords)}. Leave it out."
        )
    (west, south, east, north), (y, x) = bounds, (array[name].variable.compute() for name in axes)
    across = (x >= west) & (x <= east) if west <= east else (x >= west) | (x <= east)
    tests = [(y >= south) & (y <= north), across]
    tests = [tests[0] & tests[1]] if set(x.dims) & set(y.dims) else tests
    if not all(test.any() for test in tests):
        raise ValueError(
            f"bounds={list(bounds)} leaves nothing of the input, which has {float(x.min()):.10g},"
            f"{float(y.min()):.10g},{float(x.max()):.10g},{float(y.max()):.10g}. Give west, south, "
            "east and north in those coordinates."
        )
    cuts = {dim: test.any(set(test.dims) - {dim}).values for test in tests for dim in test.dims}
    return data.isel({dim: _as_index(kept) for dim, kept in cuts.items()})
