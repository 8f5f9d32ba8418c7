"""Arrange the rows of a long table as arrays with one row per series."""

import functools

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cssd_xr.readers.lazy import Window, windowed
from cssd_xr.readers.request import Request
from cssd_xr.readers.tables.sites import paddable

# Padding is lazy when it makes an array both this many times larger and larger than these bytes.
_LAZY_RATIO = 4
_LAZY_BYTES = 32 * 2**20
_CHUNK_BYTES = 8 * 2**20

_LENGTHS = "cssd_xr_lengths"


def stack(
    codes: np.ndarray,
    labels: list[str],
    sites: np.ndarray,
    variables: dict[str, np.ndarray],
    series_dim: str,
    request: Request,
) -> xr.Dataset:
    """Group rows by series, in their own order. Row i belongs to `labels[codes[i]]`.

    If the request says to `align`, series that share most of their sites get one axis, with NaN
    where they lack one.
    """
    dim, order = request.dim, np.argsort(codes, kind="stable")
    lengths = np.bincount(codes)
    sites = sites[order]
    series = {series_dim: np.array(labels, dtype=object)}
    if _all_alike(sites, lengths):
        dims = (series_dim, dim)
        return xr.Dataset(
            {
                name: (dims, rows[order].reshape(len(labels), -1))
                for name, rows in variables.items()
            },
            coords={**series, dim: sites[: lengths[0]].copy()},
        )
    if request.align and (places := _on_one_axis(codes[order], sites)):
        axis, cells = places
        spread = {name: np.full((len(labels), len(axis)), np.nan) for name in variables}
        for name, rows in variables.items():
            spread[name].flat[cells] = rows[order]
        arrays = {name: ((series_dim, dim), values) for name, values in spread.items()}
        return xr.Dataset(arrays, coords={**series, dim: axis})
    sample_dim = "sample"
    while sample_dim in {series_dim, dim, *variables}:
        sample_dim += "_"
    dims = (series_dim, sample_dim)
    if lengths.min() < lengths.max():
        sites = paddable(sites, dim)

    def padded(rows: np.ndarray) -> xr.Variable:
        width = int(lengths.max())
        if not _is_wasteful(lengths):
            return xr.Variable(dims, _pad(rows, lengths, width))
        if not request.by_length:
            return xr.Variable(dims, _pad_lazily(rows, lengths, width))
        read = functools.partial(_padded_window, rows, np.append(0, lengths.cumsum()))
        sizes = {series_dim: len(lengths), sample_dim: width}
        return windowed(read, sizes, rows.dtype, encoding={_LENGTHS: lengths})

    values = {name: padded(rows[order]) for name, rows in variables.items()}
    return xr.Dataset(values, coords={**series, dim: padded(sites)})


def lengths_in(data: xr.Dataset) -> np.ndarray | None:
    """Of each series, if it was read `by_length` and padding would dwarf the data."""
    for sites in data.coords.values():
        if _LENGTHS in sites.encoding and len(sites.encoding[_LENGTHS]) == len(sites):
            return sites.encoding[_LENGTHS]
    return None


def _all_alike(sites: np.ndarray, lengths: np.ndarray) -> bool:
    if lengths.min() < lengths.max():
        return False
    return np.array_equal(sites, np.tile(sites[: lengths[0]], len(lengths)), equal_nan=True)


def _on_one_axis(codes: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """All distinct sites and each row's cell, unless rows collide or leave most cells empty."""
    if sites.dtype.kind not in "fiuMm" or np.isnan(sites).any():
        return None
    axis, columns = np.unique(sites, return_inverse=True)
    cells, n_series = codes.astype(np.int64) * len(axis) + columns, int(codes[-1]) + 1
    is_dense = n_series * len(axis) <= _LAZY_RATIO * len(cells) and len(cells) >= 2 * len(axis)
    return (axis, cells) if is_dense and len(np.unique(cells)) == len(cells) else None


def _is_wasteful(lengths: np.ndarray) -> bool:
    cells = len(lengths) * int(lengths.max())
    return cells > _LAZY_RATIO * lengths.sum() and 8 * cells > _LAZY_BYTES


def _pad(rows: np.ndarray, lengths: np.ndarray, width: int) -> ArrayLike:
    """Spread consecutive series over rows of one width, filled up with NaN or NaT."""
    if lengths.min() == width:
        return rows.reshape(-1, width)
    missing = "NaT" if rows.dtype.kind == "M" else np.nan
    padded = np.full((len(lengths), width), missing, dtype=rows.dtype)
    padded[np.arange(width) < lengths[:, None]] = rows
    return padded


def _padded_window(rows: np.ndarray, offsets: np.ndarray, window: Window) -> np.ndarray:
    series, samples = window
    edges = offsets[series.start : series.stop + 1]
    places = edges[:-1, None] + np.arange(samples.start, samples.stop)
    inside = places < edges[1:, None]
    return np.asarray(_pad(rows[places[inside]], inside.sum(axis=1), places.shape[1]))


def _pad_lazily(rows: np.ndarray, lengths: np.ndarray, width: int) -> ArrayLike:
    """Return a Dask array whose tasks each hold, and pad, the rows of one group of series."""
    import dask.array

    size = max(1, _CHUNK_BYTES // (8 * width))
    offsets = np.append(0, lengths.cumsum())
    blocks = []
    for first in range(0, len(lengths), size):
        group = lengths[first : first + size]
        compact = rows[offsets[first] : offsets[first + len(group)]]
        task = dask.delayed(_pad, pure=True)(compact, group, width)
        blocks.append(dask.array.from_delayed(task, (len(group), width), dtype=rows.dtype))
    return dask.array.concatenate(blocks)
