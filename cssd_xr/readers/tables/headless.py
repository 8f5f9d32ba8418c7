"""Tables without a header, whose columns go by their numbers from 0."""

import re
from collections.abc import Sequence

from cssd_xr.readers.tables.header import SPACES, Header, is_comment, split, stated_delimiter
from cssd_xr.readers.tables.table import MISSING, NoHeader

_DELIMITERS = f";\t|,{SPACES}"  # A comma may also be a decimal mark.
_SAMPLE = 20
_NUMBER = re.compile(r"[-+−]?[\d.,]*\d[\d.,]*(e[-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)


def find_first_row(path: str, lines: Sequence[str], column: int, delimiter: str | None) -> Header:
    """Return a header of numbers, to stand above the first line that has a site in `column`."""
    filled = {k: line for k, line in enumerate(lines) if line.strip() and not is_comment(line)}
    stated = stated_delimiter(delimiter, lines[0] if lines else "")
    for mark in stated or _DELIMITERS:
        rows = {k: split(line, mark) for k, line in filled.items()}
        widths = [len(cells) for cells in list(rows.values())[-_SAMPLE:]]
        if 2 * sum(width > max(column, 1) for width in widths) > len(widths):
            break
    else:
        raise NoHeader(
            f"{path}: the rows have no column {column} beside another; columns count from 0, so "
            "check --dim, or pass --delimiter"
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
