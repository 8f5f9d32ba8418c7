"""Finding the input, and opening it without reading its values."""

import os
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any

import xarray as xr

from .joining import join
from .locations import Location
from .options import as_list, section
from .schema import DURATIONS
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
    names = as_list(source)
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


def open_files(
    files: Sequence[Location], options: Mapping[str, Any]
) -> tuple[xr.Dataset, dict[str, Any]]:
    """The data, and the options in terms of its dimensions and variables."""
    tables = [file for file in files if is_table(file.url)]
    if len(tables) == len(files):
        return _open_tables(files, options)
    if tables:
        raise ValueError(f"{tables[0]} is a table, but other inputs are not. Give one kind.")
    refuse_table_options(options)
    parts = [_open_array_file(file) for file in files]
    return parts[0] if len(parts) == 1 else join(parts, options["dim"]), dict(options)


def refuse_table_options(options: Mapping[str, Any]) -> None:
    for name in section(options, "table"):
        raise ValueError(f"{name} applies to tables, and this input is none. Leave it out.")


def _open_tables(
    files: Sequence[Location], options: Mapping[str, Any]
) -> tuple[xr.Dataset, dict[str, Any]]:
    _check_table_size(files)
    if "x" in options:
        raise ValueError("In a table, --dim names the column of sites. Leave out --x.")
    dim, var = options["dim"], as_list(options.get("var"))
    extra = [options[name] for name in ("delta", "folds") if isinstance(options.get(name), str)]
    urls = [file.url for file in files]
    data = read_table(urls, dim=dim, var=var, extra=extra, **section(options, "table"))
    if (cells := data[dim].size) > MOST_TABLE_CELLS:
        raise ValueError(
            f"Padded to the longest series, the table has {cells:,} cells, and the limit is "
            f"{MOST_TABLE_CELLS:,}. Fit the longest series in a job of their own."
        )
    if len(files) == 1 and "series" not in options and options.get("shared_jumps"):
        data = data["value"].to_dataset("series").assign({name: data[name] for name in extra})
    sites = {} if dim in data.dims else {"dim": data[dim].dims[-1], "x": dim}
    return data, {**options, **sites, "var": [name for name in data if name not in extra]}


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
        raise ImportError("Reading netCDF-4 from a URL needs: pip install h5netcdf h5py")
    return xr.open_dataset(stream, engine="scipy" if classic else "h5netcdf", **how)
