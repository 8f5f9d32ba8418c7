"""What a store was made from, so that a resume can tell whether it is the same job."""

import hashlib
import posixpath
from collections.abc import Mapping, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from .._version import __version__
from ..cube.inputs import means_every
from ..cube.result import json_scalar, storable_values
from ..io.locations import Entry, Location, without_queries
from ..options.table import OF_ACCESSOR, as_list, defaults_of, section
from ..readers.stac import Catalogue

Manifest = dict[str, Any]

_MOST_LISTED, _MOST_DIFFERENCES = 100, 5
_LISTS = ("var", "keep", "nodata", "mask_values", "mask_bits", "date_columns")


def describe(
    method: str,
    options: Mapping[str, Any],
    files: Sequence[Location],
    snapshots: Mapping[Location, Sequence[Entry]],
    data: xr.Dataset,
) -> Manifest:
    """All that decides a job's results, as plain JSON."""
    return {
        "settings": settings_of(method, options, data),
        "source": list(map(str, files)),
        "input": identity(files, snapshots) or digests(data),
    }


def identity(
    files: Sequence[Location], snapshots: Mapping[Location, Sequence[Entry]]
) -> dict[str, str]:
    """Of the source's `files`, and of any others among the `snapshots`. Empty for an object."""
    if not isinstance(files, Catalogue):
        return stamps(snapshots) if files else {}
    others = {file: entries for file, entries in snapshots.items() if file not in files}
    return files.stamps | (stamps(others) if others else {})


def settings_of(method: str, options: Mapping[str, Any], data: xr.Dataset) -> dict[str, Any]:
    """Spelling out a default changes nothing, and nor does another word for the same pool."""
    defaults = defaults_of(method) | {"shared_jumps": False}
    settings = {"method": method} | section({**defaults, **options}, "input", "table", *OF_ACCESSOR)
    settings |= {name: as_list(options.get(name)) or None for name in _LISTS}
    if means_every(as_list(pool := options.get("pool")), data.dims):
        settings["pool"] = True
    elif pool is False:
        settings["pool"] = None
    if method == "fit" and options.get("pool") and "model" not in options:
        settings["model"] = "auto"
    return {name: _plain(value) for name, value in settings.items()} | {"version": __version__}


def differences(stored: Manifest, current: Manifest) -> list[str]:
    """In words, how `current` departs from the job that made the store."""
    old, new = stored["settings"], current["settings"]
    if old["version"] != new["version"]:  # Defaults change too, so the rest would mislead.
        return [
            f"cssd-xr {old['version']} began it, and the results of {new['version']} may differ"
        ]
    found = changed_settings(old, new)
    old, new = stored["input"], current["input"]
    return found + [
        f"the input {name} "
        + ("is new" if name not in old else "is gone" if name not in new else "has changed")
        for name in old | new
        if old.get(name) != new.get(name)
    ]


def changed_settings(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """A flag gives a list where a keyword gives its one item."""
    return [
        f"{name} was {_show(old.get(name))} and is now {_show(new.get(name))}"
        for name in {**old, **new}
        if as_list(old.get(name)) != as_list(new.get(name))
    ]


def another_job(root: Location, changes: list[str], remedy: str) -> ValueError:
    listed = changes[:_MOST_DIFFERENCES] + ["and more"] * (len(changes) > _MOST_DIFFERENCES)
    return ValueError(f"{root} was made by another job: {'; '.join(listed)}. {remedy}")


def _plain(value: Any) -> Any:
    if isinstance(value, xr.DataArray):
        return f"array {digest(sorted(digests(value.to_dataset(name='<values>')).values()))}"
    if isinstance(value, list | tuple | range) or np.ndim(value):
        items = [_plain(item) for item in value]
        return items if len(items) <= _MOST_LISTED else f"array {digest(items)}"
    return without_queries(value) if isinstance(value, str) else json_scalar(value)


def _show(value: Any) -> str:
    return "not given" if value is None else repr(value)


_PIECE_VALUES = 2**22


def stamps(snapshots: Mapping[Location, Sequence[Entry]]) -> dict[str, str]:
    """The digest of each input, by a name that survives a move."""
    paths = [f"/{without_queries(file.path).lstrip('/')}" for file in snapshots]
    if len(set(paths)) < len(paths):  # They differ in their queries, which must not be stored.
        paths = [f"{path} {number}" for number, path in enumerate(paths)]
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
