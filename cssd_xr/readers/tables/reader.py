"""Give each column its role, and build the Dataset."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from cssd_xr.readers.tables.decoding import decode
from cssd_xr.readers.tables.delimited import read_delimited
from cssd_xr.readers.tables.files import read_bytes, stem
from cssd_xr.readers.tables.numbers import Numbers
from cssd_xr.readers.tables.parquet import PARQUET_SIGNATURE, read_parquet
from cssd_xr.readers.tables.sites import join_sites, read_sites, rows_with_sites
from cssd_xr.readers.tables.stacking import stack
from cssd_xr.readers.tables.table import Table, first_true, listing, logger


def read_table(
    paths: Sequence[str],
    *,
    dim: str,
    var: Sequence[str] = (),
    series: str | None = None,
    extra: Sequence[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
) -> xr.Dataset:
    """Read a wide table, a long table or one file per series.

    Parameters
    ----------
    paths
        Local paths or fsspec URLs of text tables, which may be gzipped, or of Parquet files.
    dim
        The column of sites: numbers or dates. Zoned times are converted to UTC.
    var
        The columns of values. By default, every numeric column of a wide table, or the only
        one of any other.
    series
        The column of ids in a long table. Without it, one file is a wide table, and each of
        several files is a series labelled by its stem.
    extra
        Further numeric columns, such as a standard deviation, each returned as a variable.
    encoding, delimiter, decimal, date_format
        How the text is written, where that cannot be told from the file. `date_format` uses the
        codes of `strptime`, and may leave out the time of day.

    Returns
    -------
    xarray.Dataset
        A wide table gives ``value`` on ``("series", dim)``. Others give one variable per column
        on ``(series or "file", dim)`` if all series have the same sites, and else on
        ``(series or "file", "sample")``, padded with NaN or NaT, as Dask arrays if that takes
        much memory. The coordinate `dim` holds the sites, and its last dimension is the one to
        fit. Columns that the caller named keep the caller's spelling.

    Raises
    ------
    ValueError
        If the table is unreadable or ambiguous. What is left out or assumed is logged as a
        warning to the logger ``cssd_xr``.

    Examples
    --------
    >>> import fsspec
    >>> fsspec.filesystem("memory").pipe("levels.csv", b"Year;north;south\\n2020;1,5;2\\n2021;;4")
    >>> read_table(["memory://levels.csv"], dim="year")["value"].values
    array([[1.5, nan],
           [2. , 4. ]])
    """
    if not paths:
        raise ValueError("there is no table to read; give at least one file")
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal {decimal!r} is not a decimal mark; give . or ,")
    request = _Request(dim, var, series, extra, encoding, delimiter, decimal, date_format)
    if series is None and len(paths) == 1:
        return _read_wide(paths[0], request)
    return _read_long(paths, request)


@dataclass(frozen=True)
class _Request:
    dim: str
    var: Sequence[str]
    series: str | None
    extra: Sequence[str]
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    date_format: str | None

    @property
    def named(self) -> list[str]:
        """The columns that the caller gave a role."""
        return [self.dim, *([] if self.series is None else [self.series]), *self.var, *self.extra]


def _read_wide(path: str, request: _Request) -> xr.Dataset:
    _refuse_reserved([request.dim, *request.extra], ["series", "value"])
    numbers = _open(path, request)
    find, dim = numbers.table.find, request.dim
    sites = read_sites(numbers, find(dim), request.date_format)
    names = request.var or _numeric_columns(numbers, request)
    values = np.stack([numbers.values(find(name)) for name in names])
    extra = {name: (dim, numbers.values(find(name))) for name in request.extra}
    return xr.Dataset(
        {"value": (("series", dim), values), **extra},
        coords={"series": np.array(names, dtype=object), dim: sites},
    )


def _read_long(paths: Sequence[str], request: _Request) -> xr.Dataset:
    if request.series is None:
        _refuse_equal_stems(paths)
    ids, sites = [], []
    parts: dict[str, list[np.ndarray]] = {name: [] for name in request.var}
    extra: dict[str, list[np.ndarray]] = {name: [] for name in request.extra}
    for path in paths:
        numbers = _open(path, request)
        table = numbers.table
        ids.append(_read_ids(table, request.series))
        sites.append(read_sites(numbers, table.find(request.dim), request.date_format))
        if not request.var:
            only = _only_numeric_column(numbers, request)
            parts = parts or {only: []}
        for name, values in (parts | extra).items():
            values.append(numbers.values(table.find(name)))
    variables = {name: np.concatenate(values) for name, values in (parts | extra).items()}
    if request.series is None:
        _refuse_reserved([request.dim, *variables], ["file"])
    encoded = pa.chunked_array(ids).dictionary_encode().combine_chunks()
    return stack(
        encoded.indices.to_numpy(),
        encoded.dictionary.to_pylist(),
        join_sites(paths, sites, request.dim),
        variables,
        series_dim=request.series or "file",
        dim=request.dim,
    )


def _open(path: str, request: _Request) -> Numbers:
    """Read one file, and check that it has rows and the columns asked for."""
    content = read_bytes(path)
    if content.startswith(PARQUET_SIGNATURE) and b"\0" in content:
        table = read_parquet(path, content)
    else:
        text = decode(path, content, request.encoding)
        table = read_delimited(path, text, request.dim, request.delimiter)
    if twice := _repeated([table.find(name) for name in request.named]):
        raise ValueError(f"column {twice[0]!r} is asked for twice; give each column one role")
    if not len(table.lines):
        raise ValueError(f"{path}: there are no rows under the header; fill it or leave it out")
    labels = [] if request.series is None else [table.find(request.series)]
    return Numbers(rows_with_sites(table, table.find(request.dim)), request.decimal, labels)


def _read_ids(table: Table, series: str | None) -> pa.Array:
    if series is None:
        return pa.repeat(stem(table.path), len(table.lines))
    column = table.find(series)
    ids = table.as_text(column).columns[column]
    empty = first_true(pc.equal(ids, ""))
    if empty >= 0:
        raise ValueError(f"{table.describe(column, empty)} is no id; fill it in or delete the row")
    return ids


def _numeric_columns(numbers: Numbers, request: _Request) -> list[str]:
    """Return the numeric columns that have no role yet, and report the others."""
    table = numbers.table
    taken = {table.find(name) for name in request.named}
    free = {column: numbers.is_numeric(column) for column in table.columns if column not in taken}
    numeric = [column for column in free if free[column]]
    others = [column for column in free if not free[column]]
    if not numeric:
        found = f"only text in {listing(others)}" if others else "no other column"
        raise ValueError(f"{table.path}: found no values to fit, {found}; add a column of numbers")
    if others:
        hint = "" if request.series else "; if one holds ids, pass it as --series"
        logger.warning("%s: left out the non-numeric %s%s", table.path, listing(others), hint)
    return numeric


def _only_numeric_column(numbers: Numbers, request: _Request) -> str:
    candidates = _numeric_columns(numbers, request)
    if len(candidates) > 1:
        raise ValueError(
            f"{numbers.table.path}: several columns could be fitted; "
            f"choose with --var among {listing(candidates, limit=40)}"
        )
    return candidates[0]


def _refuse_equal_stems(paths: Sequence[str]) -> None:
    if twice := _repeated([stem(path) for path in paths]):
        first, second, *_ = (path for path in paths if stem(path) == twice[0])
        raise ValueError(
            f"{first} and {second} would both be the series {twice[0]!r}; "
            "rename one, or name a column of ids with --series"
        )


def _refuse_reserved(names: Sequence[str], reserved: Sequence[str]) -> None:
    for name in names:
        if name in reserved:
            raise ValueError(
                f"the name {name!r} is needed for the result; "
                f"ask for the column as {name.capitalize()!r}, or rename it"
            )


def _repeated(names: Sequence[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]
