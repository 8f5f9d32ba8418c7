"""Making sure that the input stays what it was when the job began.

netCDF files and rasters that the job opens check themselves at each reading. Zarr reads a chunk
that is not there as fill values, so its arrays get a guard, which checks each against a listing.
"""

import asyncio
import contextlib
import functools
import hashlib
import io
import pickle
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.storage import StorePath

from ..internals import file_name_of
from .classic import check_whole
from .lazy import sharing_reads
from .locations import Entry, Location, changed, check_unchanged, is_os_file, retried, retried_async
from .zarrs import ZARR_MARKS, RetryingStore, is_zarr, location_of

MOST_CHECKED_PER_READ = 64
"""Of the files that the caller opened, each reading checks so many, and the job's end the rest."""


class InputGuard:
    """Guards the files of a job, and those that its lazy arrays read from."""

    def __init__(self, files: Sequence[Location], data: xr.Dataset, scratch: Location) -> None:
        self._data, self._graph = data, GraphFiles(data)
        self._listing = scratch / f"listing-{uuid.uuid4().hex}"
        self.snapshots = {file: snapshot(file) for file in files}
        self._owners = {array: self._owner(array) for array in self._graph.arrays}
        for file in {*self._owners.values(), *self._graph.opened} - self.snapshots.keys():
            self.snapshots[file] = snapshot(file)
        self._opened = sorted((file for file in self._graph.opened if file.is_file()), key=str)
        for file in self._opened:
            check_whole(file)
        self._stores = {store: self._stamps_agree(store) for store in set(self._owners.values())}

    def _owner(self, array: Location) -> Location:
        """The store among the job's files that holds the array, or else the array itself."""
        place = array
        while place not in self.snapshots and place.parent != place and "/" in place.path:
            place = place.parent
        return place if place in self.snapshots else array

    def _stamps_agree(self, store: Location) -> bool:
        """Some file systems describe a file otherwise in a listing. There only sizes count."""
        listed = self.snapshots[store][:1]
        return all(
            (now := (store / each.name).entry()) and now.stamp == each.stamp for each in listed
        )

    @property
    def inputs(self) -> set[Location]:
        return {*self.snapshots, *self._graph.arrays, *self._graph.named}

    @property
    def loader(self) -> "Loader":
        return Loader({f: self.snapshots[f][0].stamp for f in self._opened[:MOST_CHECKED_PER_READ]})

    def guarded(self) -> xr.Dataset:
        """The data for the workers, who need `publish` to have been called."""
        if not (self._owners and self._graph.is_whole):
            return self._data
        return self._graph.with_arrays(self._with_guard)

    def _with_guard(self, array: Any) -> Any:
        if (place := place_of(array)) is None:
            return array
        mark = place / ("zarr.json" if array.metadata.zarr_format == 3 else ".zarray")
        guard = _GuardedStore(array.store, mark, self._listing, self._stores[self._owners[place]])
        return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(guard, array.path)))

    def publish(self) -> None:
        """Write the listing: a number for each file's name, and one for its state."""
        facts = (
            fact
            for store, stamped in self._stores.items()
            for entry in self.snapshots[store]
            for fact in (f"{store}/{entry.name}", _state(store / entry.name, entry, stamped))
        )
        if self._stores:
            self._listing.write(np.sort(_numbers(facts)).tobytes())

    def check(self) -> None:
        """Look again at the files that no reading has checked."""
        unguarded = [] if self._graph.is_whole else list(self._stores)
        for file in (*unguarded, *self._opened[MOST_CHECKED_PER_READ:]):
            if snapshot(file) != self.snapshots[file]:
                raise changed(file, gone=not file.exists())


def _state(file: Location, entry: Entry, stamped: bool) -> str:
    return f"{file} {entry.stamp if stamped else entry.size}"


def _numbers(facts: Iterable[str]) -> NDArray[np.uint64]:
    digests = (hashlib.blake2b(fact.encode(errors="replace"), digest_size=8) for fact in facts)
    return np.fromiter((int.from_bytes(each.digest()) for each in digests), "<u8")


@functools.lru_cache(maxsize=2)
def _read_listing(file: Location) -> NDArray[np.uint64]:
    if (content := file.read()) is None:
        raise RuntimeError(f"{file} is gone: the store was removed, or another job has taken it.")
    return np.frombuffer(content, "<u8")


class _GuardedStore(RetryingStore):
    """Refuses a chunk that was written or removed after the listing."""

    def __init__(self, store: Any, mark: Location, listing: Location, stamped: bool) -> None:
        super().__init__(store)
        self.root: Any = location_of(store)
        self.mark, self.listing, self.stamped = mark, listing, stamped

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return await retried_async(self._get, key, prototype, byte_range)

    async def _get(self, key: str, prototype: Any, byte_range: Any) -> Any:
        value = await self._store.get(key, prototype, byte_range)
        if self.mark.is_local and self.listing.is_local:
            self._check(self.root / key, value is not None)
        else:
            await asyncio.to_thread(self._check, self.root / key, value is not None)
        return value

    def _check(self, chunk: Location, was_there: bool) -> None:
        if chunk.is_web:  # There is no listing, so all that can be seen is a lost array.
            if not (was_there or self.mark.exists()):
                raise changed(self.mark.parent, gone=True)
        elif not was_there:
            if self._is_listed(str(chunk)):
                raise changed(chunk, gone=True)
        elif not ((entry := chunk.entry()) and self._is_listed(_state(chunk, entry, self.stamped))):
            raise changed(chunk, gone=entry is None)

    def _is_listed(self, fact: str) -> bool:
        listing, (number,) = _read_listing(self.listing), _numbers([fact])
        return number in listing[np.searchsorted(listing, number) :][:1]


@dataclass(frozen=True)
class Loader:
    """Reads a part of the data on a worker."""

    checked: Mapping[Location, str]  # files that the caller opened, and their stamps

    @retried
    def __call__(self, data: xr.Dataset) -> xr.Dataset:
        try:
            with reading(), sharing_reads():
                loaded = data.compute(scheduler="synchronous")
        except (RuntimeError, ValueError) as error:  # as from a codec, which names no file
            error.add_note(f"This came in reading {', '.join(map(str, data))}. Check the input.")
            raise
        for file, stamp in self.checked.items():
            check_unchanged(file, stamp)
        return loaded


class GraphFiles(cloudpickle.Pickler):
    """It cannot see a file that a task opens by itself."""

    def __init__(self, content: Any) -> None:
        self.arrays: set[Location] = set()  # of Zarr
        self.opened: set[Location] = set()  # local files that xarray holds open
        self.named: set[Location] = set()  # files that `read` opens as it needs them
        self._pickled, self._kept = io.BytesIO(), list[Any]()
        super().__init__(self._pickled)
        try:
            self.dump(content)
            self.is_whole = True
        except (TypeError, AttributeError, pickle.PicklingError):  # Threads can do without.
            self.is_whole = False

    def persistent_id(self, part: Any) -> int | None:
        """What is kept needs no copy."""
        if isinstance(part, Location):
            self.named.add(part)
        elif isinstance(part, zarr.Array):
            self.arrays.update(filter(None, [place_of(part)]))
        elif isinstance(part, xr.backends.CachingFileManager):
            if (name := file_name_of(part)) and "://" not in name:
                self.opened.add(Location.of(name))
        elif not isinstance(part, np.ndarray):
            return None
        self._kept.append(part)
        return len(self._kept) - 1

    def with_arrays(self, replace: Callable[[Any], Any]) -> Any:
        """A copy of the content, in which each Zarr array is replaced."""
        kept = [replace(part) if isinstance(part, zarr.Array) else part for part in self._kept]

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, number: int) -> Any:
                return kept[number]

        return Unpickler(io.BytesIO(self._pickled.getvalue())).load()


def place_of(array: Any) -> Location | None:
    root = location_of(array.store)
    return root / array.path if root and array.path else root


def snapshot(source: Location) -> list[Entry]:
    """A file, or all the files of a store."""
    if source.is_web and is_zarr(source):  # It has no listing, so its metadata stand for it.
        marks = {mark: (source / mark).entry() for mark in ZARR_MARKS}
        return [entry._replace(name=mark) for mark, entry in marks.items() if entry]
    return [entry for entry in source.entries() if not is_os_file(entry.name)]


# Keeping a job's threads away from the input once the job has ended.
#
# A thread cannot be stopped, and the netCDF library may crash if the caller opens a file while a
# thread is still reading.

_this_thread = threading.local()


class ReadShutdown:
    def __init__(self) -> None:
        self._change, self._readers, self._closed = threading.Condition(), 0, False

    def apply_to_this_thread(self) -> None:
        _this_thread.shutdown = self

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        with self._change:
            if self._closed:
                raise CancelledError("The job has ended.")
            self._readers += 1
        try:
            yield
        finally:
            with self._change:
                self._readers -= 1
                self._change.notify_all()

    def close(self, seconds: float) -> None:
        """Let no read begin, and wait that long for those that have."""
        with self._change:
            self._closed = True
            self._change.wait_for(lambda: not self._readers, seconds)


def reading() -> contextlib.AbstractContextManager[None]:
    """Marks a read, which is refused after the job's end. A cluster's threads are not checked."""
    shutdown = getattr(_this_thread, "shutdown", None)
    return shutdown.reading() if shutdown else contextlib.nullcontext()
