"""The jump table as CSV."""

import gzip
import itertools
import logging
import re
import sys
from collections.abc import Iterable
from typing import Any, TextIO

import numpy as np
import pandas as pd
import xarray as xr

from ..labelled.jumps import jump_tables
from .files import replacing

logger = logging.getLogger("cssd_xr")

_OTHER_FORMATS = (
    "tsv|tab|xls|ods|(geo)?json|gpkg|shp|kml|feather|html?|png|jpe?g|pdf|zip|bz2|xz|zst"
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_jumps(result: xr.Dataset, output: str | None, max_pvalue: float | None = None) -> None:
    """Write the table to a path or URL, or for None to standard output."""
    if output is not None:
        _check_suffix(output)
    tables = jump_tables(result, max_pvalue)
    tables = itertools.chain([next(tables)], tables)  # A refusal comes before any file is touched.
    if output is None:
        _write(tables, sys.stdout)
        return
    opener: Any = gzip.open if output.lower().endswith(".gz") else open
    with replacing(output) as path, opener(path, "wt", encoding="utf-8", newline="") as file:
        count = _write(tables, file)
    logger.info("Wrote %s jumps to %s.", f"{count:,}", output)


def _check_suffix(output: str) -> None:
    name = output.lower()
    is_map = re.search(r"\.(tiff?|gtiff?|nc4?|cdf|h5|img)(\.gz)?$", name)
    remedy = "Name it .csv or .csv.gz." + " For a map, use cssd-xr maps." * bool(is_map)
    if name.endswith((".parquet", ".pq", ".xlsx", ".nc", ".zarr")):
        raise ValueError(f"{output}: the table is written as CSV. {remedy}")
    if is_map or re.search(rf"\.({_OTHER_FORMATS})(\.gz)?$", name):
        logger.warning("%s is written as a CSV table, despite its name. %s", output, remedy)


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
