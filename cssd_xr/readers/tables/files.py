"""Recognise table files by name, and fetch their bytes."""

import gzip
import io
import re
import zlib

from cssd_xr.readers.locations import Location

GZIP_SIGNATURE, ZIP_SIGNATURE = b"\x1f\x8b", b"PK\x03\x04"

MOST_GZIP_BYTES = 2**34
_TRUSTED_BYTES, _PIECE_BYTES = 2**28, 2**22

_SUFFIX = re.compile(r"\.((csv|tsv|tab|txt|dat)(\.gz)?|parquet|pq)$", re.IGNORECASE)
_OTHER_SUFFIX = re.compile(r"(?<=.)\.[a-z]\w*(\.gz)?$", re.IGNORECASE)


def is_table(path: str) -> bool:
    """Tell whether a path or URL has the suffix of a text table or of Parquet.

    Examples
    --------
    >>> is_table("stations/G001.CSV.gz"), is_table("cube.nc")
    (True, False)
    """
    return _SUFFIX.search(_file_name(path)) is not None


def stem(path: str) -> str:
    """Return the name of a file without its folder and its suffixes. A number is no suffix."""
    return (_SUFFIX if is_table(path) else _OTHER_SUFFIX).sub("", _file_name(path))


def read_bytes(path: str) -> bytes:
    """Return the content of a local file or an fsspec URL, unzipped if it is gzipped."""
    try:
        content = Location.of(path).read()
        if content is None:
            raise ValueError(f"{path}: no such file; check the path")
        return _unzipped(path, content) if content.startswith(GZIP_SIGNATURE) else content
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"{path}: the gzip file is damaged ({error}); copy it again") from error
    except OSError as error:
        raise ValueError(f"{path}: cannot be read ({error}); check the path and access") from error


def _unzipped(path: str, content: bytes) -> bytes:
    """Gzip does not state a size reliably, so a large file is measured before it is kept."""
    with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
        start = stream.read(min(_TRUSTED_BYTES, MOST_GZIP_BYTES))
        size = len(start)
        while piece := stream.read(_PIECE_BYTES):
            if (size := size + len(piece)) > MOST_GZIP_BYTES:
                raise ValueError(
                    f"{path}: it unpacks to more than the limit of {MOST_GZIP_BYTES / 2**30:g} "
                    "GiB; split it by series, or convert it to Zarr"
                )
        stream.seek(0)
        return start if size == len(start) else stream.read(size)


def _file_name(path: str) -> str:
    if path.startswith(("http://", "https://")):
        path = path.partition("?")[0]
    return re.split(r"[/\\]", path.rstrip("/"))[-1]
