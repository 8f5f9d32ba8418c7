"""The sheets of an Excel workbook, as comma-separated text with one line for each row."""

import csv
import datetime
import io
import warnings
from collections.abc import Iterable
from typing import Any

from cssd_xr.readers.tables.files import ZIP_SIGNATURE

SIGNATURES = (ZIP_SIGNATURE, b"\xd0\xcf\x11\xe0")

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
