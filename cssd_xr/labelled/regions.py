"""Going through a result of any size, a few chunks at a time."""

import itertools
from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

BATCH_SERIES = 2**16


def _chunks(counts: xr.DataArray) -> list[tuple[int, ...]]:
    """Dask's chunks, or else those of the store that it was opened from."""
    stored, chunks = counts.encoding.get("preferred_chunks") or {}, []
    for dim, size in counts.sizes.items():
        whole, rest = divmod(size, step := max(int(np.max(stored.get(dim, size))), 1))
        chunks.append((step,) * whole + (rest,) * bool(rest or not whole))
    return list(counts.chunks or chunks)


def regions_of(counts: xr.DataArray) -> Iterator[dict[Hashable, slice]]:
    """Blocks of whole chunks, joined up to a size at which the cost per block does not matter."""
    chunks = _chunks(counts)
    room = max(BATCH_SERIES // max(int(np.prod([max(sizes) for sizes in chunks])), 1), 1)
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
