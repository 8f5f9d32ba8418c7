"""From a file of any format to the table that has a certain column."""

import zipfile
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ...io.locations import Location
from .delimited import Header, read_delimited
from .files import GZIP_SIGNATURE, SIGNATURES, ZIP_SIGNATURE, decode, read_bytes, read_sheets
from .table import NoHeader, Table, listing, logger, name_columns

Finder = Callable[[str, Sequence[str], str | None], Header]
"""Gives the header from the path, the first lines and a stated delimiter, or raises `NoHeader`."""


def open_table(path: str, find: Finder, encoding: str | None, delimiter: str | None) -> Table:
    """Return the table, which has at least one row. Of a workbook, the first sheet that fits."""
    content = read_bytes(path)
    if content.startswith(PARQUET_SIGNATURE) and b"\0" in content:
        table = read_parquet(path, content)
    elif content.startswith(SIGNATURES):
        table = _first_sheet(path, read_sheets(path, content), find)
    else:
        table = read_delimited(path, decode(path, content, encoding), find, delimiter)
    if not len(table.lines):
        raise ValueError(f"{path}: there are no rows under the header; fill it or leave it out")
    return table


def _first_sheet(path: str, sheets: dict[str, str], find: Finder) -> Table:
    fitting, errors = [], []
    for name, text in sheets.items():
        try:
            find(path, text.split("\n", 1000)[:1000], ",")
            fitting.append(name)
        except NoHeader as error:
            errors.append((len(text), error))
    if not fitting:
        raise max(errors, key=lambda each: each[0])[1]
    name, *others = fitting
    if others:
        logger.warning(
            "%s: read the sheet %r, and left out %s; save those as files of their own to fit them",
            *(path, name, listing(others)),
        )
    where = path if len(sheets) == 1 else f"{path}, sheet {name!r}"
    return read_delimited(where, sheets[name], find, ",", ragged=True)


PARQUET_SIGNATURE = b"PAR1"


def read_parquet(path: str, content: bytes) -> Table:
    """Return the file's columns in their own types, a named pandas index among them."""
    try:
        stored = pq.ParquetFile(pa.BufferReader(content)).read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{path}: the Parquet file is damaged; copy or write it again") from error
    # pandas keeps an evenly spaced index in the metadata alone.
    for index in (stored.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] not in (None, *stored.column_names):
            values = np.arange(index["start"], index["stop"], index["step"])
            if len(values) == stored.num_rows:
                stored = stored.append_column(str(index["name"]), pa.array(values))
    names = ["" if name.startswith("__index_level_") else name for name in stored.column_names]
    cells = [_plain(column.combine_chunks()) for column in stored.columns]
    columns = name_columns(path, [name.strip() for name in names], cells)
    return Table(path, columns, np.arange(1, stored.num_rows + 1))


def _plain(column: pa.Array) -> pa.Array:
    """Give categories, decimals and all kinds of strings the form that a text file gives them."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    strings = (pa.string(), pa.large_string(), pa.string_view(), pa.null())
    if column.type in strings or pa.types.is_decimal(column.type):
        return pc.utf8_trim_whitespace(column.cast(pa.string())).fill_null("")
    return column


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
