"""Find the header of a text table, and with it the delimiter.

The caller knows the name of one column, so the header is the line that has it as a cell.
"""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from cssd_xr.readers.tables.table import NoHeader, fold, no_such_column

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


def find_header(
    path: str, lines: Sequence[str], dim: str, delimiter: str | None, first: bool = False
) -> Header:
    """Return the line that names the column `dim`, below any title or comments, or the `first`."""
    filled = {index: line for index, line in enumerate(lines) if line.strip()}
    if not filled:
        raise ValueError(f"{path}: the file is empty; a table needs a header and rows")
    stated = stated_delimiter(delimiter, lines[0])
    plain = {index: line for index, line in filled.items() if not is_comment(line)}
    # NumPy's savetxt, among others, writes the header as a comment.
    uncommented = {index: line.lstrip("# ") for index, line in filled.items()}
    for candidates in (plain, uncommented):
        for delimiters in [stated] if stated else [DELIMITERS, SPACES]:
            if header := _last_above_data(candidates, dim, delimiters, first):
                return header
    raise _no_header(path, list((plain or uncommented).values()), dim, stated)


def is_comment(line: str) -> bool:
    """Tell whether a line has the comment sign in front."""
    return line.lstrip().startswith("#")


def is_title(line: str) -> bool:
    """Tell whether a line above the header says something, and is not marked as a comment."""
    return bool(line.strip(DELIMITERS + ' "')) and not (
        is_comment(line) or _EXCEL_HINT.fullmatch(line)
    )


def split(line: str, delimiter: str) -> list[str]:
    """Cut one line into trimmed cells."""
    if delimiter == SPACES:
        line = line.replace("\t", SPACES).strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # The wrong delimiter can make one overlong cell of a very wide row.
        return [line]
    return [cell.strip() for cell in cells]


def stated_delimiter(option: str | None, first_line: str) -> str | None:
    if option is None:
        hint = _EXCEL_HINT.fullmatch(first_line)
        return hint[1] if hint else None
    delimiter = _DELIMITER_NAMES.get(option.lower(), option)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"--delimiter {option!r} cannot be used; give one character, tab or space")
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
            "check --dim, or pass --delimiter"
        )
    if not any(name[0].isalpha() for name in names):
        return NoHeader(
            f"{path}: no header names {dim!r}; add a line of column names on top, "
            "or give the columns by number, as in --dim 0 --var 1"
        )
    return no_such_column(path, dim, names)
