"""Read the column of sites, and keep them exact where they are joined or padded."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from cssd_xr.readers.tables.dates import in_common_unit, read_dates
from cssd_xr.readers.tables.numbers import Numbers
from cssd_xr.readers.tables.table import Table, first_true, logger
from cssd_xr.readers.tables.times import UNIX, from_unix

_LARGEST_EXACT_INTEGER = 2**53


def rows_with_sites(table: Table, column: str) -> Table:
    """Leave out, and report, the rows that have no site, such as totals."""
    cells = table.cells(column) if table.is_text(column) else table.columns[column]
    if cells.null_count == len(cells):
        raise ValueError(f"{table.path}: column {column!r} is empty; choose another with --dim")
    if not cells.null_count:
        return table
    logger.warning(
        "%s gives no site, so this row is left out (%d in all)",
        *(table.describe(column, first_true(cells.is_null())), cells.null_count),
    )
    kept = cells.is_valid()
    columns = {name: values.filter(kept) for name, values in table.columns.items()}
    return replace(table, columns=columns, lines=table.lines[kept.to_numpy(zero_copy_only=False)])


def read_sites(numbers: Numbers, column: str, date_format: str | None) -> np.ndarray:
    """Return a column without missing cells as integers, floats or datetime64."""
    table = numbers.table
    cells = table.columns[column]
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        # Arrow holds zoned times in UTC, and NumPy is given them without the zone.
        return in_common_unit(pd.Series(cells.to_numpy(zero_copy_only=False)))
    if date_format in UNIX:
        counts = numbers.exact(column).to_numpy(zero_copy_only=False)
        return from_unix(counts, date_format, f"{table.path}: column {column!r}")
    if date_format and pa.types.is_integer(cells.type):
        return read_dates(table.as_text(column), column, date_format)
    if table.is_text(column) and (date_format or not numbers.is_numeric(column)):
        return read_dates(table, column, date_format)
    sites = numbers.exact(column).to_numpy(zero_copy_only=False, writable=True)
    if advice := _advice_on_dates(column, sites):
        logger.warning("%s: column %r is read as numbers; %s", table.path, column, advice)
    return sites


def join_sites(paths: Sequence[str], parts: Sequence[np.ndarray], dim: str) -> np.ndarray:
    """Concatenate the sites of several files."""
    dated = [part.dtype.kind == "M" for part in parts]
    if any(dated) and not all(dated):
        raise ValueError(
            f"column {dim!r} has dates in {paths[dated.index(True)]} but numbers in "
            f"{paths[dated.index(False)]}; write it the same way in all files"
        )
    sites = np.concatenate(parts)
    if sites.dtype.kind == "f":
        for part in parts:
            _require_exact(part, dim, "write integers in all files")
    return sites


def paddable(sites: np.ndarray, dim: str) -> np.ndarray:
    """Return the sites in a type that has a missing value."""
    _require_exact(sites, dim, "fit series with different sites separately")
    return sites.astype(float) if sites.dtype.kind in "iu" else sites


def _require_exact(sites: np.ndarray, dim: str, remedy: str) -> None:
    """Refuse integers that are about to be rounded to floats."""
    if sites.dtype.kind not in "iu":
        return
    extreme = max(int(sites.min()), int(sites.max()), key=abs)
    if abs(extreme) > _LARGEST_EXACT_INTEGER:
        raise ValueError(
            f"column {dim!r} must be held as floats, which round integers beyond 2**53 such as "
            f"{extreme}; subtract an origin from the column, or {remedy}"
        )


def spelling_of(sites: np.ndarray) -> str | None:
    """Return the format in which all numbers are dates, such as 20200131, if there is one."""
    if not np.all((sites >= 1800_01) & (sites % 1 == 0)):
        return None
    for spelling, fields in ("%Y%m%d", 2), ("%Y%m%d%H", 3), ("%Y%m", 1):
        years, rest = divmod(sites, 100**fields)
        month, day, hour = (rest * 100**k // 100 ** (fields - 1) % 100 for k in range(3))
        fits = (years >= 1800) & (years <= 2200) & (month >= 1) & (month <= 12) & (hour < 24)
        if np.all(fits & (day <= 31) & (day >= (fields > 1))):
            return spelling
    return None


def likely_format(sites: np.ndarray) -> str | None:
    """Return the format that a warning should offer: also with minutes, or from 1970."""
    if spelling := spelling_of(sites):
        return spelling
    for digits, clock in (2, "%M"), (4, "%M%S"):
        hours, rest = divmod(sites, 10**digits)
        if spelling_of(hours) == "%Y%m%d%H" and np.all((rest // 100 < 60) & (rest % 100 < 60)):
            return f"%Y%m%d%H{clock}"
    seconds = {
        name: (sites.min() * (unit / 1e6), sites.max() * (unit / 1e6))
        for name, unit in UNIX.items()
    }
    return next((name for name, (low, high) in seconds.items() if low > 3e8 and high < 4.2e9), None)


def _advice_on_dates(column: str, sites: np.ndarray) -> str | None:
    """Recognise numbers that may be meant as dates: 20200131, or its day number 43861."""
    low, high = sites.min(), sites.max()
    if (spelling := likely_format(sites)) and (sites.dtype.kind == "i" or spelling in UNIX):
        return f"if they are dates, pass --date-format {spelling}"
    if low > 10_000 and high < 80_000 and re.search("(?i)date|datum|month|time", column):
        return "if they are a spreadsheet's day numbers, format them as dates and save again"
    return None
