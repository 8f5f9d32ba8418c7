"""How large tables may be. They are read whole."""

import zipfile
from collections.abc import Sequence

from cssd_xr.readers.locations import Location
from cssd_xr.readers.tables.files import GZIP_SIGNATURE, ZIP_SIGNATURE
from cssd_xr.readers.tables.parquet import PARQUET_SIGNATURE

MOST_TABLE_BYTES = 2**31
"""Gzip and Parquet files count `PACKING` times their size, and workbooks what they unpack to."""
PACKING = 4
MOST_TABLE_CELLS = 10**10
"""Series times the length of the longest."""


def check_size(files: Sequence[Location]) -> None:
    sizes = {file: _unpacked_size(file) for file in files}
    if (size := sum(sizes.values())) > MOST_TABLE_BYTES:
        others = f" and {len(files) - 1} more" * (len(files) > 1)
        raise ValueError(
            f"{max(files, key=sizes.__getitem__)}{others}: the tables come to about "
            f"{size / 2**30:.1f} GiB unpacked, and the limit is {MOST_TABLE_BYTES / 2**30:g} GiB. "
            "Split them by series, or convert them to Zarr."
        )


def _unpacked_size(file: Location) -> int:
    size, head = entry.size if (entry := file.entry()) else 0, file.read(0, 4) or b""
    if head.startswith(ZIP_SIGNATURE):
        try:
            with file.filesystem.open(file.path) as stream, zipfile.ZipFile(stream) as archive:
                return sum(member.file_size for member in archive.infolist())
        except zipfile.BadZipFile:
            return size  # Reading it will say what is wrong.
    return size * (PACKING if head.startswith((GZIP_SIGNATURE, PARQUET_SIGNATURE)) else 1)


def check_cells(cells: int) -> None:
    if cells > MOST_TABLE_CELLS:
        raise ValueError(
            f"Padded to the longest series, the table has {cells:,} cells, and the limit is "
            f"{MOST_TABLE_CELLS:,}. Move the longest series to a table of their own."
        )
