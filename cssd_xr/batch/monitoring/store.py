"""The Zarr store of a state, which is replaced whole or not at all.

Zarr lets the names of an array's chunks be c/0/0 or c.0.0, so two states can lie side by side. The
consolidated metadata say which of them counts, and they are one file, which is replaced at once.
"""

import copy
import json
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import MemoryStore, StorePath

from ..._version import __version__
from ...conventions.times import DURATIONS
from ...labelled.monitoring.layout import FORMAT_KEY, LONG_NAMES, StateLayout
from ...labelled.variables import VARIABLE
from ...readers.locations import Location, for_each
from ...readers.zarrs import RetryingStore
from ..blocks import Blocks, Region
from ..store.lock import check_held
from ..store.schema import chunk_of, create_arrays
from ..store.store import Store, chunk_key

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

    def write(self, region: Region, state: xr.Dataset) -> None:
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
