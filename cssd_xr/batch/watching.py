"""Making sure that the input stays what it was when the job began.

netCDF files and rasters that the job opens check themselves at each reading. Zarr reads a chunk
that is not there as fill values, so its arrays get a guard.
"""

import asyncio
import io
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr
import zarr
from zarr.storage import StorePath

from ..readers.arrays import check_whole
from ..readers.lazy import together
from ..readers.locations import Location, changed, check_unchanged, is_litter
from ..readers.retrying import patient, patiently
from ..readers.zarrs import SteadyStore, location_of
from .manifest import Snapshot, snapshot

MOST_WITNESSES = 16


class _Packer(cloudpickle.Pickler):
    """Pickling is what visits every part of a graph. Arrays stay as they are, in `kept`."""

    def __init__(self, content: Any) -> None:
        self.bytes, self.kept, self.files = io.BytesIO(), [], set()  # type: ignore[var-annotated]
        super().__init__(self.bytes)
        self.dump(content)

    def persistent_id(self, part: Any) -> int | None:
        if isinstance(part, xr.backends.CachingFileManager):
            self.files |= {name for name in part._args[:1] if isinstance(name, str)}
        elif not isinstance(part, zarr.Array | np.ndarray):
            return None
        self.kept.append(part)
        return len(self.kept) - 1

    def unpack(self, kept: Sequence[Any]) -> Any:
        class Unpacker(pickle.Unpickler):
            def persistent_load(self, number: int) -> Any:
                return kept[number]

        return Unpacker(io.BytesIO(self.bytes.getvalue())).load()


def _place_of(part: Any) -> Location | None:
    root = location_of(part.store) if isinstance(part, zarr.Array) else None
    return root / part.path if root and part.path else root


class Watch:
    """Over the files of a job, and over those that its lazy arrays read from."""

    def __init__(self, files: Sequence[Location], data: xr.Dataset, keywords: Any) -> None:
        self._packer = _Packer((data, keywords))
        self._data = data
        arrays = set(filter(None, map(_place_of, self._packer.kept)))
        opened = [Location.of(name) for name in sorted(self._packer.files) if "://" not in name]
        self.snapshots = {file: snapshot(file) for file in files}
        self._owners = {array: self._owner(array) for array in arrays}
        for file in (*self._owners.values(), *opened):
            self.snapshots[file] = self.snapshots.get(file) or snapshot(file)
        self._opened = {file: entry.stamp for file in opened if (entry := file.entry())}
        for file in self._opened:
            check_whole(file)

    def _owner(self, array: Location) -> Location:
        """The store among the job's files that holds the array, or else the array itself."""
        place = array
        while place not in self.snapshots and place.parent != place and "/" in place.path:
            place = place.parent
        return place if place in self.snapshots else array

    @property
    def loader(self) -> "Loader":
        return Loader(dict(list(self._opened.items())[:MOST_WITNESSES]))

    def guarded(self) -> xr.Dataset:
        if not self._owners:
            return self._data
        return self._packer.unpack(list(map(self._with_guard, self._packer.kept)))[0]

    def _with_guard(self, part: Any) -> Any:
        if (place := _place_of(part)) is None:
            return part
        mark = place / ("zarr.json" if part.metadata.zarr_format == 3 else ".zarray")
        guard = _Guard(part.store, mark, self.snapshots[self._owners[place]])
        return zarr.Array(zarr.AsyncArray(part.metadata, StorePath(guard, part.path)))

    def check(self) -> None:
        """Look at every file again that a reading could not vouch for."""
        for file in {*self._owners.values(), *self._opened}:
            if snapshot(file).digest != self.snapshots[file].digest:
                raise changed(file, gone=not file.exists())


class _Guard(SteadyStore):
    """Refuses a chunk that was written or removed after the snapshot."""

    def __init__(self, store: Any, mark: Location, before: Snapshot) -> None:
        super().__init__(store)
        self.root, self.mark, self.newest = location_of(store), mark, before.newest

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return await patiently(self._get, key, prototype, byte_range)

    async def _get(self, key: str, prototype: Any, byte_range: Any) -> Any:
        value = await self._store.get(key, prototype, byte_range)
        if self.mark.is_local:
            self._check(key, value is not None)
        else:
            await asyncio.to_thread(self._check, key, value is not None)
        return value

    def _check(self, key: str, was_there: bool) -> None:
        chunk = Location(f"{self.root}/{key}")
        if was_there and chunk.is_web:  # Such a server need not say when a file changed.
            return
        entry = chunk.entry()
        if was_there != (entry is not None) or (entry and entry.time > self.newest):
            raise changed(chunk, gone=entry is None)
        if not was_there and (not self.mark.exists() or self._has_lost_files(chunk.parent)):
            raise changed(self.mark.parent, gone=True)

    def _has_lost_files(self, folder: Location) -> bool:
        """A folder's time shows that, unless a file manager has been at work in it."""
        if not folder.is_local:
            return False
        if (entry := folder.entry()) is None:
            return self._has_lost_files(folder.parent)
        return entry.time > self.newest and not any(is_litter(f.name) for f in folder.children())


@dataclass(frozen=True)
class Loader:
    """Reads a part of the data on a worker."""

    witnesses: Mapping[Location, str]  # files that the caller opened, and their stamps

    @patient
    def __call__(self, data: xr.Dataset) -> xr.Dataset:
        with together():
            loaded = data.compute(scheduler="synchronous")
        for file, stamp in self.witnesses.items():
            check_unchanged(file, stamp)
        return loaded
