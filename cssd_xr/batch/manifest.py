"""What a store was made from, so that a resume can tell whether it is the same job."""

import hashlib
import io
import os
import posixpath
from collections.abc import Mapping, Sequence
from typing import Any

import cloudpickle
import dask
import numpy as np
import xarray as xr
import zarr

from .._version import __version__
from ..labelled.accessors import DataArrayAccessor
from ..labelled.result import json_scalar
from ..readers.locations import Location
from .options import METHODS, as_list, section
from .schema import storable_values

Manifest = dict[str, Any]

_STAMPS = ("ETag", "etag", "md5Hash", "mtime", "LastModified", "last_modified", "created")
_PIECE_VALUES = 2**22
_MOST_LISTED = 100


def describe(
    method: str, options: Mapping[str, Any], files: Sequence[Location], data: xr.Dataset
) -> Manifest:
    """All that decides a job's results, as plain JSON. Spelling out a default changes nothing."""
    defaults = getattr(DataArrayAccessor, METHODS[method]).__kwdefaults__ | {"shared_jumps": False}
    settings = {"method": method} | section(defaults | options, "input", "table", "model")
    settings |= {name: as_list(options.get(name)) or None for name in ("var", "keep")}
    settings |= {"version": __version__}
    return {
        "settings": {name: _plain(value) for name, value in settings.items()},
        "source": [file.url for file in files],
        "input": stamps(files) if files else _digests(data),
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


def stamps(files: Sequence[Location]) -> dict[str, str]:
    """A digest of each input's sizes and modification times, by a name that survives a move."""
    paths = [f"/{file.path.lstrip('/')}" for file in files]
    folder = posixpath.commonpath(list(map(posixpath.dirname, paths)))
    return {
        posixpath.relpath(path, folder): _digest(
            np.array([f"{name} {_stamp(file, details)}" for name, details in file.files().items()])
        )
        for file, path in zip(files, paths, strict=True)
    }


def _stamp(file: Location, details: Mapping[str, Any]) -> str:
    if details.get("islink"):
        details = file.filesystem.info(os.path.realpath(details["name"]))
    return f"{details['size']} {next((details[key] for key in _STAMPS if key in details), '')}"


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


def stores_behind(data: xr.Dataset) -> list[Location]:
    """The Zarr arrays that lazy data read from. Pickling is what visits every part of a graph."""
    found = set()

    class Visitor(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> str | None:
            if isinstance(part, zarr.Array):
                found.add(_url_of(part))
            return "skipped" if isinstance(part, zarr.Array | np.ndarray) else None

    Visitor(io.BytesIO()).dump(data)
    return [Location.of(url) for url in found if url]


def _url_of(array: Any) -> str | None:
    if isinstance(array.store, zarr.storage.FsspecStore):
        return f"{array.store.fs.unstrip_protocol(array.store.path)}/{array.path}"
    return str(array.store_path) if isinstance(array.store, zarr.storage.LocalStore) else None
