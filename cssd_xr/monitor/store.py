"""The Zarr store of a state, which is replaced whole or not at all.

Zarr lets the names of an array's chunks be c/0/0 or c.0.0, so two states can lie side by side. The
consolidated metadata say which of them counts, and they are one file, which is replaced at once.
"""

import copy
import json
import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr
import zarr
from zarr.storage import MemoryStore, StorePath

from .._version import __version__
from ..conventions.coordinates import DURATIONS
from ..core.axis import Axis
from ..cube.call import VARIABLE
from ..cube.layout import JUMP
from ..cube.passes import once
from ..io.locations import Location, for_each
from ..io.lock import check_held
from ..io.zarrs import RetryingStore
from ..jobs.blocks import Blocks, Region, name_of
from ..jobs.store import (
    JOB_FOLDER,
    Store,
    chunk_key,
    chunk_of,
    create_arrays,
    read_arrays,
    write_arrays,
)
from ..kernels.monitoring.advance import CHANGE, CONFIRMED_AT, LOCATION, N_ALERTS
from .layout import FORMAT_KEY, LONG_NAMES, StateLayout, as_result, as_sites
from .states import Log

RECORD = "cssd_xr_job"
"""The attribute with the count of `runs`, the `most_alerts` of a series, and the `sites` so far."""

Metadata = dict[str, Any]


def read_metadata(root: Location) -> Metadata | None:
    """None unless the store holds a state."""
    metadata = (
        json.loads((root / "zarr.json").read() or "{}")
        if root.exists() and not root.is_file()
        else {}
    )
    return metadata if FORMAT_KEY in metadata.get("attributes", {}) else None


def record_of(metadata: Metadata | None) -> dict[str, Any]:
    text = (metadata or {}).get("attributes", {}).get(RECORD)
    return json.loads(text) if text else {"runs": 0, "most_alerts": 0, "sites": []}


def open_state(root: Location, chunked: bool = False) -> StateLayout:
    how: Any = {"consolidated": True, "decode_timedelta": DURATIONS}
    return StateLayout(xr.open_zarr(RetryingStore.at(root), chunks={} if chunked else None, **how))


def _arrays(metadata: Metadata) -> dict[str, Metadata]:
    return {name: metadata["consolidated_metadata"]["metadata"][name] for name in LONG_NAMES}


def _keys(array: Metadata) -> dict[str, str]:
    return array["chunk_key_encoding"]["configuration"]


def blocks_of(metadata: Metadata) -> Blocks:
    """Variables that are monitored side by side lie in one block."""
    array = _arrays(metadata)["status"]
    dims, chunks = array.get("dimension_names") or [], array["chunk_grid"]["configuration"]
    sizes, shape = (
        dict(zip(dims, each, strict=True)) for each in (array["shape"], chunks["chunk_shape"])
    )
    return Blocks({dim: size for dim, size in sizes.items() if dim != VARIABLE}, shape)


@dataclass(frozen=True)
class NextState:
    """A state that is being written. Workers get a copy."""

    store: Store
    metadata: Metadata

    @classmethod
    def first(cls, store: Store, outline: xr.Dataset, shape: Mapping[Hashable, int]) -> "NextState":
        """Write the labels."""
        files: dict[str, Any] = {}
        create_arrays(MemoryStore(files), outline, list(LONG_NAMES), shape)
        store.remove_arrays()
        metadata = json.loads(files.pop("zarr.json").to_bytes())
        contents = [content.to_bytes() for content in files.values()]
        for_each(Location.write, [store.root / name for name in files], contents)
        return cls(store, metadata)

    @classmethod
    def after(cls, store: Store, metadata: Metadata) -> "NextState":
        metadata = copy.deepcopy(metadata)
        for array in _arrays(metadata).values():
            _keys(array)["separator"] = "/" if _keys(array)["separator"] == "." else "."
        return cls(store, metadata)

    def write(self, region: Region, state: Mapping[Any, xr.Variable]) -> None:
        """One chunk of each variable."""
        check_held(self.store.lock)
        files, contents = [], []
        for name, metadata in _arrays(self.metadata).items():
            array = zarr.Array.from_dict(StorePath(MemoryStore()), copy.deepcopy(metadata))
            dims = metadata.get("dimension_names") or []
            files.append(self.store.root / name / chunk_key(array, region))
            values = np.asarray(state[name].transpose(*dims).values)
            contents.append(chunk_of([([0] * values.ndim, values)], array))
        for_each(Location.write, files, contents)

    def commit(self, record: Mapping[str, Any]) -> None:
        attributes = {RECORD: json.dumps(record), "cssd_xr_version": __version__}
        metadata = self.metadata | {"attributes": self.metadata["attributes"] | attributes}
        check_held(self.store.lock)
        (self.store.root / "zarr.json").write(json.dumps(metadata, indent=2).encode())


def tidy(store: Store, metadata: Metadata) -> None:
    """Let each array's own metadata agree with the state that counts, and remove the other."""
    check_held(store.lock)
    for name, array in _arrays(metadata).items():
        if json.loads((file := store.root / name / "zarr.json").read() or "{}") != array:
            file.write(json.dumps(array, indent=2).encode())
    for name, array in _arrays(metadata).items():
        other = r"c\..*" if _keys(array)["separator"] == "/" else "c"
        stale = [each for each in (store.root / name).children() if re.fullmatch(other, each.name)]
        for_each(Location.remove, stale)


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
    else:
        file.remove()


def _read_block(root: Location, region: Region, runs: int, shape: tuple[int, ...]) -> Any:
    """The rows of the log in `shape`, which ends in the slots and the columns."""
    names = {f"{run + 1}.npz" for run in range(runs)}
    files = [file for file in _folder(root, region).children() if file.name in names]
    table = np.full((math.prod(shape[:-2]), *shape[-2:]), np.nan)
    for stored in for_each(read_arrays, files):
        rows = stored["alerts"]
        table[rows[:, 0].astype(int), rows[:, N_ALERTS].astype(int) - 1] = rows
    return table.reshape(shape)


def open_log(root: Location, metadata: Metadata) -> xr.Dataset:
    """Lazily, as a result whose jumps are the confirmed alerts."""
    layout, blocks, record = (
        open_state(root, chunked=True),
        blocks_of(metadata),
        record_of(metadata),
    )
    ends = max(record["most_alerts"], 1), CHANGE + layout.watch.n_components
    sizes = layout.state["status"].sizes
    grid = np.empty((*(blocks.counts.get(dim, 1) for dim in sizes), 1, 1), object)
    for number, region in enumerate(blocks):
        shape = (
            *(len(range(size)[region.get(dim, slice(None))]) for dim, size in sizes.items()),
            *ends,
        )
        task = dask.delayed(partial(_read_block, root, region, record["runs"], shape), pure=False)()
        grid.flat[number : number + 1] = once(dask.array.from_delayed(task, shape, float), 1)
    table, dims = dask.array.block(grid.tolist()), [*sizes, JUMP]

    def sites(column: int, axis: Axis = layout.axis) -> xr.Variable:
        meta = np.empty((0,) * len(dims), axis.location_dtype)
        return xr.Variable(
            dims, table[..., column].map_blocks(partial(as_sites, axis=axis), meta=meta)
        )

    change = xr.Variable([*dims, layout.vector_dim or "<component>"], table[..., CHANGE:])
    logged = {"alert_location": sites(LOCATION), "alert_confirmed": sites(CONFIRMED_AT)}
    return as_result(
        layout, logged | {"alert_change": change if layout.vector_dim else change[..., 0]}
    )
