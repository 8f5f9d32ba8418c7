"""Finding the files of the input."""

import logging
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

from .kinds import HDF5, NETCDF, RASTER, SIDECAR, WORKBOOK, Kind, is_zarr, kind_of
from .locations import Location, is_os_file
from .tables import is_table

logger = logging.getLogger("cssd_xr")


def find_files(source: Any, dates: str | None = None) -> list[Location]:
    """The files and Zarr stores that paths, globs, folders and URLs stand for, without `dates`."""
    names = source if isinstance(source, list | tuple) else [source]
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise TypeError(
            f"source is of type {type(source).__name__}. "
            "Give a path, glob or URL, a list of those, or a DataArray or Dataset."
        )
    files, name_in_result = [], None if dates is None else Location.of(dates)
    for name in names:
        if (named := Location.of(name)).is_web and is_zarr(named):
            files.append(named)
            continue
        if not (matches := Location.matches(name)):
            raise FileNotFoundError(f"{name}: there is no such file. Check the path.")
        for match in matches:
            files += (
                [match] if match.is_file() or is_zarr(match) else _in_folder(match, name_in_result)
            )
    if any(RASTER.search(file.name) for file in files):
        files = [file for file in files if file != name_in_result and not SIDECAR.search(file.name)]
    return list(dict.fromkeys(files))


def _in_folder(folder: Location, name_in_result: Location | None) -> list[Location]:
    """The files of the first kind that the folder has. Rasters may lie in folders of their own."""
    files = [
        file for file in folder.children() if file != name_in_result and _is_visible(file.name)
    ]
    known = [file for file in files if is_table(file.url) or NETCDF.search(file.name)]
    rasters = [file for file in files if RASTER.search(file.name)]
    if not all(SIDECAR.search(file.name) for file in known):
        if rasters:
            logger.info(
                "%s: left out the rasters beside %s. A glob reads them.", folder, known[0].name
            )
        return known
    if rasters:
        return rasters
    below = [entry.name for entry in folder.entries() if _is_visible(entry.name)]
    scenes = [folder / name for name in below if RASTER.search(name)]
    books, arrays = ([f for f in files if suffix.search(f.name)] for suffix in (WORKBOOK, HDF5))
    if chosen := (known if not scenes else []) or books or arrays or scenes:
        return chosen
    others = [folder / name for name in below if "/" not in name and not SIDECAR.search(name)]
    if chosen := _of_commonest_suffix(others):
        return chosen
    raise ValueError(
        f"{folder} is no Zarr store, and holds no table, netCDF file or raster. Name the files."
    )


def _is_visible(path: str) -> bool:
    """Not hidden, and not the lock that Excel keeps beside an open workbook."""
    return not (is_os_file(path) or re.search(r"(^|/)(\.|~\$)", path))


def _of_commonest_suffix(files: Sequence[Location]) -> list[Location]:
    """Suffixes that count the files, such as .001 and .002, are taken for one."""
    suffixes = [re.sub(r"^\.\d+$", ".0", PurePosixPath(file.name).suffix) for file in files]
    common = [suffix for suffix, _ in Counter(suffixes).most_common(1)]
    chosen = [file for file, suffix in zip(files, suffixes, strict=True) if suffix in common]
    if others := sorted(file.name for file in set(files) - set(chosen)):
        logger.warning(
            "Left out %d file(s) with other suffixes, such as %s", len(others), others[0]
        )
    return chosen


def common_kind(files: Sequence[Location]) -> Kind:
    """Of files that must all be tables, all netCDF or Zarr, or all rasters."""
    examples = {kind_of(file): file for file in reversed(files)}
    if len(examples) > 1:
        words = {"table": "a table", "raster": "a raster", "array": "netCDF or Zarr"}
        found = " and ".join(f"{file} is {words[kind]}" for kind, file in examples.items())
        raise ValueError(f"{found}. Give one kind, for example with a glob.")
    return next(iter(examples))
