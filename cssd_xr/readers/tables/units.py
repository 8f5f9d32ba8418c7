"""The rows between a header and its data, which give units or say how a logger sampled."""

import re
from dataclasses import replace

from cssd_xr.readers.tables.table import MISSING, Table, logger

MOST_ROWS = 4

_FIELD_WIDTH = re.compile(r"\d*[sdn]", re.IGNORECASE)  # as in the USGS's RDB files
_ABOUT_SITES = re.compile(r"\D*|.*\bsince\b.*|\W*(utc|gmt|iso).*", re.IGNORECASE)
_VALUE = re.compile(r"[-+−]?[\d.,' ]*\d[\d.,]*(e[-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)


def without_units_rows(table: Table, sites: str | None) -> Table:
    """Return the table from its first row of data on, with the units of its columns."""
    if table.delimiter is None:
        return table
    top = {name: cells[:MOST_ROWS].to_pylist() for name, cells in table.columns.items()}
    rows = [dict(zip(top, cells, strict=True)) for cells in zip(*top.values(), strict=True)]
    count = next((k for k, row in enumerate(rows) if not _describes(row, sites)), 0)
    if not count:
        return table
    stated = next((row for row in rows[:count] if not _gives_widths(row)), {})
    units = {name: cell.strip("[]() ") for name, cell in stated.items()}
    units = {name: text for name, text in units.items() if text.lower() not in MISSING}
    logger.info("%s: took line %d for units, not for data.", table.path, table.lines[0])
    columns = {name: cells[count:] for name, cells in table.columns.items()}
    return replace(table, columns=columns, lines=table.lines[count:], units=units)


def _gives_widths(row: dict[str, str]) -> bool:
    cells = row.values()
    return all(map(_FIELD_WIDTH.fullmatch, cells)) and any(cell[0].isdigit() for cell in cells)


def _describes(row: dict[str, str], sites: str | None) -> bool:
    """A row with no site and no value. The one number that it may hold is the unit 1."""
    if _gives_widths(row):
        return True
    if sites is None or not _ABOUT_SITES.fullmatch(row[sites]):
        return False
    return not any(_VALUE.fullmatch(cell) and cell != "1" for cell in row.values())
