"""Text tables: their header, their delimiter, and their columns as strings."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .table import MISSING, NoHeader, Table, fold, logger, name_columns, no_such_column

# Find the header of a text table, and with it the delimiter.
#
# The caller knows the name of one column, so the header is the line that has it as a cell.

SPACES = " "
SEARCHED_LINES = 1000

DELIMITERS = ",;\t|"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES}
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    """A line of column names. `index` counts lines from 0. One that is not `written` is made up."""

    index: int
    delimiter: str
    names: list[str]
    written: bool = True


Finder = Callable[[str, Sequence[str], str | None], Header]
"""Gives the header from the path, the first lines and a stated delimiter, or raises `NoHeader`."""


def find_header(
    path: str, lines: Sequence[str], dim: str, delimiter: str | None, first: bool = False
) -> Header:
    """Return the line that names the column `dim`, below any title or comments, or the `first`."""
    filled = {index: line for index, line in enumerate(lines) if line.strip()}
    if not filled:
        raise ValueError(f"{path}: the file is empty; a table needs a header and rows")
    stated = stated_delimiter(delimiter, lines)
    plain = {index: line for index, line in filled.items() if not is_comment(line)}
    # NumPy's savetxt, among others, writes the header as a comment.
    uncommented = {index: line.lstrip("# ") for index, line in filled.items()}
    for candidates in (plain, uncommented):
        for delimiters in [stated] if stated else [DELIMITERS, SPACES]:
            if header := _last_above_data(candidates, dim, delimiters, first):
                return header
    raise _no_header(path, list((plain or uncommented).values()), dim, stated)


def is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def split(line: str, delimiter: str) -> list[str]:
    """Cut one line into trimmed cells."""
    if delimiter == SPACES:
        line = line.replace("\t", SPACES).strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # The wrong delimiter can make one overlong cell of a very wide row.
        return [line]
    return [cell.strip() for cell in cells]


def stated_delimiter(option: str | None, lines: Sequence[str]) -> str | None:
    if option is None:
        hint = _EXCEL_HINT.fullmatch(lines[0] if lines else "")
        return hint[1] if hint else None
    delimiter = _DELIMITER_NAMES.get(option.lower(), option)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"delimiter={option!r} cannot be used; give one character, tab or space")
    return delimiter


def _last_above_data(
    lines: dict[int, str], dim: str, delimiters: Iterable[str], first: bool
) -> Header | None:
    """Return the last line to name `dim` before the data begin, as a title may name it too."""
    header = None
    for index, line in lines.items():
        splits = (Header(index, mark, split(line, mark)) for mark in delimiters)
        naming = [each for each in splits if _has_column(each.names, dim)]
        if naming:
            header = max(naming, key=lambda each: len(each.names))
        if header and (first or (not naming and _is_data(line, header, dim))):
            break
    return header


def _has_column(names: Sequence[str], dim: str) -> bool:
    return sum(map(bool, names)) > 1 and fold(dim) in map(fold, names)


def _is_data(line: str, header: Header, dim: str) -> bool:
    cells = split(line, header.delimiter)
    position = [fold(name) for name in header.names].index(fold(dim))
    site = cells[position] if position < len(cells) else ""
    return sum(map(bool, cells)) > 1 and any(map(str.isdigit, site))


def _no_header(path: str, lines: Sequence[str], dim: str, stated: str | None) -> ValueError:
    """Explain the failure by the line that most resembles a header."""
    rows = (split(line, mark) for line in lines[:20] for mark in stated or DELIMITERS)
    names = max(([cell for cell in row if cell] for row in rows), key=len)
    if len(names) < 2:
        return NoHeader(
            f"{path}: found no header with {dim!r} and a second column, only {lines[0][:80]!r}; "
            "check dim=, or pass delimiter="
        )
    if not any(name[0].isalpha() for name in names):
        return NoHeader(
            f"{path}: no header names {dim!r}; add a line of column names on top, "
            "or give the columns by number, as in dim='0' and var='1'"
        )
    return no_such_column(path, dim, names)


# Cut a text table into columns of strings.

_CELLS_PER_BATCH = 20_000
_ROW = pa.large_list(pa.string())


def read_delimited(
    path: str, text: str, find: Finder, delimiter: str | None, ragged: bool = False
) -> Table:
    """Return the table under the header, without comments and empty rows.

    In a `ragged` table, as in a workbook, rows end with their last value.
    """
    header = find(path, list(islice(_lines(text), SEARCHED_LINES)), delimiter)
    *above, body = (text + "\n").split("\n", header.index + 1)
    above = above[:-1] if header.written else above
    filled = (line for line in above if line.strip(DELIMITERS + ' "'))
    if titles := [line for line in filled if not (is_comment(line) or _EXCEL_HINT.fullmatch(line))]:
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
            "or pass delimiter="
        )
    if short.any():
        logger.warning(
            "%s: %d row(s) end early, from line %d; their last cells count as missing",
            *(path, short.sum(), lines[short.argmax()]),
        )


_DELIMITERS = f";\t|,{SPACES}"  # A comma may also be a decimal mark.
_SAMPLE = 20
_NUMBER = re.compile(r"[-+−]?[\d.,]*\d[\d.,]*(e[-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)


def find_first_row(path: str, lines: Sequence[str], column: int, delimiter: str | None) -> Header:
    """Return a header of numbers, to stand above the first line that has a site in `column`."""
    filled = {k: line for k, line in enumerate(lines) if line.strip() and not is_comment(line)}
    stated = stated_delimiter(delimiter, lines)
    for mark in stated or _DELIMITERS:
        rows = {k: split(line, mark) for k, line in filled.items()}
        widths = [len(cells) for cells in list(rows.values())[-_SAMPLE:]]
        if 2 * sum(width > max(column, 1) for width in widths) > len(widths):
            break
    else:
        raise NoHeader(
            f"{path}: the rows have no column {column} beside another; columns count from 0, so "
            "check dim=, or pass delimiter="
        )
    width = max(widths, key=widths.count)
    data = (k for k, cells in rows.items() if len(cells) >= width and _is_site(cells[column]))
    if (first := next(data, None)) is None:
        raise NoHeader(f"{path}: column {column} holds no numbers or dates; columns count from 0")
    width = max(len(cells) for k, cells in rows.items() if k >= first)
    return Header(first - 1, mark, [str(number) for number in range(width)], written=False)


def _is_site(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) or sum(map(str.isdigit, cell)) >= 4


def is_written(header: Header, lines: Sequence[str]) -> bool:
    """Tell a header that has a number for a name from a row that happens to hold that number."""
    below = [split(line, header.delimiter) for line in lines[header.index + 1 :] if line.strip()]
    above = [line for line in lines[: header.index] if line.strip() and not is_comment(line)]
    if any(len(split(line, header.delimiter)) >= len(header.names) for line in above):
        return False
    names = [name for name in header.names if name]
    if names in ([str(k) for k in range(first, first + len(names))] for first in (0, 1)):
        return True
    if any(_is_site(name) and not name.isdecimal() for name in names):
        return False
    return any(
        name.lower() not in MISSING and not _is_site(name) and _is_site(cell)
        for name, cell in zip(header.names, below[0] if below else [], strict=False)
    )
