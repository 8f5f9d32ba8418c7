"""The Zarr store of a state, which is replaced whole or not at all.

Zarr lets the names of an array's chunks be c/0/0 or c.0.0, so two states can lie side by side. The
consolidated metadata say which of them counts, and they are one file, which is replaced at once.

Zarr reads an absent chunk as fill values. So the last state stays, for whoever holds it open. The
next run needs the names of its chunks, and first makes them all unreadable.
"""

import copy
import json
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr
import zarr
from zarr.storage import MemoryStore, StorePath

from .._version import __version__
from ..cube.call import VARIABLE
from ..cube.layout import JUMP
from ..cube.passes import once
from ..io.locations import Entry, Location, for_each
from ..io.lock import check_held
from ..jobs.blocks import Blocks, Region, name_of
from ..jobs.store import (
    JOB_FOLDER,
    Store,
    chunk_key,
    chunk_of,
    create_arrays,
    open_lazily,
    read_arrays,
    write_arrays,
)
from ..kernels.monitoring.alerts import CHANGE, CONFIRMED_AT, LOCATION, N_ALERTS
from .layout import FORMAT_KEY, LONG_NAMES, StateLayout, as_result, as_sites
from .states import Log

RECORD = "cssd_xr_job"
"""The attribute with the job's `settings`, the count of `runs`, the `first_run` of this state, the
`most_alerts` of a series, what was seen of the input, and its `sizes` up to some runs."""

REPLACED = b"replaced"
"""It is shorter than the header of any chunk."""

Metadata = dict[str, Any]


def read_metadata(root: Location) -> Metadata | None:
    """None unless the store holds a state."""
    is_folder = root.exists() and not root.is_file()
    metadata = json.loads((root / "zarr.json").read() or "{}") if is_folder else {}
    return metadata if FORMAT_KEY in metadata.get("attributes", {}) else None


def record_of(metadata: Metadata | None) -> dict[str, Any]:
    text = (metadata or {}).get("attributes", {}).get(RECORD)
    blank = {"runs": 0, "first_run": 1, "most_alerts": 0, "sites": [], "sizes": []}
    return blank | json.loads(text or "{}")


def open_state(root: Location, chunked: bool = False) -> StateLayout:
    return StateLayout(open_lazily(root, chunked))


def _arrays(metadata: Metadata | None) -> dict[str, Metadata]:
    """With the labels."""
    nodes = metadata["consolidated_metadata"]["metadata"] if metadata else {}
    return {name: node for name, node in nodes.items() if node["node_type"] == "array"}


def _keys(array: Metadata) -> dict[str, str]:
    return array["chunk_key_encoding"]["configuration"]


def blocks_of(metadata: Metadata) -> Blocks:
    """Variables that are monitored side by side lie in one block."""
    array = _arrays(metadata)["status"]
    dims, chunks = array.get("dimension_names") or [], array["chunk_grid"]["configuration"]
    sizes = {dim: size for dim, size in zip(dims, array["shape"], strict=True) if dim != VARIABLE}
    return Blocks(sizes, dict(zip(dims, chunks["chunk_shape"], strict=True)))


def _other(array: Metadata) -> str:
    return "/" if _keys(array)["separator"] == "." else "."


def _write_lasting(root: Location, files: Mapping[str, bytes]) -> None:
    """With each folder on the way, since a file lasts only if its name does."""
    for_each(Location.write, [root / name for name in files], list(files.values()))
    folders = {str(folder) for file in files for folder in PurePosixPath(file).parents}
    for name in *files, *folders:
        (root / name).flush()


@dataclass(frozen=True)
class NextState:
    """A state that is being written. Workers get a copy."""

    store: Store
    metadata: Metadata
    scalars: Mapping[str, bytes]  # labels whose one chunk has the same name in both states

    @classmethod
    def of(
        cls, store: Store, outline: xr.Dataset, shape: Mapping[Hashable, int], old: Metadata | None
    ) -> "NextState":
        """With new labels, which are written beside any old ones."""
        stored: dict[str, Any] = {}
        create_arrays(MemoryStore(stored), outline, list(LONG_NAMES), shape)
        metadata, files = json.loads(stored["zarr.json"].to_bytes()), {}
        for name, array in _arrays(metadata).items():
            separator = _other(_arrays(old)[name]) if name in _arrays(old) else "/"
            _keys(array)["separator"] = separator
            for key in filter(re.compile(rf"{re.escape(name)}/c(/\d+)*").fullmatch, stored):
                chunk = key.removeprefix(f"{name}/").replace("/", separator)
                files[f"{name}/{chunk}"] = stored[key].to_bytes()
        scalars = {key: files.pop(key) for key in list(files) if key.endswith("/c")}
        for name, array in _arrays(metadata).items():
            # A label may omit a chunk, and a name may be a file in one shape, a folder in another.
            found = _chunks(store.root / name, array)
            ranks = {each.name.count("/") for each in found}
            if array["shape"] and (name not in LONG_NAMES or ranks - {0, len(array["shape"])}):
                stale = {each.name.partition("/")[0] for each in found}
                for_each(Location.remove, [store.root / name / each for each in stale])
        _write_lasting(store.root, files)
        return cls(store, metadata, scalars)

    @classmethod
    def after(cls, store: Store, metadata: Metadata) -> "NextState":
        """With the same labels."""
        metadata = copy.deepcopy(metadata)
        for array in map(_arrays(metadata).__getitem__, LONG_NAMES):
            _keys(array)["separator"] = _other(array)
        return cls(store, metadata, {})

    def make_room(self) -> None:
        """Whoever holds the state before the last gets an error, and no mixture of two."""
        check_held(self.store.lock)
        for name in LONG_NAMES:
            found = _chunks(folder := self.store.root / name, _arrays(self.metadata)[name])
            stale = [folder / each.name for each in found if each.size > len(REPLACED)]
            for_each(Location.write, stale, [REPLACED] * len(stale))

    def write(self, region: Region, state: Mapping[Any, xr.Variable]) -> None:
        """One chunk of each variable."""
        check_held(self.store.lock)
        files = {}
        for name in LONG_NAMES:
            metadata = _arrays(self.metadata)[name]
            array = zarr.Array.from_dict(StorePath(MemoryStore()), copy.deepcopy(metadata))
            values = np.asarray(state[name].transpose(*metadata.get("dimension_names") or []))
            content = chunk_of([([0] * values.ndim, values)], array)
            files[f"{name}/{chunk_key(array, region)}"] = content
        _write_lasting(self.store.root, files)

    def commit(self, record: Mapping[str, Any]) -> None:
        attributes = {RECORD: json.dumps(record), "cssd_xr_version": __version__}
        metadata = self.metadata | {"attributes": self.metadata["attributes"] | attributes}
        check_held(self.store.lock)
        _write_lasting(self.store.root, self.scalars)
        (self.store.root / "zarr.json").write_flushed(json.dumps(metadata, indent=2).encode())


def _chunks(folder: Location, array: Metadata) -> list[Entry]:
    """The files that have this array's separator."""
    pattern = re.compile(rf"c({re.escape(_keys(array)['separator'])}\d+)+")
    return [each for each in folder.entries() if pattern.fullmatch(each.name)]


def tidy(store: Store, metadata: Metadata, old: Metadata | None = None) -> None:
    """Let each array's own metadata agree with the state that counts, which has replaced `old`."""
    check_held(store.lock)
    for name, array in _arrays(metadata).items():
        if json.loads((file := store.root / name / "zarr.json").read() or "{}") != array:
            file.write(json.dumps(array, indent=2).encode())
    for name in _arrays(old).keys() - _arrays(metadata).keys():
        (store.root / name).remove()
    if old and (record := record_of(metadata))["first_run"] == record["runs"]:
        (store.root / JOB_FOLDER / "log").remove()  # A first run raises no alerts.


# The log of confirmed alerts: a file for each block and run that had any.
#
# A file counts once the state of its run does.


def _folder(root: Location, region: Region) -> Location:
    return root / JOB_FOLDER / "log" / name_of(region)


def write_log(root: Location, region: Region, run: int, log: Log) -> None:
    """A run that did not finish may have left a file of this name."""
    file = _folder(root, region) / f"{run}.npz"
    if any(map(len, log)):
        write_arrays(file, {"alerts": np.concatenate(log)})
        for each in file, file.parent, file.parent.parent, root / JOB_FOLDER:
            each.flush()
    else:
        file.remove()


def _shape_of(region: Region, sizes: Mapping[Hashable, int]) -> list[int]:
    return [len(range(size)[region.get(dim, slice(None))]) for dim, size in sizes.items()]


def _read_block(
    root: Location, region: Region, record: Mapping[str, Any], dims: list[Hashable], shape: Any
) -> Any:
    """The rows of the log in `shape`, which ends in the slots and the columns.

    A row counts the series of its block as that was at the time.
    """
    runs = {f"{run}.npz": run for run in range(record["first_run"], record["runs"] + 1)}
    files = [file for file in _folder(root, region).children() if file.name in runs]
    table = np.full(shape, np.nan)
    for file, stored in zip(files, for_each(read_arrays, files), strict=True):
        then, rows = shape[:-2], stored["alerts"]
        for _, sizes in [each for each in record["sizes"] if each[0] >= runs[file.name]][:1]:
            then = _shape_of(region, dict(zip(dims, sizes, strict=True)))
        series, slots = rows[:, 0].astype(int), rows[:, N_ALERTS].astype(int) - 1
        table[*np.unravel_index(series, then), slots] = rows
    return table


def open_log(root: Location, metadata: Metadata) -> xr.Dataset:
    """Lazily, as a result whose jumps are the confirmed alerts."""
    layout, record = open_state(root, chunked=True), record_of(metadata)
    blocks, sizes = blocks_of(metadata), layout.state["status"].sizes
    ends = max(record["most_alerts"], 1), CHANGE + layout.watch.n_components
    runs = {key: record[key] for key in ("first_run", "runs", "sizes")}
    grid = np.empty((*(blocks.counts.get(dim, 1) for dim in sizes), 1, 1), object)
    for number, region in enumerate(blocks):
        shape = *_shape_of(region, sizes), *ends
        task = dask.delayed(partial(_read_block, root, region, runs, [*sizes], shape), pure=False)()
        grid.flat[number : number + 1] = once(dask.array.from_delayed(task, shape, float), 1)
    table, dims = dask.array.block(grid.tolist()), [*sizes, JUMP]

    change = xr.Variable([*dims, layout.vector_dim or "<component>"], table[..., CHANGE:])
    logged = {"alert_change": change if layout.vector_dim else change[..., 0]}
    meta = np.empty((0,) * len(dims), layout.axis.location_dtype)
    for name, column in ("alert_location", LOCATION), ("alert_confirmed", CONFIRMED_AT):
        sites = table[..., column].map_blocks(partial(as_sites, axis=layout.axis), meta=meta)
        logged[name] = xr.Variable(dims, sites)
    return as_result(layout, logged)
