"""Local paths and fsspec URLs, behind one small interface."""

import contextlib
import glob
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem


@dataclass(frozen=True)
class Location:
    """A file or folder, by a URL or an absolute path that means the same on every worker."""

    url: str

    @classmethod
    def of(cls, name: str | os.PathLike[str]) -> "Location":
        if not os.fspath(name):
            raise ValueError("A path is empty. Give a file, a folder or a URL.")
        filesystem, path = fsspec.url_to_fs(os.fspath(name))
        local = isinstance(filesystem, LocalFileSystem)
        return cls(path if local else os.fspath(name).rstrip("/"))

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}")

    def __str__(self) -> str:
        return self.url

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def filesystem(self) -> Any:
        # Other processes write here too, so a remembered listing would be wrong.
        return fsspec.url_to_fs(self.url, use_listings_cache=False)[0]

    @property
    def path(self) -> str:
        """The name within `filesystem`."""
        return fsspec.url_to_fs(self.url)[1]

    @property
    def is_local(self) -> bool:
        return isinstance(self.filesystem, LocalFileSystem)

    def exists(self) -> bool:
        return self.filesystem.exists(self.path)

    def is_file(self) -> bool:
        return self.filesystem.isfile(self.path)

    def contains(self, other: "Location") -> bool:
        """Whether `other` is this or lies within it, following links."""
        if self.is_local and other.is_local:
            return Path(other.url).resolve().is_relative_to(Path(self.url).resolve())
        ours, theirs = (each.filesystem.unstrip_protocol(each.path) for each in (self, other))
        return f"{theirs}/".startswith(f"{ours}/")

    def children(self) -> list["Location"]:
        try:
            paths = self.filesystem.ls(self.path, detail=False)
        except FileNotFoundError:
            return []
        names = (path.rstrip("/").rpartition("/")[2] for path in paths if path != self.path)
        return [self / name for name in sorted(names)]

    def matches(self) -> list["Location"]:
        """Itself if it exists, or else what it matches as a glob."""
        if self.exists():
            return [self]
        paths = sorted(self.filesystem.glob(self.path)) if glob.has_magic(self.url) else []
        return [Location.of(self.filesystem.unstrip_protocol(path)) for path in paths]

    def files(self) -> dict[str, dict[str, Any]]:
        """fsspec's details of every file at or below here, by the rest of its path."""
        root = str(Path(self.url).resolve()) if self.is_local else self.path
        found = self.filesystem.find(root, detail=True)
        return {path.removeprefix(root).lstrip("/"): found[path] for path in sorted(found)}

    def read(self) -> bytes | None:
        try:
            return self.filesystem.cat_file(self.path)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, content: bytes) -> None:
        """Replace the file at once, so that a reader never finds a part of it."""
        if not self.is_local:
            self.filesystem.pipe_file(self.path, content)
            return
        partial = Path(f"{self.url}.{os.getpid()}.partial")
        partial.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(self.url)

    def remove(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.filesystem.rm(self.path, recursive=True)
