"""How a result is laid out as Zarr arrays."""

import json
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec

from ..conventions import CALENDAR_UNITS, TIME_UNITS
from ..labelled.layout import declared
from ..series.settings import check_choice

MULTIINDEX = "cssd_xr_multiindex"
"""The attribute that lists the levels of each stacked dimension."""

CODEC = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")

_ALWAYS = ("n_jumps", "status")
_NOT_A_TIME = np.iinfo(np.int64).min


def tailor(
    outline: xr.Dataset, source: xr.Dataset, var: Sequence[Hashable], keep: Sequence[str]
) -> xr.Dataset:
    """The accessor's lazy result as the store is to hold it."""
    dim = outline.attrs["cssd_xr_dim"]
    curves = [name for name in outline if dim in outline[name].dims]
    for wanted in keep:
        check_choice("keep", wanted, ["jumps", *map(str, outline)])
    kept = {*keep, *_ALWAYS, *(set(outline) - set(curves) if "jumps" in keep else ())}
    if all(source[name].dtype.kind == "f" and source[name].dtype.itemsize <= 4 for name in var):
        floats = [name for name in curves if outline[name].dtype.kind == "f"]
        outline = outline.assign({name: outline[name].variable.astype("f4") for name in floats})
    outline = outline.drop_vars([name for name in outline if keep and name not in kept])
    for name in list(outline.coords):
        original = source.variables.get(name, outline[name].variable)
        bounds = original.attrs.get("bounds", original.encoding.get("bounds"))
        if bounds in source.variables and set(outline[name].dims) <= set(source[bounds].dims):
            edges = source[bounds].variable
            outline.coords[bounds] = xr.Variable(edges.dims, edges.values, edges.attrs)
            outline[name].attrs["bounds"] = bounds
    return outline


def create_arrays(
    url: str, outline: xr.Dataset, by_blocks: Sequence[Hashable], shape: Mapping[Hashable, int]
) -> None:
    """Write the labels, and declare the arrays `by_blocks`, which read as missing until written."""
    labels = _storable_labels(outline.drop_vars(by_blocks), shape)
    with warnings.catch_warnings():
        # xarray warns when it opens a store without consolidated metadata, and Zarr when it writes
        # them or passes the job's folder.
        warnings.filterwarnings("ignore", "Consolidated metadata|Object at")
        labels.to_zarr(url, mode="a", zarr_format=3, consolidated=False)
        group = zarr.open_group(url, mode="r+", use_consolidated=False)
        for name in by_blocks:
            _declare(group, outline[name], shape)
        zarr.consolidate_metadata(url)


def _declare(group: zarr.Group, array: xr.DataArray, shape: Mapping[Hashable, int]) -> None:
    attributes = array.attrs | _time_attributes(array)
    if others := [str(name) for name in array.coords if name not in (*array.dims, array.name)]:
        attributes["coordinates"] = " ".join(others)
    group.create_array(
        str(array.name),
        shape=array.shape,
        dtype="int64" if array.dtype.kind in "MmO" else array.dtype,
        chunks=tuple(shape.get(dim, max(size, 1)) for dim, size in array.sizes.items()),
        compressors=CODEC,
        fill_value=_missing(array),
        dimension_names=[str(dim) for dim in array.dims],
        attributes=_storable_attributes(attributes),
    )


def encode(values: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
    """Values as their array holds them. Times are whole ticks, so every block is exact."""
    if values.dtype.kind != "O":
        return values.view(np.int64) if values.dtype.kind in "Mm" else values
    import cftime

    ticks = cftime.date2num(values, attributes["units"], attributes["calendar"])
    return np.asarray(ticks, np.int64)


def _missing(array: xr.DataArray) -> Any:
    if array.dtype.kind == "O":
        import cftime

        first = cftime.datetime(1, 1, 1, calendar=array.encoding["calendar"])
        return int(cftime.date2num(first, CALENDAR_UNITS))
    if array.dtype.kind in "Mm":
        return _NOT_A_TIME
    if array.dtype.kind == "f":
        return np.nan
    return variable.missing if (variable := declared(array.name)) else 0


def _time_attributes(array: xr.DataArray) -> dict[str, str]:
    if array.dtype.kind == "O":
        return {"units": CALENDAR_UNITS, "calendar": array.encoding["calendar"]}
    if array.dtype.kind not in "Mm":
        return {}
    units = TIME_UNITS[np.datetime_data(array.dtype)[0]]
    if array.dtype.kind == "m":
        return {"units": units, "dtype": str(array.dtype)}
    return {"units": f"{units} since 1970-01-01", "calendar": "proleptic_gregorian"}


def _storable_labels(outline: xr.Dataset, shape: Mapping[Hashable, int]) -> xr.Dataset:
    levels = {
        str(dim): list(index.names)
        for dim, index in outline.indexes.items()
        if isinstance(index, pd.MultiIndex) and dim in outline.dims
    }
    labels = xr.Dataset(
        coords={
            name: _storable(variable, shape)
            for name, variable in outline.variables.items()
            if name not in levels
        },
        attrs=outline.attrs | ({MULTIINDEX: json.dumps(levels)} if levels else {}),
    )
    for variable in labels.variables.values():
        if "bounds" in variable.attrs and variable.dtype.kind in "MO":
            # CF wants dates and their bounds in the same units.
            edges = labels.variables[variable.attrs["bounds"]]
            variable.encoding = edges.encoding = {"units": CALENDAR_UNITS} | variable.encoding
    return labels


def _storable(variable: xr.Variable, shape: Mapping[Hashable, int]) -> xr.Variable:
    if variable.ndim > 1 and variable.dtype.kind in "fiu":  # such as latitudes, which may be large
        values = variable.chunk({dim: max(shape.get(dim, 0), 1024) for dim in variable.dims}).data
    else:
        values = storable_values(variable)
    attributes = _storable_attributes(variable.attrs)
    # Given units, older xarray does not mark durations as such.
    encoding = {} if values.dtype.kind == "m" else variable.encoding
    return xr.Variable(variable.dims, values, attributes, encoding)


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


def _storable_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        return (
            value.tolist() if isinstance(value, np.ndarray | np.number | np.bool_) else str(value)
        )

    return json.loads(json.dumps(dict(attributes), default=plain))
