"""Units: in the rows between a header and its data, or in every cell."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cssd_xr.readers.tables.table import MISSING, Table, logger

MOST_ROWS = 4

_FIELD_WIDTH = re.compile(r"\d*[sdn]", re.IGNORECASE)  # as in the USGS's RDB files
_ABOUT_SITES = re.compile(r"\D*|.*\bsince\b.*|\W*(utc|gmt|iso).*", re.IGNORECASE)
_VALUE = re.compile(r"[-+−]?[\d.,' ]*\d[\d.,]*(e[-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
_NUMBER = r"[-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?"
_WITH_UNIT = re.compile(rf"(?P<before>[$€£¥]\s*)?{_NUMBER}(?P<after>\s*[^\d\s.,:/+-]\S{{0,11}})?")


def without_units_rows(table: Table, sites: str | None) -> Table:
    """Return the table from its first row of data on, with the units of its columns."""
    if table.delimiter is None:
        return table
    top = {name: cells[:MOST_ROWS].to_pylist() for name, cells in table.columns.items()}
    rows = [dict(zip(top, cells, strict=True)) for cells in zip(*top.values(), strict=True)]
    count = next((k for k, row in enumerate(rows) if not _describes(row, sites)), 0)
    table = _without_repeats(table, sites, [dict(zip(top, top, strict=True)), *rows[:count]], count)
    if not count:
        return table
    stated = next((row for row in rows[:count] if not _gives_widths(row)), {})
    units = {name: cell.strip("[]() ") for name, cell in stated.items()}
    units = {name: text for name, text in units.items() if text.lower() not in MISSING}
    logger.info("%s: took line %d for units, not for data.", table.path, table.lines[0])
    columns = {name: cells[count:] for name, cells in table.columns.items()}
    return replace(table, columns=columns, lines=table.lines[count:], units=units)


def _without_repeats(
    table: Table, sites: str | None, heads: list[dict[str, str]], count: int
) -> Table:
    """Files that were joined, and some exports, repeat their heading before each series."""
    if sites is None:
        return table
    rows = np.flatnonzero(pc.is_in(table.columns[sites], pa.array([head[sites] for head in heads])))
    rows = rows[rows >= count]
    cells = zip(*(column.take(rows).to_pylist() for column in table.columns.values()), strict=True)
    repeats = [
        row
        for row, own in zip(rows, cells, strict=True)
        if dict(zip(table.columns, own, strict=True)) in heads
    ]
    if not repeats:
        return table
    kept = np.delete(np.arange(len(table.lines)), repeats)
    columns = {name: column.take(kept) for name, column in table.columns.items()}
    return replace(table, columns=columns, lines=table.lines[kept])


def _unit_of(table: Table, name: str) -> str:
    """That of the column's first filled cell, with a space where the number stands."""
    first = table.cells(name)[:1000].drop_null()[:1].to_pylist()
    match = _WITH_UNIT.fullmatch(first[0]) if first else None
    return f"{(match['before'] or '').strip()} {(match['after'] or '').strip()}" if match else " "


def has_unit(table: Table, name: str) -> bool:
    return table.is_text(name) and _unit_of(table, name) != " "


def without_units_in_cells(table: Table, names: Iterable[str]) -> Table:
    """Those of these columns in which every cell has the same unit, as in 21.5 °C, lose it."""
    for name in [name for name in names if has_unit(table, name)]:
        cells, unit = table.cells(name), _unit_of(table, name)
        before, after = map(re.escape, unit.split(" "))
        pattern = rf"^{before}\s*({_NUMBER})\s*{after}$"
        if not pc.match_substring_regex(cells, pattern).false_count:
            bare = {name: pc.replace_substring_regex(cells, pattern, r"\1").fill_null("")}
            units = table.units | {name: unit.strip()}
            table = replace(table, columns=table.columns | bare, units=units)
    return table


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
