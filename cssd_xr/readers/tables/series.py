"""From the rows of a table to its series, with their labels."""

import contextlib
import functools
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr
from numpy.typing import ArrayLike

from ...conventions.variables import AUXILIARY
from ...io.lazy import Window, windowed
from ..naming import MONTH_NAME, dates_in
from ..request import ReadOptions
from .delimited import DELIMITERS, SPACES, Header, split, stated_delimiter
from .numbers import Numbers
from .sites import paddable, read_dates
from .table import Table, first_true, fold, listing, logger

_RESERVED = ("variable", "zarr.json", "_cssd_xr")
_TRIED_FIRST = 1000


def read_ids(table: Table, column: str) -> pa.Array:
    ids = table.text(column)
    empty = first_true(pc.equal(ids, ""))
    if empty >= 0:
        raise ValueError(f"{table.describe(column, empty)} is no id; fill it in or delete the row")
    return ids


def numbered(ids: Sequence[pa.Array]) -> tuple[np.ndarray, list[str]]:
    """Return each row's series, and their ids. Those that differ only in Unicode form are one."""
    encoded = pa.chunked_array(ids).dictionary_encode().combine_chunks()
    spellings: dict[str, list[int]] = defaultdict(list)
    written = encoded.dictionary.to_pylist()
    for code, text in enumerate(written):
        spellings[normalize("NFC", text)].append(code)
    merged = np.empty(len(written), np.int32)
    for number, codes in enumerate(spellings.values()):
        merged[codes] = number
    labels = [written[codes[0]] if len(codes) == 1 else text for text, codes in spellings.items()]
    _report_lookalikes(labels)
    return merged[encoded.indices.to_numpy()], labels


def _report_lookalikes(labels: Sequence[str]) -> None:
    first: dict[str, str] = {}
    pairs = [(first.setdefault(fold(label).replace(" ", ""), label), label) for label in labels]
    if alike := [pair for pair in pairs if pair[0] != pair[1]]:
        logger.warning(
            "The ids %r and %r differ only in case or spaces, and are two series (%d such in all); "
            "spell them alike if they are one",
            *(*alike[0], len(alike)),
        )


def is_constant(table: Table, column: str, ids: pa.Array | None) -> bool:
    """Tell whether each series has one value in a column, blanks aside, and any has one at all."""
    cells = table.cells(column)
    if cells.null_count == len(cells) or pa.types.is_nested(cells.type):
        return False
    for rows in slice(_TRIED_FIRST), slice(None):
        pairs = pa.table({"cell": cells[rows]} | ({} if ids is None else {"id": ids[rows]}))
        pairs = pairs.drop_null()
        distinct = pairs.group_by(pairs.column_names).aggregate([])
        if len(distinct) > (1 if ids is None else len(pc.unique(distinct["id"]))):
            return False
    return True


def read_labels(numbers: Numbers, column: str) -> np.ndarray:
    """Return a column as numbers if that loses nothing, and else as text with None for blanks."""
    cells = numbers.table.cells(column)
    if numbers.table.is_text(column):
        is_code = pc.any(pc.match_substring_regex(cells, r"^0\d|^\d{16,}$")).as_py()
        if not is_code and numbers.is_numeric(column):
            with contextlib.suppress(ValueError):
                cells = numbers.exact(column)
    return cells.to_numpy(zero_copy_only=False)


def per_series(parts: Sequence[np.ndarray], codes: np.ndarray, n_series: int) -> np.ndarray | None:
    """Return each series' one value among the rows of all files, or None if one has several."""
    is_mixed = len({"f" if part.dtype.kind in "fiu" else part.dtype.kind for part in parts}) > 1
    values = np.concatenate([part.astype(object) for part in parts] if is_mixed else parts)
    pairs = pd.DataFrame({"code": codes, "value": values}).dropna().drop_duplicates()
    if pairs["code"].duplicated().any():
        return None
    found = pairs.set_index("code")["value"].reindex(range(n_series))
    if found.dtype.kind in "fiubM":
        return found.to_numpy()
    return np.array(["" if pd.isna(value) else str(value) for value in found], object)


def as_coordinates(
    labels: Mapping[str, Any], dims: Sequence[str], taken: Collection[Any], units: Mapping[str, str]
) -> dict[str, xr.Variable]:
    """Name them so that a store can hold them beside the `taken` names."""
    coordinates = {}
    for column, values in labels.items():
        name = re.sub(r"[/\\]|^(_{2,}|\.+)", "_", column)
        while name in taken or name in coordinates or name in _RESERVED:
            name += "_"
        attributes: dict[str, Any] = {AUXILIARY: 1}
        attributes |= {"units": units[column]} if column in units else {}
        coordinates[name] = xr.Variable(dims, values if dims else values[0], attributes)
    return coordinates


# Arrange the rows of a long table as arrays with one row per series.

# Padding is lazy when it makes an array both this many times larger and larger than these bytes.
_LAZY_RATIO = 4
_LAZY_BYTES = 32 * 2**20
_CHUNK_BYTES = 8 * 2**20

_LENGTHS = "cssd_xr_lengths"


def stack(
    codes: np.ndarray,
    labels: list[str],
    sites: np.ndarray,
    variables: dict[str, np.ndarray],
    series_dim: str,
    request: ReadOptions,
) -> xr.Dataset:
    """Group rows by series, in their own order. Row i belongs to `labels[codes[i]]`.

    Series with the same sites share the axis `dim`. If the request says to `align`, so do those
    that share most of them. Others are padded along "sample", lazily if that takes much memory.
    """
    dim, order = request.dim, np.argsort(codes, kind="stable")
    lengths = np.bincount(codes)
    sites = sites[order]
    series = {series_dim: np.array(labels, dtype=object)}

    def on_axis(axis: np.ndarray, arrays: dict[str, np.ndarray]) -> xr.Dataset:
        named = {name: ((series_dim, dim), values) for name, values in arrays.items()}
        return xr.Dataset(named, coords={**series, dim: axis})

    if _all_alike(sites, lengths):
        grouped = {name: rows[order].reshape(len(labels), -1) for name, rows in variables.items()}
        return on_axis(sites[: lengths[0]].copy(), grouped)
    if request.align and (places := _on_one_axis(codes[order], sites)):
        axis, cells = places
        spread = {name: np.full((len(labels), len(axis)), np.nan) for name in variables}
        for name, rows in variables.items():
            spread[name].flat[cells] = rows[order]
        return on_axis(axis, spread)
    sample_dim = "sample"
    while sample_dim in {series_dim, dim, *variables}:
        sample_dim += "_"
    dims = (series_dim, sample_dim)
    if lengths.min() < lengths.max():
        sites = paddable(sites, dim)

    def padded(rows: np.ndarray) -> xr.Variable:
        width = int(lengths.max())
        if not _is_wasteful(lengths):
            return xr.Variable(dims, _pad(rows, lengths, width))
        if not request.by_length:
            return xr.Variable(dims, _pad_lazily(rows, lengths, width))
        read = functools.partial(_padded_window, rows, np.append(0, lengths.cumsum()))
        sizes = {series_dim: len(lengths), sample_dim: width}
        return windowed(read, sizes, rows.dtype, encoding={_LENGTHS: lengths})

    values = {name: padded(rows[order]) for name, rows in variables.items()}
    return xr.Dataset(values, coords={**series, dim: padded(sites)})


def lengths_in(data: xr.Dataset) -> np.ndarray | None:
    """Of each series, if it was read `by_length` and padding would dwarf the data."""
    for sites in data.coords.values():
        if _LENGTHS in sites.encoding and len(sites.encoding[_LENGTHS]) == len(sites):
            return sites.encoding[_LENGTHS]
    return None


def _all_alike(sites: np.ndarray, lengths: np.ndarray) -> bool:
    if lengths.min() < lengths.max():
        return False
    return np.array_equal(sites, np.tile(sites[: lengths[0]], len(lengths)), equal_nan=True)


def _on_one_axis(codes: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """All distinct sites and each row's cell, unless rows collide or leave most cells empty."""
    if sites.dtype.kind not in "fiuMm" or np.isnan(sites).any():
        return None
    axis, columns = np.unique(sites, return_inverse=True)
    cells, n_series = codes.astype(np.int64) * len(axis) + columns, int(codes[-1]) + 1
    is_dense = n_series * len(axis) <= _LAZY_RATIO * len(cells) and len(cells) >= 2 * len(axis)
    return (axis, cells) if is_dense and len(np.unique(cells)) == len(cells) else None


def _is_wasteful(lengths: np.ndarray) -> bool:
    cells = len(lengths) * int(lengths.max())
    return cells > _LAZY_RATIO * lengths.sum() and 8 * cells > _LAZY_BYTES


def _pad(rows: np.ndarray, lengths: np.ndarray, width: int) -> ArrayLike:
    """Spread consecutive series over rows of one width, filled up with NaN or NaT."""
    if lengths.min() == width:
        return rows.reshape(-1, width)
    missing = "NaT" if rows.dtype.kind == "M" else np.nan
    padded = np.full((len(lengths), width), missing, dtype=rows.dtype)
    padded[np.arange(width) < lengths[:, None]] = rows
    return padded


def _padded_window(rows: np.ndarray, offsets: np.ndarray, window: Window) -> np.ndarray:
    series, samples = window
    edges = offsets[series.start : series.stop + 1]
    places = edges[:-1, None] + np.arange(samples.start, samples.stop)
    inside = places < edges[1:, None]
    return np.asarray(_pad(rows[places[inside]], inside.sum(axis=1), places.shape[1]))


def _pad_lazily(rows: np.ndarray, lengths: np.ndarray, width: int) -> ArrayLike:
    """Return a Dask array whose tasks each hold, and pad, the rows of one group of series."""
    import dask.array

    size = max(1, _CHUNK_BYTES // (8 * width))
    offsets = np.append(0, lengths.cumsum())
    blocks = []
    for first in range(0, len(lengths), size):
        group = lengths[first : first + size]
        compact = rows[offsets[first] : offsets[first + len(group)]]
        task = dask.delayed(_pad, pure=True)(compact, group, width)
        blocks.append(dask.array.from_delayed(task, (len(group), width), dtype=rows.dtype))
    return dask.array.concatenate(blocks)


# Tables with a row for each series and a column for each date.

FEWEST_DATES = 3
_SEARCHED_LINES = 50

_ONLY_DATE = re.compile(
    r"(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|"
    rf"(\d{{1,4}}[-. ]?)?{MONTH_NAME}[-. ]?(\d\d?,? )?\d\d(\d\d)?)"
    r"([ T]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"-?\d+(\.\d+)?")

Columns = dict[str, dict[str, Any]]
"""For each variable, the site of each of its columns."""


def find_dated_header(
    lines: Sequence[str], request: ReadOptions, delimiter: str | None
) -> Header | None:
    """Return the first line whose cells are mostly dates, unless `dim` looks like a slip."""
    stated = stated_delimiter(delimiter, lines)
    for index, line in enumerate(lines[:_SEARCHED_LINES]):
        for mark in stated or DELIMITERS + SPACES:
            names = split(line.lstrip("# "), mark)
            if len(names) >= FEWEST_DATES and has_dates(names, request):
                return Header(index, mark, names)
    return None


def has_dates(names: Sequence[str], request: ReadOptions) -> bool:
    """A row of data may hold years or dates too, but hardly in order and beside the name of ids."""
    others = [fold(name) for name in names]
    if get_close_matches(fold(request.dim), others, cutoff=0.8):
        return False
    columns = _dated_columns("", names, request, checked=False)
    has_ids = request.series is not None and fold(request.series) in others
    return bool(columns) and (has_ids or 2 * sum(map(len, columns.values())) > len(names))


def _dated_columns(path: str, names: Sequence[str], request: ReadOptions, checked: bool) -> Columns:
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
    dated = dates_in(numbered_names, request.date_format)
    for name, found in zip(numbered_names, dated, strict=True):
        if found and (name.isdigit() or name not in numbers):
            rest = re.sub(r"\[.*\]|(?i:^[XDYFT]$|^yr$)", "", f"{found.before}{found.after}".strip())
            time = np.datetime64(found.day + found.clock, "us")
            columns[rest.strip("_-. ")][name] = found.day.year if found.only_year else time
    columns = {name: its for name, its in columns.items() if len(its) >= FEWEST_DATES}
    is_ordered = len(set(np.sign(np.diff(list(numbers.values()))))) == 1
    if len(numbers) >= FEWEST_DATES and not is_ordered:
        return {}
    if len(numbers) < FEWEST_DATES or numbers.keys() <= columns.get("", {}).keys():
        return columns
    return {"": numbers} if len(names) < len(given) else {}


def read_by_date(tables: Sequence[Table], request: ReadOptions) -> xr.Dataset:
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
            "give each series one row, or name another column with series="
        )
    return data


def _read_one(table: Table, request: ReadOptions) -> xr.Dataset:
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
    for name in wanted if request.var else [*columns, *wanted]:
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
    aligned = xr.align(*variables.values(), join="outer")
    data = xr.Dataset(dict(zip(variables, aligned, strict=True)))
    n_dates = data.sizes[request.dim]
    logger.info("%s: each row is a series, with %d dates in the header.", table.path, n_dates)
    if ids is not None:
        data.coords[series] = read_ids(table, ids).to_numpy(zero_copy_only=False)
    labels = {
        name: _label(numbers, name) for name in others if name != ids and fold(name) not in spelled
    }
    return data.assign_coords(as_coordinates(labels, [series], {series, *data.variables}, {}))


def _label(numbers: Numbers, column: str) -> np.ndarray:
    values = read_labels(numbers, column)
    return np.array([value or "" for value in values], object) if values.dtype == object else values


def _id_column(table: Table, others: Sequence[str], request: ReadOptions) -> str | None:
    """The named column, or else the first, if it tells all rows apart."""
    if request.series is not None:
        return table.find(request.series)
    if not others:
        return None
    ids = table.text(others[0])
    return others[0] if len(pc.unique(ids)) == len(ids) and "" not in ids.to_pylist() else None
