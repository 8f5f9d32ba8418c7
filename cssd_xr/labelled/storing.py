"""A result in the types that Zarr and netCDF have, and back."""

import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

MULTIINDEX = "cssd_xr_multiindex"
"""The attribute that lists the levels of each stacked dimension."""
SPACED = "cssd_xr_coordinates"
"""The attribute that lists the coordinates whose names hold spaces, which CF's own list cannot."""


def has_spaces(name: Hashable) -> bool:
    return len(str(name).split()) > 1


def spaced_coords(result: xr.Dataset) -> list[str]:
    return [str(name) for name in result.coords if has_spaces(name) and name not in result.dims]


def storable(result: xr.Dataset) -> xr.Dataset:
    levels = {
        str(dim): list(index.names)
        for dim, index in result.indexes.items()
        if isinstance(index, pd.MultiIndex) and dim in result.dims
    }
    coords = {
        name: _storable(result.variables[name]) for name in result.coords if name not in levels
    }
    notes = {MULTIINDEX: levels, SPACED: (spaced := spaced_coords(result))}
    attributes = result.attrs | {name: json.dumps(note) for name, note in notes.items() if note}
    variables = {name: result.variables[name] for name in result}
    return xr.Dataset(variables, coords, attributes).reset_coords(spaced)


def restored(result: xr.Dataset) -> xr.Dataset:
    """With any MultiIndex put together again, and with all its coordinates."""
    return with_spaced_coords(result).set_index(json.loads(result.attrs.get(MULTIINDEX, "{}")))


def with_spaced_coords(result: xr.Dataset) -> xr.Dataset:
    names = [
        name for name in json.loads(result.attrs.get(SPACED, "[]")) if name in result.data_vars
    ]
    return result.set_coords(names) if names else result


def _storable(variable: xr.Variable) -> xr.Variable:
    is_lazy = variable.chunks is not None and variable.dtype.kind in "fiuMm"
    values = variable.data if is_lazy else storable_values(variable)
    # Given units, older xarray does not mark durations as such.
    encoding = {} if values.dtype.kind == "m" else variable.encoding
    return xr.Variable(variable.dims, values, storable_attributes(variable.attrs), encoding)


def storable_values(variable: xr.Variable) -> NDArray[Any]:
    """Numbers, times without a zone, or text of any length: the types that Zarr specifies."""
    if isinstance(variable.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(variable.to_index()).to_timestamp().to_numpy()
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(variable.to_index()).tz_convert(None).to_numpy()
    values = variable.values
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind not in "OUT" or (values.size and hasattr(values.flat[0], "calendar")):
        return values
    return np.vectorize(str, otypes=[object])(values)


def storable_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        return (
            value.tolist() if isinstance(value, np.ndarray | np.number | np.bool_) else str(value)
        )

    return json.loads(json.dumps(dict(attributes), default=plain))
