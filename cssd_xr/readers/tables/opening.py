"""From a file of any format to the table that has a certain column."""

from collections.abc import Callable, Sequence

from cssd_xr.readers.tables.decoding import decode
from cssd_xr.readers.tables.delimited import read_delimited
from cssd_xr.readers.tables.files import read_bytes
from cssd_xr.readers.tables.header import Header
from cssd_xr.readers.tables.parquet import PARQUET_SIGNATURE, read_parquet
from cssd_xr.readers.tables.table import NoHeader, Table, listing, logger
from cssd_xr.readers.tables.workbooks import SIGNATURES, read_sheets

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
