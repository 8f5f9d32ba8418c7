"""Finding the input, and opening it without reading its values."""

import os
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import xarray as xr

from ..conventions import DURATIONS
from .joining import join
from .locations import Location
from .tables import is_table, read_table

MOST_TABLE_BYTES = 2**31
"""Tables are read whole. Gzip and Parquet files count `PACKING` times their size."""
PACKING = 4
MOST_TABLE_CELLS = 10**10
"""Series times the length of the longest."""

_ZARR_MARKS = ("zarr.json", ".zgroup")
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")


def find_files(source: Any) -> list[Location]:
    """The files and Zarr stores that paths, globs, folders and URLs stand for."""
    names = source if isinstance(source, list | tuple) else [source]
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise TypeError(
            f"source is of type {type(source).__name__}. "
            "Give a path, glob or URL, a list of those, or a DataArray or Dataset."
        )
    files = []
    for name in names:
        if not (matches := Location.of(name).matches()):
            raise FileNotFoundError(f"{name}: there is no such file. Check the path.")
        for match in matches:
            files += [match] if match.is_file() or _is_zarr(match) else _in_folder(match)
    return list(dict.fromkeys(files))


def _is_zarr(folder: Location) -> bool:
    return any((folder / mark).exists() for mark in _ZARR_MARKS)


def _in_folder(folder: Location) -> list[Location]:
    files = [
        file
        for file in folder.children()
        if not file.name.startswith(".")
        and (is_table(file.url) or file.name.lower().endswith(_NETCDF_SUFFIXES))
    ]
    if not files:
        raise ValueError(
            f"{folder} is no Zarr store, and holds no table or netCDF file. Name the files."
        )
    return files


def are_tables(files: Sequence[Location]) -> bool:
    """Whether the files are tables, and not netCDF or Zarr. A mixture is refused."""
    tables = [file for file in files if is_table(file.url)]
    if 0 < len(tables) < len(files):
        raise ValueError(f"{tables[0]} is a table, but other inputs are not. Give one kind.")
    return bool(tables)


def open_arrays(files: Sequence[Location], *, dim: str) -> xr.Dataset:
    """netCDF files and Zarr stores as one lazy Dataset, joined along `dim` or as tiles."""
    parts = [_open_array_file(file) for file in files]
    return parts[0] if len(parts) == 1 else join(parts, dim)


def open_tables(
    files: Sequence[Location],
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
    """What `read_table` gives for these keywords, unless the tables are beyond the limits."""
    _check_table_size(files)
    data = read_table(
        [file.url for file in files],
        dim=dim,
        var=var,
        series=series,
        extra=extra,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_format=date_format,
    )
    if (cells := data[dim].size) > MOST_TABLE_CELLS:
        raise ValueError(
            f"Padded to the longest series, the table has {cells:,} cells, and the limit is "
            f"{MOST_TABLE_CELLS:,}. Move the longest series to a table of their own."
        )
    return data


def _check_table_size(files: Sequence[Location]) -> None:
    size = sum(
        (file.filesystem.size(file.path) or 0)
        * (PACKING if file.name.lower().endswith((".gz", ".parquet", ".pq")) else 1)
        for file in files
    )
    if size > MOST_TABLE_BYTES:
        raise ValueError(
            f"The tables come to about {size / 2**30:.1f} GiB unpacked, and the limit is "
            f"{MOST_TABLE_BYTES / 2**30:g} GiB. Split them by series, or convert them to Zarr."
        )


def _open_array_file(file: Location) -> xr.Dataset:
    how: dict[str, Any] = {"chunks": None, "cache": False, "decode_timedelta": DURATIONS}
    try:
        if not file.is_file():
            return xr.open_dataset(file.url, engine="zarr", consolidated=False, **how)
        if file.is_local:
            return xr.open_dataset(file.url, engine="netcdf4", **how)
        return _open_remote_netcdf(file, how)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"{file} cannot be opened as netCDF or Zarr ({error}). "
            "If it is a table, its name must end in .csv, .tsv, .txt or .parquet."
        ) from error


def _open_remote_netcdf(file: Location, how: dict[str, Any]) -> xr.Dataset:
    """The netCDF library reads only local files, and these two engines read any."""
    stream = file.filesystem.open(file.path)
    classic = stream.read(3) == b"CDF"
    stream.seek(0)
    if not classic and not (find_spec("h5netcdf") and find_spec("h5py")):
        raise ImportError(
            "Reading netCDF-4 from a URL needs h5netcdf and h5py. "
            'In a clone of cssd-xr, run: pip install ".[s3]"'
        )
    return xr.open_dataset(stream, engine="scipy" if classic else "h5netcdf", **how)
