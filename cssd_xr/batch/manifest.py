"""What a store was made from, so that a resume can tell whether it is the same job."""

import hashlib
import posixpath
from collections.abc import Mapping, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from .._version import __version__
from ..labelled.accessors import DataArrayAccessor
from ..labelled.result import json_scalar
from ..labelled.storing import storable_values
from ..readers.kinds import ZARR_MARKS, is_zarr
from ..readers.locations import Entry, Location, is_litter
from .options import METHODS, as_list, section

Manifest = dict[str, Any]

_PIECE_VALUES = 2**22
_MOST_LISTED = 100
_LISTS = ("var", "keep", "nodata", "mask_values", "mask_bits")


def snapshot(source: Location) -> list[Entry]:
    """A file, or all the files of a store."""
    if source.is_web and is_zarr(source):  # It has no listing, so its metadata stand for it.
        marks = {mark: (source / mark).entry() for mark in ZARR_MARKS}
        return [entry._replace(name=mark) for mark, entry in marks.items() if entry]
    return [entry for entry in source.entries() if not is_litter(entry.name)]


def describe(
    method: str,
    options: Mapping[str, Any],
    files: Sequence[Location],
    snapshots: Mapping[Location, Sequence[Entry]],
    data: xr.Dataset,
) -> Manifest:
    """All that decides a job's results, as plain JSON. Spelling out a default changes nothing."""
    defaults = getattr(DataArrayAccessor, METHODS[method]).__kwdefaults__ | {"shared_jumps": False}
    settings = {"method": method} | section(defaults | options, "input", "table", "model")
    settings |= {name: as_list(options.get(name)) or None for name in _LISTS}
    settings |= {"version": __version__}
    return {
        "settings": {name: _plain(value) for name, value in settings.items()},
        "source": [file.url for file in files],
        "input": stamps(snapshots) if files else _digests(data),
    }


def differences(stored: Manifest, current: Manifest) -> list[str]:
    """In words, how `current` departs from the job that made the store."""
    old, new = stored["settings"], current["settings"]
    if old["version"] != new["version"]:  # Defaults change too, so the rest would mislead.
        return [
            f"cssd-xr {old['version']} began it, and the results of {new['version']} may differ"
        ]
    found = [
        f"{name} was {_show(old.get(name))} and is now {_show(new.get(name))}"
        for name in old | new
        if old.get(name) != new.get(name)
    ]
    old, new = stored["input"], current["input"]
    return found + [
        f"the input {name} "
        + ("is new" if name not in old else "is gone" if name not in new else "has changed")
        for name in old | new
        if old.get(name) != new.get(name)
    ]


def stamps(snapshots: Mapping[Location, Sequence[Entry]]) -> dict[str, str]:
    """The digest of each input, by a name that survives a move."""
    paths = [f"/{file.path.lstrip('/')}" for file in snapshots]
    start = len(posixpath.commonpath(list(map(posixpath.dirname, paths))).rstrip("/")) + 1
    return {
        path[start:]: _digest(np.array([f"{entry.name} {entry.stamp}" for entry in entries]))
        for path, entries in zip(paths, snapshots.values(), strict=True)
    }


def _digests(data: xr.Dataset) -> dict[str, str]:
    """A digest of every value, since an object does not tell what it was computed from."""
    return {str(name): _digest_variable(variable) for name, variable in data.variables.items()}


def _digest_variable(variable: xr.Variable) -> str:
    if variable.chunks is not None:
        pieces = variable.data.to_delayed().ravel()
        parts = list(dask.compute(*map(dask.delayed(_digest), pieces)))
    elif variable.size <= _PIECE_VALUES:
        parts = [_digest(storable_values(variable))]
    else:
        rows = max(_PIECE_VALUES * len(variable) // variable.size, 1)
        parts = [_digest(variable[at : at + rows].values) for at in range(0, len(variable), rows)]
    return _digest(np.array([*map(str, variable.dims), *parts]))


def _digest(values: Any) -> str:
    array = np.asarray(values)
    content = repr(array.tolist()).encode() if array.dtype.kind in "OT" else array.tobytes()
    return hashlib.sha256(f"{array.dtype}{array.shape}".encode() + content).hexdigest()[:16]


def _plain(value: Any) -> Any:
    if isinstance(value, xr.DataArray):
        return f"array {_digest(sorted(_digests(value.to_dataset(name='<values>')).values()))}"
    if isinstance(value, list | tuple | range) or np.ndim(value):
        items = [_plain(item) for item in value]
        return items if len(items) <= _MOST_LISTED else f"array {_digest(items)}"
    return json_scalar(value)


def _show(value: Any) -> str:
    return "not given" if value is None else repr(value)
