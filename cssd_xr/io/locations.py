"""Local paths and fsspec URLs, and trying again after a fault that may pass."""

import asyncio
import contextlib
import errno
import functools
import glob
import logging
import os
import re
import time
import traceback
import uuid
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

import fsspec
from fsspec.implementations.local import LocalFileSystem, make_path_posix

logger = logging.getLogger("cssd_xr")

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

FIRST_PAUSE, LONGEST_PAUSE, RETRIES = 0.05, 10.0, 6
"""Pauses double, so these retries take 3 s."""
OUTAGE = 120.0
"""Seconds for which a server that is busy or out of reach is tried."""

_FINAL = FileNotFoundError, FileExistsError, NotADirectoryError, IsADirectoryError, PermissionError
_FINAL_CODES = ("ENOSPC", "EDQUOT", "EFBIG", "EROFS", "ENAMETOOLONG", "EINVAL")
_OUTAGE_CODES = ("ESTALE", "EHOSTUNREACH", "EHOSTDOWN", "ENETUNREACH", "ENETDOWN", "EREMOTEIO")
# The HTTP libraries are optional, and their errors have no common base.
_OUTAGE_CLASS = re.compile(r"(aiohttp|(aio)?botocore)\..*(Connect|Timeout|Payload|Read|HTTPClient)")
_GIVEN_UP = "It was tried several times."


_QUERY = re.compile(r"(?<=[^\s?])\?[\w%.~-]+=[^\s'\"<>)]*")


def without_queries(text: str) -> str:
    """A signed URL has its secret in its query, so that may reach no store, log or error."""
    return _QUERY.sub("", text)


def _hide_queries(record: logging.LogRecord) -> bool:
    if (message := record.getMessage()) != without_queries(message):
        record.msg, record.args = without_queries(message), ()
    return True


for _name in "cssd_xr", "odc.loader._rio", "rasterio._env", "rasterio._err", "fsspec.http":
    logging.getLogger(_name).addFilter(_hide_queries)


def _discreet(error: Exception) -> Exception:
    """The error itself, or a like one if it or its causes show a query."""
    if not _QUERY.search("".join(traceback.format_exception(error, limit=0))):
        return error
    kind = next(each for each in type(error).__mro__ if each.__module__ == "builtins")
    kind = ConnectionError if is_outage(error) else OSError if kind is Exception else kind
    hidden: Exception = kind(without_queries(str(error)))
    hidden.__notes__, hidden.__suppress_context__ = getattr(error, "__notes__", []), True
    return hidden


def is_outage(error: BaseException | None) -> bool:
    if error is None:
        return False
    status, code = getattr(error, "status", None), getattr(error, "errno", None)
    return (
        isinstance(error, ConnectionError | TimeoutError)
        or errno.errorcode.get(code or 0) in (*_OUTAGE_CODES, "EBUSY")  # S3 is busy in this way
        or (isinstance(status, int) and (status >= 500 or status == 429))
        or any(_OUTAGE_CLASS.match(f"{c.__module__}.{c.__name__}") for c in type(error).__mro__)
        or is_outage(error.__cause__)
    )


def _may_pass(error: Exception) -> bool:
    """The netCDF library's own codes, which are negative, are about the content of a file."""
    if not isinstance(error, OSError) or isinstance(error, _FINAL):
        return False
    code = error.errno if isinstance(error.errno, int) else 0
    return code >= 0 and errno.errorcode.get(code) not in _FINAL_CODES


class _Attempts:
    def __init__(self) -> None:
        self.started, self.failures = time.monotonic(), 0

    def pause_after(self, error: Exception) -> float:
        """Seconds until the next attempt. Raises if there is to be none."""
        outage = is_outage(error)
        if _GIVEN_UP in getattr(error, "__notes__", ()) or not (outage or _may_pass(error)):
            raise _discreet(error)
        self.failures += 1
        if self.failures > RETRIES and not (outage and time.monotonic() - self.started < OUTAGE):
            is_plain = isinstance(error, OSError) and not isinstance(error, _FINAL)
            final = error if is_plain else ConnectionError(f"A server does not answer: {error}")
            final.add_note(_GIVEN_UP)
            raise _discreet(final)
        if self.failures == RETRIES + 1:
            logger.warning("%s. Trying again for up to %g s.", str(error).rstrip("."), OUTAGE)
        return min(FIRST_PAUSE * 2.0 ** (self.failures - 1), LONGEST_PAUSE)


def retried(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, which must be safe to repeat, with retries."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        attempts = _Attempts()
        while True:
            try:
                return function(*arguments, **keywords)
            except Exception as error:
                time.sleep(attempts.pause_after(error))

    return call


async def retried_async(function: Callable[..., Awaitable[Result]], *arguments: Any) -> Result:
    """The same for a coroutine."""
    attempts = _Attempts()
    while True:
        try:
            return await function(*arguments)
        except Exception as error:
            await asyncio.sleep(attempts.pause_after(error))


# Local paths and fsspec URLs, behind one small interface.
#
# A path is literal everywhere but in `matches`, and faults that may pass are tried again.

_STAMPS = (
    *("ETag", "etag", "md5Hash", "mtime", "LastModified", "last_modified", "created"),
    "Last-Modified",
)
_OS_FILES = re.compile(
    r"(^|/)(\.DS_Store|\._[^/]*|\.nfs[^/]*|\.directory|Thumbs\.db|desktop\.ini|\.ipynb_checkpoints)"
    r"(/|$)"
)
_DISK = LocalFileSystem()
_REQUESTS = 16
"""That are under way at once, where many small files are fetched or removed."""


class Entry(NamedTuple):
    """What is known of a file or folder without reading it."""

    name: str
    is_file: bool
    size: int
    stamp: str  # changes with the content

    @classmethod
    def of(cls, name: str, details: Mapping[str, Any]) -> "Entry":
        """A link stands for what it points to."""
        if details.get("islink") and os.path.exists(details["name"]):  # noqa: PTH110
            details = _DISK.info(os.path.realpath(details["name"]))
        stamp = next((details[key] for key in _STAMPS if key in details), "")
        size = details.get("size")
        return cls(name, details["type"] != "directory", size or 0, f"{size} {stamp}")


def is_os_file(name: str) -> bool:
    """Whether a file manager or an editor left this behind."""
    return _OS_FILES.search(name) is not None


@dataclass(frozen=True)
class Location:
    """A file or folder, by a URL or an absolute path that means the same on every worker."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)  # fsspec's

    @classmethod
    def of(cls, name: str | os.PathLike[str]) -> "Location":
        if not os.fspath(name):
            raise ValueError("A path is empty. Give a file, a folder or a URL.")
        filesystem, path = fsspec.url_to_fs(os.fspath(name))
        local = isinstance(filesystem, LocalFileSystem)
        return cls(path if local else os.fspath(name).rstrip("/"))

    @classmethod
    def matches(cls, pattern: str | os.PathLike[str]) -> list["Location"]:
        """Itself if it exists, or else what it matches as a glob, but for hidden files."""
        named = cls.of(pattern)
        if named.exists():
            return [named]
        if named.is_local:  # The name of the working folder is no part of the pattern.
            typed = os.fspath(pattern) if "://" not in os.fspath(pattern) else named.url
            paths = glob.glob(os.path.expanduser(typed), recursive=True)  # noqa: PTH111, PTH207
        elif glob.has_magic(named.url):
            found = retried(named.filesystem.glob)(named.path)
            paths = [named.filesystem.unstrip_protocol(path) for path in found]
        else:
            paths = []
        found = [cls.of(path) for path in paths]
        return sorted((each for each in found if not is_os_file(each.name)), key=str)

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}", self.options)

    def __str__(self) -> str:
        return self.url.partition("?")[0] if self.is_web else self.url

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    @property
    def name(self) -> str:
        return str(self).rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        return Location(str(self).rpartition("/")[0] or "/", self.options)

    @property
    def filesystem(self) -> Any:
        if self.is_local:
            return _DISK
        # Other processes write here too, so a remembered listing would be wrong.
        return fsspec.url_to_fs(self.url, **{**self.options, "use_listings_cache": False})[0]

    @property
    def path(self) -> str:
        """The name within `filesystem`."""
        return self.url if self.is_local else fsspec.url_to_fs(self.url, **self.options)[1]

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_web(self) -> bool:
        """Plain HTTP need not list a folder, nor tell one from a file."""
        return self.url.startswith(("http://", "https://"))

    @retried
    def entry(self) -> Entry | None:
        """None only if it is surely not there. fsspec's `exists` takes any failure for that."""
        try:
            return Entry.of("", self.filesystem.info(self.path))
        except (FileNotFoundError, NotADirectoryError) as error:
            if is_outage(error):
                raise
            return None

    def exists(self) -> bool:
        return self.entry() is not None

    def is_file(self) -> bool:
        return (entry := self.entry()) is not None and entry.is_file

    def contains(self, other: "Location") -> bool:
        """Whether `other` is this or lies within it, following links."""
        if self.is_local and other.is_local:
            return Path(other.url).resolve().is_relative_to(Path(self.url).resolve())
        ours, theirs = (each.filesystem.unstrip_protocol(each.path) for each in (self, other))
        return f"{theirs}/".startswith(f"{ours}/")

    @retried
    def children(self) -> list["Location"]:
        try:
            paths = self.filesystem.ls(self.path, detail=False)
        except FileNotFoundError:
            return []
        inner = (path.rstrip("/") for path in paths)  # An empty key may stand for this folder.
        names = {path.rpartition("/")[2] for path in inner if path != self.path}
        return [self / name for name in sorted(names)]

    @retried
    def entries(self) -> list[Entry]:
        """The files at or below here, by the rest of their paths."""
        if (own := self.entry()) is None or own.is_file:
            return [own] if own else []
        if not self.is_local:
            found = self.filesystem.find(self.path, detail=True).items()
            return sorted(Entry.of(path[len(self.path) :].lstrip("/"), its) for path, its in found)
        entries, folders = [], [root := make_path_posix(self.url)]
        for folder in folders:  # fsspec's own walk passes over a folder that it fails to list.
            for details in retried(self.filesystem.ls)(folder, detail=True):
                entry = Entry.of(details["name"][len(root) :].lstrip("/"), details)
                if entry.is_file:
                    entries.append(entry)
                elif not (
                    details.get("islink") and Location(details["name"]).contains(Location(folder))
                ):
                    folders.append(details["name"])
        return sorted(entries)

    @retried
    def read(self, start: int | None = None, stop: int | None = None) -> bytes | None:
        try:
            if not self.is_local or start is None or stop is None:
                return self.filesystem.cat_file(self.path, start=start, end=stop)
            with open(self.url, "rb", buffering=0) as file:  # noqa: PTH123 - for its speed
                file.seek(start)
                return file.read(stop - start)
        except (FileNotFoundError, NotADirectoryError):
            return None

    @retried
    def write(self, content: bytes) -> None:
        """Replace the file at once, so that a reader never finds a part of it."""
        if not self.is_local:
            self.filesystem.pipe_file(self.path, content)
            return
        partial = Path(f"{self.url}.{uuid.uuid4().hex}.partial")
        try:
            try:
                partial.write_bytes(content)
            except FileNotFoundError:
                partial.parent.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(content)
            partial.replace(self.url)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise

    @retried
    def flush(self) -> None:
        """Put a local file or folder on the disk, so that it outlasts a loss of power."""
        if self.is_local and (os.name == "posix" or self.is_file()):
            descriptor = os.open(self.url, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def write_flushed(self, content: bytes) -> None:
        """As `write`, but a loss of power leaves the old file or the new one."""
        (first := Location(f"{self.url}.partial") if self.is_local else self).write(content)
        if self.is_local:
            first.flush()
            Path(first.url).replace(self.url)
            self.parent.flush()

    @retried
    def remove(self) -> None:
        if self.is_local:
            with contextlib.suppress(FileNotFoundError):
                self.filesystem.rm(self.path, recursive=True)
        else:  # There, fsspec's `rm` would take the name for a pattern.
            files = [self / entry.name if entry.name else self for entry in self.entries()]
            for_each(Location._remove_file, files)

    def _remove_file(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.filesystem.rm_file(self.path)


def for_each(function: Any, files: Sequence[Location], *more: Sequence[Any]) -> list[Any]:
    """`function` of each file, several at a time where that means waiting for a server."""
    if len(files) < 2 or files[0].is_local:
        return list(map(function, files, *more))
    with ThreadPoolExecutor(_REQUESTS) as pool:
        return list(pool.map(function, files, *more))


class InputChanged(OSError):
    """The fault may pass, as when a mount comes back."""


def check_unchanged(file: Location, stamp: str) -> None:
    if (now := file.entry()) is None or now.stamp != stamp:
        raise changed(file, gone=now is None)


def changed(file: Location, gone: bool) -> InputChanged:
    return InputChanged(
        f"The input {file} has {'gone' if gone else 'changed'} since it was opened. "
        "Put it back as it was, or start again."
    )
