"""Read lists of sites: alone, or as events with the labels of the series that they belong to."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from .delimited import Header, find_header, is_comment
from .numbers import Numbers
from .opening import decode, open_table, read_bytes
from .sites import read_dates_with_gaps, read_sites, rows_with_sites, spelling_of
from .table import NoHeader, Table, fold


def dates_of(texts: Sequence[str], name: str, date_format: str | None) -> np.ndarray:
    """Return dates from their spelling, and NaT for an empty one. `name` is for messages."""
    cells = pa.array([text or None for text in texts], pa.string())
    table = Table(name, {"date": cells}, np.arange(len(cells)) + 1)
    return read_dates_with_gaps(table, "date", date_format)


def read_site_list(path: str, date_format: str | None) -> np.ndarray:
    """Return the dates or numbers of a text file that has one on each line, and perhaps a title."""
    lines = decode(path, read_bytes(path), None).split("\n")
    cells = {k: line.strip(' \t",;') for k, line in enumerate(lines, 1) if not is_comment(line)}
    cells = {k: cell for k, cell in cells.items() if cell}
    if cells and not any(map(str.isdigit, cells[min(cells)])):
        del cells[min(cells)]
    if not cells:
        raise ValueError(f"{path}: there are no dates in it; write one on each line")
    table = Table(path, {"date": pa.array(cells.values())}, np.array(list(cells)), ",")
    numbers = Numbers(table, None)
    if not date_format and numbers.is_numeric("date"):
        sites = numbers.values("date")
        year, day = divmod(sites, 1000)
        is_ordinal = (year >= 1900) & (year <= 2100) & (day >= 1) & (day <= 366) & (day % 1 == 0)
        date_format = spelling_of(sites) or ("%Y%j" if is_ordinal.all() else None)
    return read_sites(numbers, "date", date_format)


@contextlib.contextmanager
def _without_options() -> Iterator[None]:
    """The reader's advice names options that only the input itself has."""
    try:
        yield
    except ValueError as error:
        if re.search(r"\b(delimiter|decimal|encoding|date_format)=", str(error)):
            error.add_note(
                "Such options do not reach this table. Save it as UTF-8, with commas between the "
                "columns, decimal points, and dates like 2020-01-31."
            )
        raise


@_without_options()
def read_events(
    path: str, site_names: Sequence[str], label_names: Sequence[str], as_text: bool = False
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return those of `label_names` that the table has, as text, and its sites.

    The sites are the first of `site_names` that it has: numbers or dates, or else text.

    Examples
    --------
    >>> import fsspec
    >>> fsspec.filesystem("memory").pipe("log.csv", b"Station;Date\\nA;24.12.2020")
    >>> labels, sites = read_events("memory://log.csv", ["time", "date"], ["station", "file"])
    >>> labels["station"].tolist(), str(sites.astype("M8[D]")[0])
    (['A'], '2020-12-24')
    """
    table = open_table(path, partial(_find_any, site_names), None, None)
    column = table.find(next(filter(table.has, site_names), site_names[0]))
    table = rows_with_sites(table, column)
    columns = {name: table.find(name) for name in label_names if table.has(name)}

    def text(column: str) -> np.ndarray:
        return np.array(table.text(column).to_pylist(), str)

    numbers = Numbers(table, None, list(columns.values()))
    sites = text(column) if as_text else read_sites(numbers, column, None)
    return {name: text(column) for name, column in columns.items()}, sites


@_without_options()
def read_windows(path: str, label_names: Sequence[str], kind: str) -> pd.DataFrame:
    """Return a table of labels, indexed by line: `earliest`, `latest`, `n_jumps` and the ids.

    The ends are dates or numbers, as the NumPy `kind` of the sites asks. All else stays text.
    """
    table = open_table(path, partial(_find_any, ["earliest"]), None, None)
    ends = [table.find(end) for end in ("earliest", "latest")]
    names = {name: table.find(name) for name in label_names if table.has(name)}
    for column in table.columns:
        names |= {"n_jumps": column} if re.fullmatch(r"n[\W_]*jumps", fold(column)) else {}
    frame = pd.DataFrame(index=table.lines)
    frame.attrs["row"] = f"{table.path}, {'line' if table.delimiter else 'row'}"
    for name, column in names.items():
        cells = table.as_text(column).cells(column) if name == "n_jumps" else table.text(column)
        frame[name] = cells.to_pylist()
    numbers = Numbers(table, None, list(names.values()))
    if kind in "fiu":
        return frame.assign(earliest=numbers.values(ends[0]), latest=numbers.values(ends[1]))
    if kind != "M" or not all(map(table.is_text, ends)):
        earliest, latest = (table.as_text(end).cells(end).to_pylist() for end in ends)
        return frame.assign(earliest=earliest, latest=latest)
    # Either end may show whether days or months come first.
    cells, name = pa.concat_arrays([table.cells(end) for end in ends]), " or ".join(ends)
    both = replace(table, columns={name: cells}, lines=np.tile(table.lines, 2))
    dates = read_dates_with_gaps(both, name, None)
    return frame.assign(earliest=dates[: len(frame)], latest=dates[len(frame) :])


def _find_any(
    names: Sequence[str], path: str, lines: Sequence[str], delimiter: str | None
) -> Header:
    errors = []
    for name in names:
        try:
            return find_header(path, lines, name, delimiter)
        except NoHeader as error:
            errors.append(error)
    raise errors[0]
