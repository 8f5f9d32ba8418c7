"""Give each column its role, and build the Dataset."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from ...io.locations import Location
from ..request import ReadOptions
from .delimited import Header, find_first_row, find_header, is_written
from .numbers import Numbers, has_unit, without_units_in_cells, without_units_rows
from .opening import check_size, open_table, stem
from .series import (
    as_coordinates,
    find_dated_header,
    has_dates,
    is_constant,
    numbered,
    per_series,
    read_by_date,
    read_ids,
    read_labels,
    stack,
)
from .sites import join_sites, read_sites, report_dropped_clock, rows_with_sites, with_joined_time
from .table import NoHeader, Table, fold, listing, logger, repeated

MOST_TABLE_CELLS = 10**10
"""Series times the length of the longest."""


def open_tables(files: Sequence[Location], request: ReadOptions) -> tuple[xr.Dataset, ReadOptions]:
    """What `read_table` gives, unless the tables are beyond the limits."""
    if request.x is not None:
        raise ValueError("In a table, dim= names the column of sites. Leave out x=.")
    check_size(files)
    data, dim = read_table([file.url for file in files], request), request.dim
    if (cells := data[dim].size) > MOST_TABLE_CELLS:
        raise ValueError(
            f"Padded to the longest series, the table has {cells:,} cells, and the limit is "
            f"{MOST_TABLE_CELLS:,}. Move the longest series to a table of their own."
        )
    if request.shared_jumps and "value" in data and "wide" in data.encoding:
        units = data.encoding["wide"]
        columns = data["value"].drop_vars("series_units", errors="ignore").to_dataset("series")
        data = data.drop_dims("series").assign({name: columns[name] for name in columns})
        for name in columns:
            data[name].attrs = {"units": units[name]} if units[name] else {}
    fitted = [str(name) for name in data if name not in request.spared]
    sites: dict[str, Any] = {} if dim in data.dims else {"dim": data[dim].dims[-1], "x": dim}
    chosen = request.var or len(fitted) == 1 or request.shared_jumps
    return data, replace(request, var=fitted if chosen else [], **sites)


def read_table(paths: Sequence[str], request: ReadOptions) -> xr.Dataset:
    """Read a wide table, a long table, one file per series, or a column per date.

    Without `series`, one file is a wide table, and each of several files is a series labelled by
    its stem. Without `var`, every numeric column of a wide table is read, or the only one of any
    other that varies.

    A wide table gives ``value`` on ``("series", dim)``. Others give a variable for each column, as
    `stack` lays them out. The coordinate `dim` holds the sites, and its last dimension is the one
    to fit. Columns that the caller named keep the caller's spelling.
    """
    if not paths:
        raise ValueError("there is no table to read; give at least one file")
    if request.decimal not in (None, ".", ","):
        raise ValueError(f"decimal={request.decimal!r} is not a decimal mark; give . or ,")
    find = partial(_find_header, request)
    tables = (open_table(path, find, request.encoding, request.delimiter) for path in paths)
    first = next(tables)
    request = replace(request, var=_rejoined(request.var, first))
    has_sites = request.date_columns or first.has(request.dim)
    if not has_sites and has_dates(list(first.columns), request):
        return read_by_date([first, *tables], request)
    files = (_checked(table, request) for table in chain([first], tables))
    if request.series is None and len(paths) == 1:
        return _read_wide(next(files), request)
    return _read_long(paths, files, request)


def _rejoined(names: Sequence[str], table: Table) -> list[str]:
    """The command line cuts a list at its commas, also at one within a name."""
    whole = {tuple(map(fold, name.split(","))): name for name in table.columns if "," in name}
    found, left = list[str](), list(names)
    while left:
        cuts = [n for n in range(2, len(left) + 1) if tuple(map(fold, left[:n])) in whole]
        n = max(cuts) if cuts and not all(map(table.has, left[: max(cuts)])) else 1
        found, left = [*found, whole[tuple(map(fold, left[:n]))] if n > 1 else left[0]], left[n:]
    return found


def _find_header(
    request: ReadOptions, path: str, lines: Sequence[str], delimiter: str | None
) -> Header:
    if request.date_columns:
        request = replace(request, dim=request.date_columns[0])
    by_number = request.dim.isdecimal() and any(map(str.strip, lines))
    try:
        header = find_header(path, lines, request.dim, delimiter, first=by_number)
        if not by_number or is_written(header, lines):
            return header
    except NoHeader:
        if not by_number:
            if dated := find_dated_header(lines, request, delimiter):
                return dated
            raise
    return find_first_row(path, lines, int(request.dim), delimiter)


def _named(request: ReadOptions) -> list[str]:
    """The columns that the caller gave a role."""
    return [*request.spared, *([] if request.series is None else [request.series]), *request.var]


def _checked(table: Table, request: ReadOptions) -> Numbers:
    """The rows of data, if the table has the columns asked for."""
    ids = [] if request.series is None else [table.find(request.series)]
    table = without_units_rows(table, table.find((request.date_columns or [request.dim])[0]))
    if request.date_columns:
        parts = Numbers(table, request.decimal, ids), request.date_columns, request.dim
        table = with_joined_time(*parts, request.date_format)
    if twice := repeated([table.find(name) for name in _named(request)]):
        raise ValueError(f"column {twice[0]!r} is asked for twice; give each column one role")
    table = table.without_words(request.missing_words, [*ids, *map(table.find, request.flags)])
    table = rows_with_sites(table, table.find(request.dim))
    named = list(map(table.find, [*request.var, *request.extra]))
    own = table.text(ids[0]) if ids else None
    free = [] if request.var else _free_columns(table, request)
    free = [name for name in free if has_unit(table, name) and not is_constant(table, name, own)]
    return Numbers(without_units_in_cells(table, [*named, *free]), request.decimal, ids)


def _sites(numbers: Numbers, request: ReadOptions) -> np.ndarray:
    table, column = numbers.table, numbers.table.find(request.dim)
    sites = read_sites(numbers, column, request.date_format)
    if not request.date_columns:
        report_dropped_clock(table, column, sites, _free_columns(table, request))
    return sites


def _column(numbers: Numbers, name: str, request: ReadOptions) -> np.ndarray:
    """Quality flags may also be words, or true and false."""
    table, column = numbers.table, numbers.table.find(name)
    if name == request.mask and not numbers.is_numeric(column):
        return table.as_text(column).cells(column).to_numpy(zero_copy_only=False)
    values = numbers.values(column)
    if np.isnan(values).all():
        logger.warning(
            "%s: column %r has no values; if it has formulas, save it in a spreadsheet program",
            *(table.path, column),
        )
    return values


def _units(table: Table, name: str) -> dict[str, str]:
    return {"units": units} if (units := table.units.get(table.find(name))) else {}


def _read_wide(numbers: Numbers, request: ReadOptions) -> xr.Dataset:
    table, dim, further = numbers.table, request.dim, [*request.extra, *request.flags]
    _refuse_reserved([dim, *further], ["series", "value"])
    sites = _sites(numbers, request)
    constant = _constant_columns(numbers, request, None) if len(sites) > 1 else []
    names = request.var or _numeric_columns(numbers, request, constant)
    values = np.stack([_column(numbers, name, request) for name in names])
    units = {name: _units(table, name).get("units", "") for name in names}
    shared = _units(table, names[0]) if len(set(units.values())) == 1 else {}
    data = xr.Dataset(
        {"value": (("series", dim), values, shared)}
        | {name: (dim, _column(numbers, name, request)) for name in further},
        coords={"series": np.array(names, dtype=object), dim: sites},
    )
    found = {
        name: per_series([read_labels(numbers, name)], np.zeros(len(sites), int), 1)
        for name in constant
        if name not in names
    }
    data.coords.update(as_coordinates(found, [], {*data.variables, *names}, table.units))
    if len(set(units.values())) > 1:
        each = {"series_units": np.array(list(units.values()), object)}
        data.coords.update(as_coordinates(each, ["series"], data.variables, {}))
    data.encoding["wide"] = units
    return _with_site_units(data, table, dim)


def _with_site_units(data: xr.Dataset, table: Table, dim: str) -> xr.Dataset:
    units = _units(table, dim)
    if data[dim].dtype.kind != "M" and " since " not in units.get("units", ""):
        data[dim].attrs.update(units)
    return data


def _read_long(paths: Sequence[str], files: Iterable[Numbers], request: ReadOptions) -> xr.Dataset:
    if request.series is None and (twice := repeated(map(stem, paths))):
        first, second, *_ = (path for path in paths if stem(path) == twice[0])
        raise ValueError(
            f"{first} and {second} would both be the series {twice[0]!r}; "
            "rename one, or name a column of ids with series="
        )
    ids, sites, names = [], [], list(request.var)
    parts: dict[str, list[np.ndarray]] = defaultdict(list)
    constants: dict[str, list[np.ndarray]] = defaultdict(list)
    units: dict[str, str] = {}
    for path, numbers in zip(paths, files, strict=True):
        table, series = numbers.table, request.series
        own = None if series is None else read_ids(table, table.find(series))
        ids.append(pa.repeat(stem(path), len(table.lines)) if own is None else own)
        sites.append(_sites(numbers, request))
        constant = _constant_columns(numbers, request, own)
        if not request.var:
            only = _only_numeric_column(numbers, request, constant, names)
            names = names or [only]
        for name in (*names, *request.extra, *request.flags):
            parts[name].append(_column(numbers, name, request))
            _agree_on_units(units, name, table)
        for name in constant:
            if name not in map(table.find, names):
                constants[name].append(read_labels(numbers, name))
    if request.series is None:
        _refuse_reserved([request.dim, *parts], ["file"])
    (codes, found), series_dim = numbered(ids), request.series or "file"
    variables = {name: np.concatenate(values) for name, values in parts.items()}
    joined = join_sites(paths, sites, request.dim)
    data = stack(codes, found, joined, variables, series_dim, request)
    for name in units:
        data[name].attrs["units"] = units[name]
    once = {
        name: values
        for name, rows in constants.items()
        if len(rows) == len(paths)
        if (values := per_series(rows, codes, len(found))) is not None
    }
    taken = {*data.variables, *data.dims}
    data.coords.update(as_coordinates(once, [series_dim], taken, table.units))
    return _with_site_units(data, table, request.dim)


def _agree_on_units(units: dict[str, str], name: str, table: Table) -> None:
    if (own := _units(table, name).get("units")) and units.setdefault(name, own) != own:
        raise ValueError(
            f"{table.path}: {name!r} is in {own!r}, but in {units[name]!r} in the files before it; "
            "convert it, or fit the files one by one"
        )


def _free_columns(table: Table, request: ReadOptions) -> list[str]:
    taken = {table.find(name) for name in _named(request)}
    return [column for column in table.columns if column not in taken]


def _constant_columns(numbers: Numbers, request: ReadOptions, ids: pa.Array | None) -> list[str]:
    """Return the columns without a role that label the series."""
    table = numbers.table
    return [name for name in _free_columns(table, request) if is_constant(table, name, ids)]


def _numeric_columns(numbers: Numbers, request: ReadOptions, constant: Sequence[str]) -> list[str]:
    """Return the numeric columns that have no role yet, and report the others that are lost."""
    table = numbers.table
    free = {column: numbers.is_numeric(column) for column in _free_columns(table, request)}
    numeric = [column for column in free if free[column]]
    others = [column for column in free if not free[column]]
    if not numeric:
        found = f"only text in {listing(others)}" if others else "no other column"
        raise ValueError(f"{table.path}: found no values to fit, {found}; add a column of numbers")
    if lost := [column for column in others if column not in constant]:
        hint = "" if request.series else "; if one holds ids, pass it as series="
        logger.warning("%s: left out the non-numeric %s%s", table.path, listing(lost), hint)
    return numeric


def _only_numeric_column(
    numbers: Numbers, request: ReadOptions, constant: Sequence[str], chosen: Sequence[str]
) -> str:
    """Return the only one, or the only one that varies. An earlier file may have settled it."""
    numeric = _numeric_columns(numbers, request, constant)
    settled = list(map(numbers.table.find, chosen))
    candidates = [name for name in numeric if name not in constant or name in settled] or numeric
    if len(candidates) > 1:
        raise ValueError(
            f"{numbers.table.path}: several columns could be fitted; "
            f"choose with var= among {listing(candidates, limit=40)}"
        )
    return candidates[0]


def _refuse_reserved(names: Sequence[str], reserved: Sequence[str]) -> None:
    for name in names:
        if name in reserved:
            raise ValueError(
                f"the name {name!r} is needed for the result; "
                f"ask for the column as {name.capitalize()!r}, or rename it"
            )
