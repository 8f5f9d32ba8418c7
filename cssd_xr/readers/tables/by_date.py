"""Tables with a row for each series and a column for each date."""

import re
from collections import defaultdict
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from cssd_xr.readers.naming import dates_in
from cssd_xr.readers.request import Request
from cssd_xr.readers.tables.dates import read_dates
from cssd_xr.readers.tables.header import DELIMITERS, SPACES, Header, split, stated_delimiter
from cssd_xr.readers.tables.labels import as_coordinates, numbered, read_ids, read_labels
from cssd_xr.readers.tables.numbers import Numbers
from cssd_xr.readers.tables.table import Table, fold, listing, logger

FEWEST_DATES = 3
_SEARCHED_LINES = 50

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_ONLY_DATE = re.compile(
    rf"(\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|(\d{{1,4}}[-. ]?)?{_MONTH}[-. ]?(\d\d?,? )?\d\d(\d\d)?)"
    r"([ T]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"-?\d+(\.\d+)?")

Columns = dict[str, dict[str, Any]]
"""For each variable, the site of each of its columns."""


def find_dated_header(
    lines: Sequence[str], request: Request, delimiter: str | None
) -> Header | None:
    """Return the first line whose cells are mostly dates, unless `dim` looks like a slip."""
    stated = stated_delimiter(delimiter, lines[0] if lines else "")
    for index, line in enumerate(lines[:_SEARCHED_LINES]):
        for mark in stated or DELIMITERS + SPACES:
            names = split(line.lstrip("# "), mark)
            if len(names) >= FEWEST_DATES and has_dates(names, request):
                return Header(index, mark, names)
    return None


def has_dates(names: Sequence[str], request: Request) -> bool:
    """A row of data may hold years or dates too, but hardly in order and beside the name of ids."""
    others = [fold(name) for name in names]
    if get_close_matches(fold(request.dim), others, cutoff=0.8):
        return False
    columns = _dated_columns("", names, request, checked=False)
    has_ids = request.series is not None and fold(request.series) in others
    return bool(columns) and (has_ids or 2 * sum(map(len, columns.values())) > len(names))


def _dated_columns(path: str, names: Sequence[str], request: Request, checked: bool) -> Columns:
    """Dates alone, dates beside the names of variables, or rising numbers. Else nothing."""
    given, ids = names, None if request.series is None else fold(request.series)
    names = [name for name in given if fold(name) != ids]
    if len(plain := list(filter(_ONLY_DATE.fullmatch, names))) >= FEWEST_DATES:
        header = Table(f"{path}, header", {request.dim: pa.array(plain)}, np.arange(len(plain)) + 1)
        sites = read_dates(header, request.dim, request.date_format) if checked else plain
        return {"": dict(zip(plain, sites, strict=True))}
    numbers = {name: float(name) for name in filter(_NUMBER.fullmatch, names)}
    numbered_names = [name for name in names if re.search(r"\d{4}", name)]
    columns: Columns = defaultdict(dict)
    for name, found in zip(
        numbered_names, dates_in(numbered_names, request.date_format), strict=True
    ):
        if found and (name.isdigit() or name not in numbers):
            rest = re.sub(r"\[.*\]|(?i:^[XDYFT]$|^yr$)", "", f"{found.before}{found.after}".strip())
            site = (
                found.day.year if found.only_year else np.datetime64(found.day + found.clock, "us")
            )
            columns[rest.strip("_-. ")][name] = site
    columns = {name: its for name, its in columns.items() if len(its) >= FEWEST_DATES}
    is_ordered = len(set(np.sign(np.diff(list(numbers.values()))))) == 1
    if len(numbers) >= FEWEST_DATES and not is_ordered:
        return {}
    if len(numbers) < FEWEST_DATES or numbers.keys() <= columns.get("", {}).keys():
        return columns
    return {"": numbers} if len(names) < len(given) else {}


def read_by_date(tables: Sequence[Table], request: Request) -> xr.Dataset:
    """Return the rows of all tables. Their other columns become coordinates."""
    series, parts = request.series or "series", [_read_one(table, request) for table in tables]
    try:
        how: dict[str, Any] = {"join": "outer", "data_vars": "all", "coords": "minimal"}
        data = parts[0] if len(parts) == 1 else xr.concat(parts, series, compat="equals", **how)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{tables[0].path} and the other tables differ in their columns ({error}); "
            "give them the same ones, or fit them one by one"
        ) from error
    if series not in data.coords:
        return data.assign_coords({series: np.arange(data.sizes[series])})
    codes, labels = numbered([pa.array(data[series].values, pa.string())])
    if len(labels) < len(codes):
        raise ValueError(
            f"{tables[0].path}: several rows have the id {labels[np.bincount(codes).argmax()]!r}; "
            "give each series one row, or name another column with --series"
        )
    return data


def _read_one(table: Table, request: Request) -> xr.Dataset:
    columns = _dated_columns(table.path, list(table.columns), request, checked=True)
    others = [name for name in table.columns if not any(name in its for its in columns.values())]
    wanted = [*request.var, *request.extra, *request.flags]
    if list(columns) == [""] and len(request.var) < 2:
        columns = {(*request.var, "value")[0]: columns[""]}
    spelled = {fold(name): name for name in wanted}
    columns = {spelled.get(fold(name), name or "value"): its for name, its in columns.items()}
    series, ids = request.series or "series", _id_column(table, others, request)
    table = table.without_words(request.missing_words, others)
    numbers, variables = Numbers(table, request.decimal, others), {}
    for name in [*request.var, *wanted] if request.var else [*columns, *wanted]:
        if name in columns:
            values = np.stack([numbers.values(column) for column in columns[name]], axis=1)
            sites = {request.dim: np.array(list(columns[name].values()))}
            variables[name] = xr.DataArray(values, sites, [series, request.dim])
        elif name in request.var:
            raise ValueError(
                f"{table.path}: no dates go with {name!r}; choose among {listing(list(columns))}"
            )
        else:
            variables[name] = xr.DataArray(numbers.values(table.find(name)), dims=[series])
    data = xr.Dataset(
        dict(zip(variables, xr.align(*variables.values(), join="outer"), strict=True))
    )
    logger.info(
        "%s: each row is a series, with %d dates in the header.",
        table.path,
        data.sizes[request.dim],
    )
    if ids is not None:
        data.coords[series] = read_ids(table, ids).to_numpy(zero_copy_only=False)
    labels = {
        name: _label(numbers, name) for name in others if name != ids and fold(name) not in spelled
    }
    return data.assign_coords(as_coordinates(labels, [series], {series, *data.variables}, {}))


def _label(numbers: Numbers, column: str) -> np.ndarray:
    values = read_labels(numbers, column)
    return np.array([value or "" for value in values], object) if values.dtype == object else values


def _id_column(table: Table, others: Sequence[str], request: Request) -> str | None:
    """The named column, or else the first, if it tells all rows apart."""
    if request.series is not None:
        return table.find(request.series)
    cells = [table.as_text(name).columns[name] for name in others[:1]]
    is_unique = (
        cells and len(pc.unique(cells[0])) == len(cells[0]) and "" not in cells[0].to_pylist()
    )
    return others[0] if is_unique else None
