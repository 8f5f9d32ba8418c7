"""Telling what a file holds: by its name, or else by its first bytes."""

import re
from typing import Literal

from .locations import Location
from .tables import is_table

Kind = Literal["table", "array", "raster"]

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

ZARR_MARKS = ("zarr.json", ".zgroup", ".zmetadata")

_SIGNATURES: dict[Kind, tuple[bytes, ...]] = {
    "array": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF", b"\x0e\x03\x13\x01"),
    "raster": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\0\0\0\x0cjP", b"ncols", b"NCOLS"),
    "table": (b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\xff\xfe", b"\xfe\xff"),
}


def is_zarr(folder: Location) -> bool:
    if folder.is_web and "?" in folder.url:
        return False
    return any((folder / mark).is_file() for mark in ZARR_MARKS)


def kind_of(file: Location) -> Kind:
    if is_table(file.url) or WORKBOOK.search(file.name):
        return "table"
    if RASTER.search(file.name):
        return "raster"
    if NETCDF.search(file.name) or HDF5.search(file.name) or is_store(file):
        return "array"
    head = (file.read(0, 1024) or b"")[:1024]
    for kind, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return kind
    is_text = b"\0" not in head or b"\0" not in head[::2] or b"\0" not in head[1::2]
    return "table" if is_text else "array"


def is_store(file: Location) -> bool:
    """Whether something that `find_files` gave is a Zarr store."""
    return is_zarr(file) if file.is_web else not file.is_file()
