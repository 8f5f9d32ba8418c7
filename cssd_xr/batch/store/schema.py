"""How a result is laid out as Zarr arrays."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numcodecs import Blosc
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, BytesCodec

from ...conventions.labels import bounds_of
from ...conventions.times import CALENDAR_UNITS, TIME_UNITS
from ...labelled.layout import declared
from ...labelled.storing import has_spaces, storable, storable_attributes
from ...series.settings import check_choice

CODEC = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")
_COMPRESSOR = Blosc("lz4", clevel=5, shuffle=Blosc.SHUFFLE)

_ALWAYS = ("n_jumps", "status")
_NOT_A_TIME = np.iinfo(np.int64).min


def as_stored(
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
        bounds = bounds_of(source.variables.get(name, outline[name].variable))
        if bounds in source.variables and set(outline[name].dims) <= set(source[bounds].dims):
            edges = source[bounds].variable
            outline.coords[bounds] = xr.Variable(edges.dims, edges.values, edges.attrs)
            outline[name].attrs["bounds"] = bounds
    return outline


def create_arrays(
    store: Any, outline: xr.Dataset, by_blocks: Sequence[Hashable], shape: Mapping[Hashable, int]
) -> None:
    """Write the labels, and declare the arrays `by_blocks`, which read as missing until written."""
    labels = _storable_labels(outline.drop_vars(by_blocks), shape)
    with warnings.catch_warnings():
        # xarray warns when it opens a store without consolidated metadata, and Zarr when it writes
        # them or passes the job's folder.
        warnings.filterwarnings("ignore", "Consolidated metadata|Object at")
        labels.to_zarr(store, mode="a", zarr_format=3, consolidated=False)
        group = zarr.open_group(store, mode="r+", use_consolidated=False)
        for name in by_blocks:
            _declare(group, outline[name], shape)
        zarr.consolidate_metadata(store)


def try_arrays(outline: xr.Dataset) -> None:
    """Raise if Zarr cannot hold the names, types or attributes."""
    corner = outline.isel(dict.fromkeys(outline.dims, slice(1)))
    create_arrays(zarr.storage.MemoryStore(), corner, list(corner), {})


def _declare(group: zarr.Group, array: xr.DataArray, shape: Mapping[Hashable, int]) -> None:
    attributes = array.attrs | _time_attributes(array)
    names = (str(name) for name in array.coords if name not in (*array.dims, array.name))
    if others := [name for name in names if not has_spaces(name)]:
        attributes["coordinates"] = " ".join(others)
    group.create_array(
        str(array.name),
        shape=array.shape,
        dtype="int64" if array.dtype.kind in "MmO" else array.dtype,
        chunks=tuple(shape.get(dim, max(size, 1)) for dim, size in array.sizes.items()),
        serializer=BytesCodec(endian="little"),
        compressors=CODEC,
        chunk_key_encoding={"name": "default", "separator": "/"},
        fill_value=_missing(array),
        dimension_names=[str(dim) for dim in array.dims],
        attributes=storable_attributes(attributes),
    )


def chunk_of(parts: Sequence[tuple[Sequence[int], NDArray[Any]]], array: Any) -> bytes:
    """The file of a chunk, from some values and the places in it at which they begin.

    Zarr would write the same, but through one event loop for all threads, which holds them up.
    """
    kind = array.dtype.newbyteorder("<")
    if parts[0][1].shape == array.chunks:
        chunk = _encode(parts[0][1], array.attrs).astype(kind, "C", copy=False)
    else:
        chunk = np.full(array.chunks, array.fill_value, kind)
        for corner, values in parts:
            window = (slice(at, at + n) for at, n in zip(corner, values.shape, strict=True))
            chunk[*window] = _encode(values, array.attrs)
    return _COMPRESSOR.encode(chunk.reshape(-1))


def _encode(values: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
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
    large = {  # such as latitudes
        name: variable.chunk({dim: max(shape.get(dim, 0), 1024) for dim in variable.dims})
        for name, variable in outline.variables.items()
        if variable.ndim > 1 and variable.dtype.kind in "fiu"
    }
    labels = storable(outline.assign_coords(large))
    for variable in labels.variables.values():
        if "bounds" in variable.attrs and variable.dtype.kind in "MO":
            # CF wants dates and their bounds in the same units.
            edges = labels.variables[variable.attrs["bounds"]]
            variable.encoding = edges.encoding = {"units": CALENDAR_UNITS} | variable.encoding
    return labels
