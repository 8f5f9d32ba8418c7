"""From a file of any format to the table that has a certain column."""

import codecs
import csv
import datetime
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from charset_normalizer import from_bytes

from ...io.locations import Location
from .delimited import Finder, read_delimited
from .table import NoHeader, Table, listing, logger, name_columns

GZIP_SIGNATURE, ZIP_SIGNATURE, PARQUET_SIGNATURE = b"\x1f\x8b", b"PK\x03\x04", b"PAR1"
WORKBOOK_SIGNATURES = ZIP_SIGNATURE, b"\xd0\xcf\x11\xe0"

MOST_TABLE_BYTES = 2**31
"""Gzip and Parquet files count `PACKING` times their size, and workbooks what they unpack to."""
PACKING = 4
MOST_GZIP_BYTES = 2**34
_TRUSTED_BYTES, _PIECE_BYTES = 2**28, 2**22

_SUFFIX = re.compile(r"\.((csv|tsv|tab|txt|dat)(\.gz)?|parquet|pq)$", re.IGNORECASE)
_OTHER_SUFFIX = re.compile(r"(?<=.)\.[a-z]\w*(\.gz)?$", re.IGNORECASE)


def is_table(path: str) -> bool:
    """Tell whether a path or URL has the suffix of a text table or of Parquet."""
    return _SUFFIX.search(_file_name(path)) is not None


def stem(path: str) -> str:
    """Return the name of a file without its folder and its suffixes. A number is no suffix."""
    return (_SUFFIX if is_table(path) else _OTHER_SUFFIX).sub("", _file_name(path))


def open_table(path: str, find: Finder, encoding: str | None, delimiter: str | None) -> Table:
    """Return the table, which has at least one row. Of a workbook, the first sheet that fits."""
    content = read_bytes(path)
    if content.startswith(PARQUET_SIGNATURE) and b"\0" in content:
        table = read_parquet(path, content)
    elif content.startswith(WORKBOOK_SIGNATURES):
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


# Turn a file's bytes into text.

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ARRAY_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"\x89HDF", b"II*\0", b"MM\0*")
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949", "cp950"]
_SAMPLE_SIZE = 4096


def decode(path: str, content: bytes, encoding: str | None) -> str:
    """Return the text, with no byte-order mark and a line feed for every line ending."""
    if content.startswith(_ARRAY_SIGNATURES):
        raise ValueError(f"{path}: this is netCDF or a raster; unpack it, or name it .nc or .tif")
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    encoding = next(marked, None) or encoding or _unmarked_utf16(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"encoding={encoding!r} is unknown; use a name such as utf-8 or cp1252"
        ) from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"{path}: byte {error.start} is not valid {encoding}; "
                "pass the right encoding=, or save the file again as UTF-8"
            ) from None
        text = _decode_code_page(path, content)
    if "\0" in text:
        raise ValueError(f"{path}: this is not text; save the table as CSV, or pass encoding=")
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(content: bytes) -> str | None:
    """Recognise UTF-16 by the zero byte that it puts beside each digit and delimiter."""
    sample = content[:_SAMPLE_SIZE]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) <= len(sample) / 10:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _decode_code_page(path: str, content: bytes) -> str:
    """Decode with the likeliest code page. They all agree on numbers, but not on labels."""
    sample = b"\n".join([line for line in content.splitlines() if not line.isascii()][:200])
    plausible = from_bytes(sample, cp_isolation=_CODE_PAGES)
    # A few accents are too little to rank code pages by, so the commonest wins if it is plausible.
    western = any("cp1252" in match.could_be_from_charset for match in plausible)
    guesses = [] if western else [match.encoding for match in plausible]
    encoding = next(name for name in [*guesses, "cp1252", "latin-1"] if _decodes(content, name))
    example = re.findall(r"\w{0,20}[^\x00-\x7f]\w{0,20}", sample.decode(encoding))[0]
    logger.warning(
        "%s: not UTF-8, so read as %s, which gives %r; pass encoding= if that is misspelt",
        *(path, encoding, example),
    )
    return content.decode(encoding)


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


# The sheets of an Excel workbook, as comma-separated text with one line for each row.

Sheets = dict[str, Iterable[Iterable[Any]]]


def read_sheets(path: str, content: bytes) -> dict[str, str]:
    """Return the visible sheets that hold anything, by name. Formulas give their saved values."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            sheets = _xlsx(content) if content.startswith(ZIP_SIGNATURE) else _xls(content)
            texts = {name: _as_text(rows) for name, rows in sheets.items()}
    except Exception as error:  # The libraries have no error class for a damaged file.
        raise ValueError(
            f"{path}: cannot be read as an Excel workbook ({error}); if it is an archive, unpack "
            "it, and else save it again as .xlsx without a password, or as CSV"
        ) from error
    if not any(text.strip() for text in texts.values()):
        raise ValueError(f"{path}: the workbook is empty; a table needs a header and rows")
    return {name: text for name, text in texts.items() if text.strip()}


def _xlsx(content: bytes) -> Sheets:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs state a wrong size, which would cut rows off.
    return {sheet.title: sheet.iter_rows(values_only=True) for sheet in sheets}


def _xls(content: bytes) -> Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    sheets = (sheet for sheet in book.sheets() if not sheet.visibility)
    return {sheet.name: [map(value, row) for row in sheet.get_rows()] for sheet in sheets}


def _as_text(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        cells = list(map(_spelled, row))
        while cells and not cells[-1]:
            cells.pop()
        writer.writerow(cells)
    return text.getvalue()


def _spelled(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else " ".join(str(value).splitlines())
