"""One file's columns, before they are read as numbers, dates or labels."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..request import Lacking

logger = logging.getLogger("cssd_xr")

MISSING = (
    *("", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "nil", "missing", "<na>"),
    *("-", "--", "---", "–", "—", "−", ".", "..", "...", "?", ":", "\\n"),
    *("#n/a", "#na", "#nv", "#null!", "#div/0!", "#value!", "#num!"),
)
_MISSING = pa.array(MISSING)


@dataclass(frozen=True)
class Table:
    """Named columns that remember where their rows came from.

    Text files give columns of trimmed strings, and Parquet files keep their types and have no
    `delimiter`. `lines` holds each row's number in the file, from 1.
    """

    path: str
    columns: dict[str, pa.Array]
    lines: np.ndarray
    delimiter: str | None = None
    units: dict[str, str] = field(default_factory=dict)

    def has(self, name: str) -> bool:
        return fold(name) in map(fold, self.columns)

    def find(self, name: str) -> str:
        """Return the header's spelling of a column that the caller named."""
        if name in self.columns:
            return name
        matches = [column for column in self.columns if fold(column) == fold(name)]
        if not matches:
            raise no_such_column(self.path, name, list(self.columns))
        if len(matches) > 1:
            raise ValueError(
                f"{self.path}: {name!r} could be any of the columns {listing(matches)}; "
                "spell it exactly as the header does"
            )
        return matches[0]

    def is_text(self, column: str) -> bool:
        """Tell whether a column holds strings, which may yet spell numbers or dates."""
        return pa.types.is_string(self.columns[column].type)

    def text(self, column: str) -> pa.Array:
        """Return a column written out as strings."""
        try:
            return self.columns[column].cast(pa.string()).fill_null("")
        except pa.ArrowException:
            raise ValueError(
                f"{self.path}: column {column!r} holds {self.columns[column].type}, "
                "which cannot be written as text; choose another column"
            ) from None

    def as_text(self, column: str) -> "Table":
        return replace(self, columns=self.columns | {column: self.text(column)})

    def take(self, rows: np.ndarray) -> "Table":
        columns = {name: cells.take(rows) for name, cells in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def cells(self, column: str) -> pa.Array:
        """Return a column with null for every spelling of a missing value."""
        cells = self.columns[column]
        if not self.is_text(column):
            return cells
        if cells.offset:  # In some versions of Arrow, `if_else` garbles a slice of text.
            cells = pa.concat_arrays([cells])
        return pc.if_else(pc.is_in(pc.ascii_lower(cells), _MISSING), None, cells)

    def without_words(self, words: Sequence[str], spared: Sequence[str] = ()) -> "Table":
        """Return the table with empty cells for the caller's words for a missing value."""
        listed, columns = pa.array([word.strip().lower() for word in words], pa.string()), {}
        for name in filter(self.is_text, self.columns if words else ()):
            cells = pa.concat_arrays([self.columns[name]])
            is_word = pc.is_in(pc.utf8_lower(cells), listed)
            columns[name] = cells if name in spared else pc.if_else(is_word, "", cells)
        return replace(self, columns=self.columns | columns)

    def describe(self, column: str, row: int) -> str:
        """Point at a cell, to begin a message."""
        unit = "line" if self.delimiter else "row"
        value = self.columns[column][row].as_py()
        return f"{self.path}, {unit} {self.lines[row]}, column {column!r}: {value!r}"


def name_columns(path: str, names: Sequence[str], cells: Sequence[pa.Array]) -> dict[str, pa.Array]:
    """Pair the header with its columns, leaving out those without a name."""
    if twice := repeated(filter(None, names)):
        raise ValueError(f"{path}: the header repeats {listing(twice)}; rename the copies")
    for position, (name, column) in enumerate(zip(names, cells, strict=True), start=1):
        if not name and any(column.to_pylist()):
            logger.warning("%s: left out column %d, which has no name", path, position)
    return {name: column for name, column in zip(names, cells, strict=True) if name}


def repeated(names: Iterable[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def fold(name: str) -> str:
    """Reduce a column's name to what counts when names are compared."""
    return " ".join(normalize("NFKC", name).casefold().split())


def listing(names: Sequence[str], limit: int = 12) -> str:
    """Quote some names, few enough for a one-line message."""
    shown = ", ".join(repr(name[:60]) for name in names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"


class NoHeader(Lacking):
    """No line names the column that was asked for."""


def no_such_column(path: str, name: str, header: Sequence[str]) -> ValueError:
    """Word the error for a column that the header lacks."""
    nearest = get_close_matches(name, header, n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    return NoHeader(f"{path}: no column {name!r}{hint}; choose among {listing(header)}", name)


def first_true(mask: pa.Array) -> int:
    """Return the position of the first true value, or −1."""
    return pc.index(mask, True).as_py()
