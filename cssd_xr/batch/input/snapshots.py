"""The state of a job's input: listings of its files, or digests of its values."""

import hashlib
import posixpath
from collections.abc import Mapping, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from ...labelled.storing import storable_values
from ...readers.kinds import ZARR_MARKS, is_zarr
from ...readers.locations import Entry, Location, is_os_file

_PIECE_VALUES = 2**22


def snapshot(source: Location) -> list[Entry]:
    """A file, or all the files of a store."""
    if source.is_web and is_zarr(source):  # It has no listing, so its metadata stand for it.
        marks = {mark: (source / mark).entry() for mark in ZARR_MARKS}
        return [entry._replace(name=mark) for mark, entry in marks.items() if entry]
    return [entry for entry in source.entries() if not is_os_file(entry.name)]


def stamps(snapshots: Mapping[Location, Sequence[Entry]]) -> dict[str, str]:
    """The digest of each input, by a name that survives a move."""
    paths = [f"/{file.path.lstrip('/')}" for file in snapshots]
    start = len(posixpath.commonpath(list(map(posixpath.dirname, paths))).rstrip("/")) + 1
    return {
        path[start:]: digest(np.array([f"{entry.name} {entry.stamp}" for entry in entries]))
        for path, entries in zip(paths, snapshots.values(), strict=True)
    }


def digests(data: xr.Dataset) -> dict[str, str]:
    """A digest of every value, since an object does not tell what it was computed from."""
    return {str(name): _digest_variable(variable) for name, variable in data.variables.items()}


def _digest_variable(variable: xr.Variable) -> str:
    if variable.chunks is not None:
        pieces = variable.data.to_delayed().ravel()
        parts = list(dask.compute(*map(dask.delayed(digest), pieces)))
    elif variable.size <= _PIECE_VALUES:
        parts = [digest(storable_values(variable))]
    else:
        rows = max(_PIECE_VALUES * len(variable) // variable.size, 1)
        parts = [digest(variable[at : at + rows].values) for at in range(0, len(variable), rows)]
    return digest(np.array([*map(str, variable.dims), *parts]))


def digest(values: Any) -> str:
    array = np.asarray(values)
    content = repr(array.tolist()).encode() if array.dtype.kind in "OT" else array.tobytes()
    return hashlib.sha256(f"{array.dtype}{array.shape}".encode() + content).hexdigest()[:16]
