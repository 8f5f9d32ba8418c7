"""The jump table as CSV."""

import itertools
import logging
import sys
from collections.abc import Iterable
from typing import Any, TextIO

import fsspec
import numpy as np
import pandas as pd

from ..batch.store import open_result
from ..labelled.jumps import jump_tables
from ..readers.locations import Location
from .summary import warn_if_unfinished

logger = logging.getLogger("cssd_xr")

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def export_jumps(store: str, output: str | None, max_pvalue: float | None) -> None:
    result = open_result(Location.of(store))
    warn_if_unfinished(result)
    tables = jump_tables(result, max_pvalue)
    tables = itertools.chain([next(tables)], tables)  # A refusal comes before any file is touched.
    if output is None:
        _write(tables, sys.stdout)
        return
    target = Location.of(output)
    partial = Location(f"{target}.partial")
    how = {"encoding": "utf-8", "newline": "", "compression": _compression(output)}
    try:
        with fsspec.open(partial.url, "wt", **how) as file:
            count = _write(tables, file)
        target.filesystem.mv(partial.path, target.path)
    finally:
        partial.remove()
    logger.info("Wrote %s jumps to %s.", f"{count:,}", output)


def _compression(output: str) -> str | None:
    if output.lower().endswith((".parquet", ".pq", ".xlsx", ".nc", ".zarr")):
        raise ValueError(f"{output}: the table is written as CSV. Name it .csv or .csv.gz.")
    return "gzip" if output.lower().endswith(".gz") else None


def _write(tables: Iterable[pd.DataFrame], file: TextIO) -> int:
    count = 0
    for number, table in enumerate(tables):
        cells = pd.DataFrame({_inert(name): _cells(table[name]) for name in table})
        cells.to_csv(file, header=number == 0, index=False, lineterminator="\n")
        count += len(table)
    return count


def _cells(column: pd.Series) -> Any:
    """Dates in one spelling for all blocks, and text that a spreadsheet will not run."""
    if column.dtype.kind == "M":
        text = pd.Series(np.datetime_as_string(column.to_numpy(), "ns"), dtype=object)
        return text.str.replace(r"\.?0+$|^NaT$", "", regex=True)
    return column.map(_inert) if column.dtype.kind in "OUT" else column


def _inert(cell: Any) -> Any:
    if hasattr(cell, "calendar"):
        return cell.isoformat()
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
