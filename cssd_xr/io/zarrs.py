"""Zarr stores at a `Location`."""

import contextlib
from collections.abc import AsyncIterator
from typing import Any

from fsspec.implementations.local import LocalFileSystem
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from .locations import Location, is_os_file, retried_async


class RetryingStore(WrapperStore[Any]):
    """Tries again after a passing fault, and takes no name for a pattern."""

    @classmethod
    def at(cls, root: Location, read_only: bool = True) -> "RetryingStore":
        if root.is_local:
            return cls(LocalStore(root.url, read_only=read_only))
        return cls(FsspecStore.from_url(root.url, {"use_listings_cache": False}, read_only))

    def with_read_only(self, read_only: bool = False) -> "RetryingStore":
        return RetryingStore(self._store.with_read_only(read_only))

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return await retried_async(self._store.get, key, prototype, byte_range)

    async def set(self, key: str, value: Any) -> None:
        await retried_async(self._store.set, key, value)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        await retried_async(self._store.set_if_not_exists, key, value)

    async def exists(self, key: str) -> bool:
        return await retried_async(self._store.exists, key)

    async def delete(self, key: str) -> None:
        """Zarr also calls this for each chunk that holds nothing but the fill value."""
        if isinstance(self._store, FsspecStore):
            with contextlib.suppress(FileNotFoundError):
                await retried_async(self._store.fs._rm_file, f"{self._store.path}/{key}")
        else:
            await retried_async(self._store.delete, key)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        async def listed() -> list[str]:
            names = [name async for name in self._store.list_dir(prefix)]
            return [name for name in names if name and not is_os_file(name)]  # "" is a folder's key

        for name in await retried_async(listed):
            yield name


def location_of(store: Any) -> Location | None:
    """Where a store is, if it is a folder or a plain URL, and not an archive, cache or index."""
    while isinstance(store, WrapperStore):
        store = store._store
    if not isinstance(store, FsspecStore):
        return Location.of(store.root) if isinstance(store, LocalStore) else None
    filesystem = getattr(store.fs, "sync_fs", store.fs)
    if isinstance(filesystem, LocalFileSystem):
        return Location.of(store.path)
    if any(hasattr(filesystem, inner) for inner in ("fs", "fo", "references")):
        return None
    options = {
        name: each for name, each in filesystem.storage_options.items() if name != "asynchronous"
    }
    return Location(filesystem.unstrip_protocol(store.path).rstrip("/"), options)


ZARR_MARKS = ("zarr.json", ".zgroup", ".zmetadata")


def is_zarr(folder: Location) -> bool:
    if folder.is_web and "?" in folder.url:
        return False
    return any((folder / mark).is_file() for mark in ZARR_MARKS)
