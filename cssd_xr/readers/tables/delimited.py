"""Cut a text table into columns of strings."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cssd_xr.readers.tables.header import (
    SEARCHED_LINES,
    SPACES,
    Header,
    is_comment,
    is_title,
    split,
)
from cssd_xr.readers.tables.table import MISSING, Table, logger, name_columns

_CELLS_PER_BATCH = 20_000
_ROW = pa.large_list(pa.string())


def read_delimited(
    path: str, text: str, find: Callable[..., Header], delimiter: str | None, ragged: bool = False
) -> Table:
    """Return the table under the header, without comments and empty rows.

    In a `ragged` table, as in a workbook, rows end with their last value.
    """
    header = find(path, list(islice(_lines(text), SEARCHED_LINES)), delimiter)
    *above, body = (text + "\n").split("\n", header.index + 1)
    above = above[:-1] if header.written else above
    if titles := [line for line in above if is_title(line)]:
        logger.warning(
            "%s: skipped %d line(s) above the header, from %r", path, len(titles), titles[0][:60]
        )
    body = _trim(_blank_comments(path, body, header), header.delimiter)
    rows, lines = _split_rows(path, body, header)
    cells, lines = _to_columns(path, rows, lines, header, ragged)
    return Table(path, name_columns(path, header.names, cells), lines, header.delimiter)


def _lines(text: str) -> Iterator[str]:
    """Yield lines one by one, where a list of them would take several times the text's memory."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + 100_000)
        stop = len(text) if stop < 0 else stop
        yield from text[start:stop].split("\n")
        start = stop + 1


def _blank_comments(path: str, body: str, header: Header) -> str:
    """Empty the comment lines, which keeps the numbers of the others."""
    if "#" not in body:
        return body
    lines = body.split("\n")
    marked = {
        row: split(line, header.delimiter) for row, line in enumerate(lines) if is_comment(line)
    }
    comments = {row for row, cells in marked.items() if cells[0].lower() not in MISSING}
    like_rows = sorted(row for row in comments if len(marked[row]) == len(header.names))
    if like_rows and not any(line.strip() and not is_comment(line) for line in lines):
        comments.difference_update(like_rows)  # Every row has the sign: ids such as #1 and #2.
    elif like_rows:
        logger.warning(
            "%s: skipped %d row(s) that start with #, from line %d; quote the cell to keep one",
            *(path, len(like_rows), header.index + 2 + like_rows[0]),
        )
    return "\n".join("" if row in comments else line for row, line in enumerate(lines))


def _trim(body: str, delimiter: str) -> str:
    """Remove the stray spaces that would change how lines are cut."""
    if delimiter == SPACES:
        return "\n".join(line.strip() for line in _lines(body.replace("\t", SPACES)))
    return re.sub(f'" +(?=[{re.escape(delimiter)}\n])', '"', body)


def _split_rows(path: str, body: str, header: Header) -> tuple[pa.Array, np.ndarray]:
    """Return the rows as lists of cells, and the line on which each begins."""
    first_line = header.index + 2
    if '"' not in body and header.delimiter != SPACES:
        # Without quotes a row is a line, and Arrow cuts those several times faster.
        lines = pc.split_pattern(pa.array([body], pa.large_string()), "\n").flatten()
        cells = pc.split_pattern(lines, header.delimiter).cast(_ROW)
        return cells, first_line + np.arange(len(lines))
    reader = csv.reader(
        (line + "\n" for line in _lines(body)),
        delimiter=header.delimiter,
        skipinitialspace=True,
        strict=True,
    )
    batch_size = 1 + _CELLS_PER_BATCH // len(header.names)
    batches, rows, consumed = [], [], [0]
    try:
        for row in reader:
            rows.append(row)
            consumed.append(reader.line_num)
            if len(rows) == batch_size:
                batches.append(pa.array(rows, _ROW))
                rows = []
    except csv.Error:
        raise ValueError(
            f"{path}, line {first_line + consumed[-1]}: a quotation mark is not closed at the end "
            'of its cell; close it, and write "" for one inside a cell'
        ) from None
    batches.append(pa.array(rows, _ROW))
    return pa.concat_arrays(batches), first_line + np.array(consumed)[:-1]


def _to_columns(
    path: str, rows: pa.Array, lines: np.ndarray, header: Header, ragged: bool
) -> tuple[list[pa.Array], np.ndarray]:
    """Return one trimmed column for each cell of the header, and the lines of the rows kept."""
    cells = pc.utf8_trim_whitespace(rows.flatten())
    offsets = rows.offsets.to_numpy()
    starts, lengths = offsets[:-1], np.diff(offsets)
    # The width of a row runs to its last filled cell, and is not positive for an empty row.
    filled = np.flatnonzero(pc.binary_length(cells).to_numpy())
    widths = np.append(0, filled + 1)[np.searchsorted(filled, offsets[1:])] - starts
    starts, lengths, widths, lines = (each[widths > 0] for each in (starts, lengths, widths, lines))
    if not ragged:
        _check_widths(path, lengths, widths, lines, header)
    elif (beyond := widths > len(header.names)).any():
        logger.warning("%s: left out cells beside the table, from row %d", path, lines[beyond][0])
    columns = [
        cells.take(pa.array(starts + position, mask=lengths <= position)).fill_null("")
        for position in range(len(header.names))
    ]
    return columns, lines


def _check_widths(
    path: str, lengths: np.ndarray, widths: np.ndarray, lines: np.ndarray, header: Header
) -> None:
    expected = max(position for position, name in enumerate(header.names, start=1) if name)
    short = lengths < expected
    # Between spaces there is no telling which cell of a short row is the absent one.
    refused = (widths > len(header.names)) | (short & (header.delimiter == SPACES))
    if refused.any():
        row = refused.argmax()
        raise ValueError(
            f"{path}, line {lines[row]}: {widths[row]} cells under {expected} column names; "
            f"give each column one cell, quoting any that holds {header.delimiter!r}, "
            "or pass --delimiter"
        )
    if short.any():
        logger.warning(
            "%s: %d row(s) end early, from line %d; their last cells count as missing",
            *(path, short.sum(), lines[short.argmax()]),
        )
