"""How long a classic netCDF file must be. The library reads a part that is missing as zeros."""

import math
from pathlib import Path
from typing import BinaryIO

from .locations import Location

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")

_ITEM_BYTES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], start=1))


class _Header:
    """Its fields in their order. Version 2 has wider offsets, and version 5 wider counts too."""

    def __init__(self, stream: BinaryIO) -> None:
        self.stream, version = stream, stream.read(4)[3]
        self.count_bytes, self.offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def number(self, width: int = 0) -> int:
        field = self.stream.read(width := width or self.count_bytes)
        if len(field) < width:
            raise EOFError
        return int.from_bytes(field, "big")

    def skip(self, item_bytes: int = 1) -> None:
        self.stream.seek(_padded(self.number() * item_bytes), 1)

    def named_items(self) -> range:
        self.number(4)  # the tag of the list
        return range(self.number())

    def skip_attributes(self) -> None:
        for _ in self.named_items():
            self.skip()
            self.skip(_ITEM_BYTES[self.number(4)])


def _padded(size: int) -> int:
    return size + -size % 4


class Truncated(ValueError):
    pass


def check_whole(file: Location) -> None:
    """Of a local file in any format."""
    with Path(file.url).open("rb") as stream:
        check_stream(file, stream)


def check_stream(file: Location, stream: BinaryIO) -> None:
    size, _ = stream.seek(0, 2), stream.seek(0)
    if stream.read(4) not in SIGNATURES:
        return
    stream.seek(0)
    try:
        needed: float = _end_of_data(_Header(stream))
    except (EOFError, KeyError, IndexError, OverflowError):
        needed = math.inf
    if size < needed:
        more = f"{needed:,}" if math.isfinite(needed) else "more"
        raise Truncated(
            f"{file} is truncated: it has {size:,} bytes, and its header calls for {more}. "
            "Copy or download it again."
        )


def _end_of_data(header: _Header) -> int:
    n_records, lengths = header.number(), []
    n_records *= n_records < 256**header.count_bytes - 1  # A streamed file does not say.
    for _ in header.named_items():
        header.skip()
        lengths.append(header.number())
    header.skip_attributes()
    ends, records = [0], []
    for _ in header.named_items():
        header.skip()
        shape = [lengths[header.number()] for _ in range(header.number())]
        header.skip_attributes()
        size = _ITEM_BYTES[header.number(4)] * math.prod(filter(None, shape))
        header.number()  # the padded size, which overflows for large variables
        start = header.number(header.offset_bytes)
        if shape and not shape[0]:
            records.append((start, size))
        else:
            ends.append(start + size)
    stride = sum(size if len(records) == 1 else _padded(size) for _, size in records)
    return max(ends + [at + (n_records - 1) * stride + size for at, size in records if n_records])
