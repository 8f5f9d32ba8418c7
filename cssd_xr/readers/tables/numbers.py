"""Read a table's columns as numbers, whichever way they mark decimals and thousands."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .table import MISSING, Table, first_true, logger

_OTHER_MARK = {".": ",", ",": "."}
_USUAL_MARK = {",": ".", ";": ",", None: "."}  # by delimiter
_GROUPING = " '’\u00a0\u2009\u202f"
_SETTLE = "pass decimal='.' or decimal=','"


def _number_pattern(mark: str) -> str:
    separator = f"[{_OTHER_MARK[mark]}{_GROUPING}]"
    # Groups of two before the last are the Indian style, as in 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}({separator}\d{{3}})+|[1-9]\d?({separator}\d\d)+{separator}\d{{3}}"
    digits = rf"(\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+"
    return rf"(?i)^[-+−–]?(({digits})(e[-+−]?\d+)?|inf|infinity)$"


_NUMBER = {mark: _number_pattern(mark) for mark in _OTHER_MARK}
_TWO_READINGS = r"^[-+−–]?[1-9]\d{0,2}[.,]\d{3}$"


@dataclass
class Numbers:
    """The numbers of one table, whose columns help to tell each other's decimal mark.

    The columns in `labels` have no say: an id such as 207.10 is not a number.
    """

    table: Table
    decimal: str | None
    labels: Collection[str] = ()

    def is_numeric(self, column: str) -> bool:
        """Tell whether at least half of a column's filled cells are numbers."""
        if not self.table.is_text(column):
            kind = self.table.columns[column].type
            return pa.types.is_integer(kind) or pa.types.is_floating(kind)
        cells = self.table.cells(column).drop_null()
        if _as_floats(cells) is not None:
            return True
        return 2 * pc.or_(_fits(cells, "."), _fits(cells, ",")).true_count >= len(cells)

    def values(self, column: str) -> np.ndarray:
        """Return a column as floats, with NaN where a value is missing."""
        numbers = self._numbers(column)
        if numbers.type != pa.float32():
            numbers = numbers.cast(pa.float64(), safe=False)
        return numbers.to_numpy(zero_copy_only=False, writable=True)

    def exact(self, column: str) -> pa.Array:
        """Return a column as integers if it is written so, and otherwise as floats."""
        numbers = self._numbers(column)
        if pa.types.is_floating(numbers.type) or (
            self.table.is_text(column) and not _all(pc.match_substring_regex(numbers, r"^-?\d+$"))
        ):
            return numbers.cast(pa.float64())
        for integer in (pa.int64(), pa.uint64()):
            try:
                return numbers.cast(integer)
            except pa.ArrowInvalid:
                continue
        raise ValueError(
            f"{self.table.path}: the integers in column {column!r} do not fit in 64 bits; "
            "subtract an origin from them"
        )

    def _numbers(self, column: str) -> pa.Array:
        """Return typed numbers as they are, and text spelled the way Arrow reads it."""
        if not self.table.is_text(column):
            if not self.is_numeric(column):
                raise ValueError(
                    f"{self.table.path}: column {column!r} holds "
                    f"{self.table.columns[column].type}, not numbers; choose another column"
                )
            return self.table.columns[column]
        cells = self.table.cells(column)
        if self._is_plain(cells):
            return cells
        mark = self.decimal or _evident_mark(cells) or self._borrowed_mark(column, cells)
        stray = first_true(pc.invert(_fits(cells, mark)))
        if stray >= 0:
            raise ValueError(
                f"{self.table.describe(column, stray)} is not a number with the decimal mark "
                f"{mark!r}; correct it, empty the cell, or choose other columns with var="
            )
        cells = pc.replace_substring_regex(cells, f"[+{_OTHER_MARK[mark]}{_GROUPING}]", "")
        return pc.replace_substring(pc.replace_substring_regex(cells, "[−–]", "-"), mark, ".")

    def _is_plain(self, cells: pa.Array) -> bool:
        """Tell whether a column needs no respelling, which spares clean tables the patterns."""
        if pc.any(pc.starts_with(cells, "+")).as_py() or _as_floats(cells) is None:
            return False
        if (self.decimal or _USUAL_MARK.get(self.table.delimiter)) != ".":
            return not pc.any(pc.match_substring(cells, ".")).as_py()
        return self.decimal == "." or "," not in self._evident_marks

    def _borrowed_mark(self, column: str, cells: pa.Array) -> str:
        """Choose the decimal mark of a column that does not show it, such as 1.234 throughout."""
        row = first_true(pc.match_substring_regex(cells, _TWO_READINGS))
        if row < 0:
            return "."
        written = cells[row].as_py()[-4]
        usual = _USUAL_MARK.get(self.table.delimiter)
        if len(self._evident_marks) == 1:
            (mark,) = self._evident_marks
            if mark == written or usual in (mark, None):
                return mark
        elif written == "." == usual:
            return "."
        cell = self.table.describe(column, row)
        if written == "." and usual is None and not self._evident_marks:
            logger.warning("%s is read as a decimal; if it is thousands, pass decimal=','", cell)
            return "."
        raise ValueError(f"{cell} may have a decimal mark or a thousands separator; {_SETTLE}")

    @cached_property
    def _evident_marks(self) -> set[str]:
        """The decimal marks that the table's numeric columns show beyond doubt."""
        marks = set()
        for column in self.table.columns:
            if column not in self.labels and self.table.is_text(column):
                cells = self.table.cells(column)
                if _as_floats(cells) is not None:
                    marks |= {"."} if _shows_point(cells) else set()
                elif (mark := _evident_mark(cells)) and _all(_fits(cells, mark)):
                    marks.add(mark)
        return marks


def _evident_mark(cells: pa.Array) -> str | None:
    """Return the decimal mark that makes numbers of more cells than the other does."""
    point, comma = _fits(cells, "."), _fits(cells, ",")
    if point.equals(comma):
        return None
    return "." if point.true_count >= comma.true_count else ","


def _shows_point(floats: pa.Array) -> bool:
    """Tell whether any of some plain numbers has a point that cannot separate thousands."""
    with_point = floats.filter(pc.match_substring(floats, "."))
    return not _all(pc.match_substring_regex(with_point, _TWO_READINGS))


def _fits(cells: pa.Array, mark: str) -> pa.Array:
    return pc.match_substring_regex(cells, _NUMBER[mark])


def _as_floats(cells: pa.Array) -> pa.Array | None:
    try:
        # Failing is slow for each cell, so a few go first.
        cells[:100].cast(pa.float64())
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _all(mask: pa.Array) -> bool:
    return mask.false_count == 0


# Units: in the rows between a header and its data, or in every cell.

MOST_ROWS = 4

_FIELD_WIDTH = re.compile(r"\d*[sdn]", re.IGNORECASE)  # as in the USGS's RDB files
_ABOUT_SITES = re.compile(r"\D*|.*\bsince\b.*|\W*(utc|gmt|iso).*", re.IGNORECASE)
_VALUE = re.compile(r"[-+−]?[\d.,' ]*\d[\d.,]*(e[-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
_QUANTITY_NUMBER = r"[-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?"
_WITH_UNIT = re.compile(
    rf"(?P<before>[$€£¥]\s*)?{_QUANTITY_NUMBER}(?P<after>\s*[^\d\s.,:/+-]\S{{0,11}})?"
)


def without_units_rows(table: Table, sites: str) -> Table:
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


def _without_repeats(table: Table, sites: str, heads: list[dict[str, str]], count: int) -> Table:
    """Files that were joined, and some exports, repeat their heading before each series."""
    rows = np.flatnonzero(pc.is_in(table.columns[sites], pa.array([head[sites] for head in heads])))
    rows = rows[rows >= count]
    cells = zip(*(column.take(rows).to_pylist() for column in table.columns.values()), strict=True)
    repeats = [
        row
        for row, own in zip(rows, cells, strict=True)
        if dict(zip(table.columns, own, strict=True)) in heads
    ]
    return table.take(np.delete(np.arange(len(table.lines)), repeats)) if repeats else table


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
        pattern = rf"^{before}\s*({_QUANTITY_NUMBER})\s*{after}$"
        if not pc.match_substring_regex(cells, pattern).false_count:
            bare = {name: pc.replace_substring_regex(cells, pattern, r"\1").fill_null("")}
            units = table.units | {name: unit.strip()}
            table = replace(table, columns=table.columns | bare, units=units)
    return table


def _gives_widths(row: dict[str, str]) -> bool:
    cells = row.values()
    return all(map(_FIELD_WIDTH.fullmatch, cells)) and any(cell[0].isdigit() for cell in cells)


def _describes(row: dict[str, str], sites: str) -> bool:
    """A row with no site and no value. The one number that it may hold is the unit 1."""
    if _gives_widths(row):
        return True
    if not _ABOUT_SITES.fullmatch(row[sites]):
        return False
    return not any(_VALUE.fullmatch(cell) and cell != "1" for cell in row.values())
