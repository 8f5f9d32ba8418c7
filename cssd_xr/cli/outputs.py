"""Opening the store from which a command writes a file."""

import os

import xarray as xr

from ..batch.monitoring.log import open_log
from ..batch.monitoring.store import read_metadata
from ..batch.store.store import open_result, read_manifest
from ..readers.locations import Location
from .summary import warn_if_unfinished


def open_for_export(store: str, output: str | None) -> xr.Dataset:
    root = Location.of(store)
    result = open_jumps(root)
    if output is not None:
        check_output(output, root)
    warn_if_unfinished(result)
    return result


def open_jumps(root: Location) -> xr.Dataset:
    """A result, or the confirmed alerts of a monitor as one."""
    metadata = read_metadata(root)
    return open_result(root, chunked=False) if metadata is None else open_log(root, metadata)


def check_output(output: str, store: Location) -> None:
    """Refuse a folder, and an input of the job that made the store."""
    target = Location.of(output)
    entry = target.entry()
    if output.endswith(("/", os.sep)) or (entry and not entry.is_file):
        raise IsADirectoryError(f"{output} is a folder. Give the name of a file in it.")
    sources = (read_manifest(store) or {}).get("source", []) if entry else []
    if any(Location(source).contains(target) for source in sources):
        raise FileExistsError(f"{output} is an input of the job. Choose another name.")
