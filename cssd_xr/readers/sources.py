"""Finding the files of the input, and telling what they hold."""

import logging
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any, Literal

from ..io.locations import Location, is_os_file
from ..io.zarrs import is_zarr
from .stac import Catalogue, is_item
from .tables import is_table

logger = logging.getLogger("cssd_xr")

Kind = Literal["table", "array", "raster", "items"]

NETCDF = re.compile(r"\.(nc|nc4|cdf)$", re.IGNORECASE)
HDF5 = re.compile(r"\.(h5|he5|hdf5|nc3|netcdf)$", re.IGNORECASE)
RASTER = re.compile(r"\.(tiff?|gtiff?|geotiff?|jp2|vrt|img|bil|bip|bsq)$", re.IGNORECASE)
WORKBOOK = re.compile(r"\.(xlsx|xlsm|xls)$", re.IGNORECASE)
SIDECAR = re.compile(
    r"(\.(xml|ovr|msk|tfw|wld|hdr|prj|json|jpe?g|png|md5|md|met|qml)"
    r"|(_mtl|_ang|_gcp|_ver|readme\w*|dates)\.txt)$",
    re.IGNORECASE,
)
"""What providers and desktop programs put beside a raster."""

MANY_RASTERS = 5
"""A folder with so many times as many rasters as tables is one of rasters."""

_SIGNATURES: dict[Kind, tuple[bytes, ...]] = {
    "array": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF", b"\x0e\x03\x13\x01"),
    "raster": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\0\0\0\x0cjP", b"ncols", b"NCOLS"),
    "table": (b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\xff\xfe", b"\xfe\xff"),
}


def kind_of(file: Location) -> Kind:
    if is_table(file.url) or WORKBOOK.search(file.name):
        return "table"
    if RASTER.search(file.name):
        return "raster"
    if NETCDF.search(file.name) or HDF5.search(file.name):
        return "array"
    if is_zarr(file) if file.is_web else not file.is_file():  # Any folder that is left is a store.
        return "array"
    head = (file.read(0, 1024) or b"")[:1024]
    for kind, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return kind
    is_text = b"\0" not in head or b"\0" not in head[::2] or b"\0" not in head[1::2]
    return "table" if is_text else "array"


def find_files(source: Any, dates: str | None = None) -> list[Location]:
    """The files and Zarr stores that paths, globs, folders and URLs stand for, without `dates`."""
    found = source.get("features", source) if isinstance(source, Mapping) else source
    found = [found] if is_item(found) else found.items if hasattr(found, "save_object") else found
    is_listed = isinstance(found, list | tuple) and (found or found is not source)
    if is_listed and all(map(is_item, found)):
        return Catalogue([], found)
    names = source if isinstance(source, list | tuple) else [source]
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise TypeError(
            f"source is of type {type(source).__name__}. "
            "Give a path, glob or URL, a list of those, STAC items, or a DataArray or Dataset."
        )
    files, dates_file = [], None if dates is None else Location.of(dates)
    for name in names:
        if (named := Location.of(name)).is_web and is_zarr(named):
            files.append(named)
            continue
        if not (matches := Location.matches(name)):
            raise FileNotFoundError(
                f"{named if named.is_web else name}: there is no such file. Check the path."
            )
        for match in matches:
            files += [match] if match.is_file() or is_zarr(match) else _in_folder(match, dates_file)
    if all(file.name.lower().endswith((".json", ".geojson")) for file in files):
        return Catalogue(list(dict.fromkeys(files)), [])
    if any(RASTER.search(file.name) for file in files):
        files = [file for file in files if file != dates_file and not SIDECAR.search(file.name)]
    return list(dict.fromkeys(files))


def _in_folder(folder: Location, dates_file: Location | None) -> list[Location]:
    """The files of the first kind that the folder has. Rasters may lie in folders of their own."""
    files = [file for file in folder.children() if file != dates_file and _is_visible(file.name)]
    known = [file for file in files if is_table(file.url) or NETCDF.search(file.name)]
    rasters = [file for file in files if RASTER.search(file.name)]
    if all(is_table(file.url) for file in known) and len(rasters) >= MANY_RASTERS * len(known):
        if strays := [file for file in known if not SIDECAR.search(file.name)]:
            logger.warning("%s: left out %s, beside the rasters.", folder, strays[0].name)
    elif not all(SIDECAR.search(file.name) for file in known):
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
    if isinstance(files, Catalogue):
        return "items"
    examples = {kind_of(file): file for file in reversed(files)}
    if len(examples) > 1:
        words = {"table": "a table", "raster": "a raster", "array": "netCDF or Zarr"}
        found = " and ".join(f"{file} is {words[kind]}" for kind, file in examples.items())
        raise ValueError(f"{found}. Give one kind, for example with a glob.")
    return next(iter(examples))
