"""Recognise table files by name, and fetch their bytes."""

import gzip
import re
import zlib

import fsspec

_SUFFIX = re.compile(r"\.((csv|tsv|tab|txt|dat)(\.gz)?|parquet|pq)$", re.IGNORECASE)
_GZIP_SIGNATURE = b"\x1f\x8b"


def is_table(path: str) -> bool:
    """Tell whether a path or URL has the suffix of a table.

    Examples
    --------
    >>> is_table("stations/G001.CSV.gz"), is_table("cube.nc")
    (True, False)
    """
    return _SUFFIX.search(_file_name(path)) is not None


def stem(path: str) -> str:
    """Return the name of a file without its folder and its table suffixes."""
    return _SUFFIX.sub("", _file_name(path))


def read_bytes(path: str) -> bytes:
    """Return the content of a local file or an fsspec URL, unzipped if it is gzipped."""
    try:
        filesystem, location = fsspec.url_to_fs(path)
        content = filesystem.cat_file(location)
        return gzip.decompress(content) if content.startswith(_GZIP_SIGNATURE) else content
    except FileNotFoundError:
        raise ValueError(f"{path}: no such file; check the path") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"{path}: the gzip file is damaged ({error}); copy it again") from error
    except OSError as error:
        raise ValueError(f"{path}: cannot be read ({error}); check the path and access") from error


def _file_name(path: str) -> str:
    if path.startswith(("http://", "https://")):
        path = path.partition("?")[0]
    return re.split(r"[/\\]", path.rstrip("/"))[-1]
