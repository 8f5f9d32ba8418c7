"""Read the column of sites, and keep them exact where they are joined or padded."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from cssd_xr.batch.tables.dates import in_common_unit, read_dates
from cssd_xr.batch.tables.numbers import Numbers
from cssd_xr.batch.tables.table import first_true, logger

_LARGEST_EXACT_INTEGER = 2**53


def read_sites(numbers: Numbers, column: str, date_format: str | None) -> np.ndarray:
    """Return a column as integers, floats or datetime64, with NaN or NaT for empty cells."""
    table = numbers.table
    cells = table.cells(column) if table.is_text(column) else table.columns[column]
    if cells.null_count == len(cells):
        raise ValueError(f"{table.path}: column {column!r} is empty; choose another with --dim")
    if cells.null_count:
        logger.warning(
            "%s gives no site, so the fit leaves out this row (%d in all)",
            *(table.describe(column, first_true(cells.is_null())), cells.null_count),
        )
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        # Arrow holds zoned times in UTC, and NumPy is given them without the zone.
        return in_common_unit(pd.Series(cells.to_numpy(zero_copy_only=False)))
    if date_format and pa.types.is_integer(cells.type):
        return read_dates(table.as_text(column), column, date_format)
    if table.is_text(column) and (date_format or not numbers.is_numeric(column)):
        return read_dates(table, column, date_format)
    sites = numbers.exact(column)
    if pa.types.is_integer(sites.type):
        integers = sites.drop_null().to_numpy()
        if _look_like_dates(integers):
            logger.warning(
                "%s: column %r is read as numbers; if they are dates, pass --date-format %%Y%%m%%d",
                *(table.path, column),
            )
        if sites.null_count:
            _require_exact(integers, column, "delete the rows without a site")
    return sites.to_numpy(zero_copy_only=False, writable=True)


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


def _look_like_dates(integers: np.ndarray) -> bool:
    if integers.min() < 1800_01_01 or integers.max() > 2200_12_31:
        return False
    months, days = divmod(integers % 10_000, 100)
    return bool(np.all((months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)))
