"""Writing files that were asked for, and the tables among them."""

import contextlib
import gzip
import io
import itertools
import logging
import os
import re
import shutil
import sys
import tempfile
import uuid
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
import xarray as xr

from ..core.filters import Filters
from ..cube.result import storable
from ..cube.tables import jump_tables, sample_tables, segment_tables, series_tables
from ..io.locations import Location, retried
from ..io.zarrs import RetryingStore
from ..monitor.layout import FROM_STATE, logged_tables

logger = logging.getLogger("cssd_xr")


@contextlib.contextmanager
def replacing(output: str, sidecars: Sequence[str] = ()) -> Iterator[Path]:
    """A local file to write, which takes the place of `output` only once it is whole.

    A pipe or a device is written to and stays what it is, and so does a link. Files with the
    further suffixes `sidecars` come along, and those of the old output go.
    """
    target = Location.of(output)
    place = Path(target.url)
    if target.is_local and (place.is_file() or not place.exists()):
        place = place.resolve()
        place.parent.mkdir(parents=True, exist_ok=True)
        partial = place.with_name(f".{uuid.uuid4().hex[:8]}.{place.name}")
        try:
            yield partial
            if place.exists():
                shutil.copymode(place, partial)
            with partial.open("r+b") as file:
                os.fsync(file.fileno())  # Some file systems tell only now that they are full.
            partial.replace(place)
            for suffix in sidecars:
                new, old = (Path(f"{each}{suffix}") for each in (partial, target.url))
                shutil.move(new, old) if new.exists() else old.unlink(missing_ok=True)
        except OSError as error:
            error.add_note(f"{output} was not written, and is as it was.")
            raise
        finally:
            for suffix in "", *sidecars:
                Path(f"{partial}{suffix}").unlink(missing_ok=True)
        return
    with tempfile.TemporaryDirectory() as folder:
        yield (partial := Path(folder, target.name))
        if target.is_local:
            with partial.open("rb") as source, place.open("wb") as sink:
                shutil.copyfileobj(source, sink)
        else:
            retried(target.filesystem.put_file)(str(partial), target.path)
            for suffix in sidecars:
                new = Path(f"{partial}{suffix}")
                beside = Location(target.url + suffix, target.options)
                beside.write(new.read_bytes()) if new.exists() else beside.remove()


def save_figure(figure: Any, path: Path) -> None:
    from matplotlib import pyplot

    try:
        named = path if path.suffix else path.with_suffix(".png")
        with replacing(str(named)) as partial:
            figure.savefig(partial, dpi=150)
    finally:
        pyplot.close(figure)


# Tables as CSV or Parquet, written piece by piece.

_OTHER_FORMATS = (
    "tsv|tab|xls|ods|(geo)?json|gpkg|shp|kml|feather|html?|png|jpe?g|pdf|zip|bz2|xz|zst"
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_jumps(result: xr.Dataset, output: str | None, filters: Filters) -> None:
    if FROM_STATE in result.attrs:
        write_table(logged_tables(result, filters), output, "alerts")
    else:
        write_table(jump_tables(result, filters), output, "jumps")


def write_segments(result: xr.Dataset, output: str | None) -> None:
    if FROM_STATE in result.attrs:
        raise ValueError("A monitor keeps no curves, and so no segments. Fit the record for those.")
    write_table(segment_tables(result), output, "segments")


def write_series(result: xr.Dataset, output: str | None) -> None:
    if FROM_STATE in result.attrs:
        raise ValueError("A monitor keeps no fits of its series. Use cssd-xr jumps or info.")
    write_table(series_tables(result), output, "series")


def write_samples(data: xr.Dataset, dim: Hashable, sites: Hashable, output: str | None) -> None:
    """As netCDF or Zarr if the name says so, and else as a table with a row for each sample."""
    if output is not None and output.lower().endswith((".nc", ".nc4")):
        with replacing(output) as path:
            storable(data).to_netcdf(path, engine="netcdf4")
    elif output is not None and output.lower().rstrip("/").endswith(".zarr"):
        _write_zarr(storable(data), Location.of(output))
    else:
        return write_table(sample_tables(data, dim, sites), output, "samples")
    return logger.info("Wrote %s to %s.", ", ".join(map(str, data)), output)


def _write_zarr(data: xr.Dataset, root: Location) -> None:
    if root.exists():
        raise FileExistsError(f"{root} exists. Choose another output, or remove it yourself.")
    chunks = {dim: max(sizes) for dim, sizes in data.unify_chunks().chunksizes.items()}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            data.chunk(chunks).to_zarr(RetryingStore.at(root, read_only=False), zarr_format=3)
    except BaseException:  # Chunks that are missing would read as gaps.
        root.remove()
        raise


def write_table(tables: Iterator[pd.DataFrame], output: str | None, rows: str) -> None:
    """Write the pieces to a path or URL, or for None to standard output."""
    if output is not None:
        _check_suffix(output)
    tables = itertools.chain([next(tables)], tables)  # A refusal comes before any file is touched.
    if output is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        _write_csv(tables, sys.stdout)
        return
    opener: Any = gzip.open if output.lower().endswith(".gz") else open
    with replacing(output) as path:
        if output.lower().endswith((".parquet", ".pq")):
            count = _write_parquet(tables, path)
        else:
            with opener(path, "wt", encoding="utf-8", newline="") as file:
                count = _write_csv(tables, file)
    logger.info("Wrote %s %s to %s.", f"{count:,}", rows, output)


def _check_suffix(output: str) -> None:
    name = output.lower()
    is_map = re.search(r"\.(tiff?|gtiff?|nc4?|cdf|h5|img)(\.gz)?$", name)
    remedy = "Name it .csv, .csv.gz or .parquet." + " For a map, use cssd-xr maps." * bool(is_map)
    if name.endswith((".xlsx", ".nc", ".zarr")):
        raise ValueError(f"{output}: the table is written as CSV or Parquet. {remedy}")
    if is_map or re.search(rf"\.({_OTHER_FORMATS})(\.gz)?$", name):
        logger.warning("%s is written as a CSV table, despite its name. %s", output, remedy)


def _write_parquet(tables: Iterable[pd.DataFrame], path: Path) -> int:
    """Objects become text, since a piece without rows could not tell their type."""
    import pyarrow
    from pyarrow.parquet import ParquetWriter

    count, writer = 0, None
    with contextlib.ExitStack() as stack:
        for table in tables:
            columns = {
                str(name): pyarrow.array(map(_text, column), pyarrow.string())
                if column.dtype.kind in "OUT"
                else pyarrow.array(column)
                for name, column in table.items()
            }
            piece = pyarrow.table(columns)
            writer = writer or stack.enter_context(ParquetWriter(path, piece.schema))
            if len(table):
                writer.write_table(piece)
            count += len(table)
    return count


def _text(cell: Any) -> str | None:
    return None if pd.isna(cell) else cell.isoformat() if hasattr(cell, "calendar") else str(cell)


def _write_csv(tables: Iterable[pd.DataFrame], file: TextIO) -> int:
    count = 0
    for number, table in enumerate(tables):
        table = table.reset_index(drop=True)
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
