"""Going through a result of any size, a few chunks at a time."""

import itertools
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import xarray as xr

BATCH_SERIES = 2**16

Region = dict[Hashable, slice]


def _chunks(counts: xr.DataArray) -> list[tuple[int, ...]]:
    """Dask's chunks, or else those of the store that it was opened from."""
    stored, chunks = counts.encoding.get("preferred_chunks") or {}, []
    for dim, size in counts.sizes.items():
        whole, rest = divmod(size, step := max(int(np.max(stored.get(dim, size))), 1))
        chunks.append((step,) * whole + (rest,) * bool(rest or not whole))
    return list(counts.chunks or chunks)


def regions_of(counts: xr.DataArray, weight: int = 1) -> Iterator[Region]:
    """Blocks of whole chunks, joined up to a size at which the cost per block does not matter.

    That size is divided by `weight`, where much is read of each series.
    """
    chunks = _chunks(counts)
    room = max(BATCH_SERIES // weight // max(int(np.prod([max(sizes) for sizes in chunks])), 1), 1)
    slices = []
    for sizes in reversed(chunks):
        edges = np.cumsum([0, *sizes]).tolist()
        joined = min(room, len(sizes))
        room //= joined
        slices.append(
            [slice(*pair) for pair in itertools.pairwise([*edges[:-1:joined], edges[-1]])]
        )
    for region in itertools.product(*reversed(slices)):
        yield dict(zip(counts.dims, region, strict=True))


def places_in(whole: xr.DataArray, region: Region, series: Any) -> Any:
    """The flat positions among all series, of those with these flat positions in a region."""
    if not whole.dims:
        return series
    local = np.unravel_index(series, [region[dim].stop - region[dim].start for dim in whole.dims])
    places = [place + region[dim].start for place, dim in zip(local, whole.dims, strict=True)]
    return np.ravel_multi_index(places, whole.shape)
