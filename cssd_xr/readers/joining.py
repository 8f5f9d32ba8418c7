"""Several netCDF files or Zarr stores as one lazy Dataset."""

import logging
from collections import Counter
from typing import Any

import dask.array
import xarray as xr

from ..conventions import with_grid_mappings

logger = logging.getLogger("cssd_xr")

_PIECE_BYTES = 2**24


def join(parts: list[xr.Dataset], dim: str) -> xr.Dataset:
    """Join files that hold different times, or else different tiles or variables."""
    pieces = [_in_pieces(with_grid_mappings(part), dim) for part in parts]
    how: dict[str, Any] = {"data_vars": "minimal", "coords": "different", "compat": "equals"}
    how |= {"join": "exact", "combine_attrs": "drop_conflicts"}
    try:
        _check_units(pieces)
        if all(_continues(pieces[0], piece, dim) for piece in pieces):
            if all(dim in piece.indexes and piece.sizes[dim] for piece in pieces):
                _check_overlap(pieces, dim)
                pieces.sort(key=lambda piece: piece.indexes[dim][0])
            else:
                logger.warning("%r has no coordinate, so the files join in order of name.", dim)
            data = xr.concat(pieces, dim, **how)
        else:
            data = xr.combine_by_coords(pieces, **how)  # type: ignore[assignment]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The files do not fit together along {dim!r} or as tiles ({error}). "
            "Check --dim, and that they share one grid."
        ) from error
    for variable in data.variables.values():
        variable.encoding = {}  # The first file's way of storing times need not suit the others.
    data.set_close(lambda: _close_all(parts))
    return data


def _close_all(parts: list[xr.Dataset]) -> None:
    for part in parts:
        part.close()


def _check_units(pieces: list[xr.Dataset]) -> None:
    seen: dict[Any, str] = {}
    for piece in pieces:
        for name, variable in piece.variables.items():
            units = variable.attrs.get("units")
            if units is not None and seen.setdefault(name, units) != units:
                raise ValueError(f"{name} is in {seen[name]!r} in one, and {units!r} in another")


def _check_overlap(pieces: list[xr.Dataset], dim: str) -> None:
    """Files of different stations or ensemble members must not merge into one series."""
    counts = Counter(site for piece in pieces for site in set(piece.indexes[dim]))
    shared = sum(count > 1 for count in counts.values())
    if shared > len(counts) / 2:
        raise ValueError("they cover the same times, with no coordinate to place them side by side")
    if shared:
        logger.warning("%d values of %r are in several files, and count as repeats.", shared, dim)


def _continues(first: xr.Dataset, piece: xr.Dataset, dim: str) -> bool:
    """Whether `piece` has the same variables on the same grid."""
    grid = [name for name in first.indexes if name != dim]
    return (
        dim in piece.dims
        and set(piece) == set(first)
        and all(first.indexes[name].equals(piece.indexes.get(name)) for name in grid)
    )


def _in_pieces(part: xr.Dataset, dim: str) -> xr.Dataset:
    """One file as Dask arrays of moderate chunks, with `dim` a dimension even if it is a scalar."""
    lazy = {}
    for name, array in part.items():
        if array.dtype.kind in "fiub" and array.size:
            stored = array.encoding.get("preferred_chunks") or {}
            chunks = dask.array.core.normalize_chunks(
                "auto",
                array.shape,
                _PIECE_BYTES,
                array.dtype,
                tuple(stored.get(each, 1) for each in array.dims) if stored else None,
            )
            lazy[name] = array.variable.chunk(dict(zip(array.dims, chunks, strict=True)))
    part = part.assign(lazy)
    return part.expand_dims(dim) if dim in part.variables and not part[dim].ndim else part
