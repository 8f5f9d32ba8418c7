"""Cutting the series into blocks: the units of work, and the chunks of the store."""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import xarray as xr

Region = dict[Hashable, slice]

BLOCK_VALUES = {"fit": 2**20, "cv": 2**17, "path": 2**17}
"""Values in a block of a large input. Slower methods take fewer, so that less work is at stake."""

_FEWEST_BLOCKS, _FEWEST_VALUES = 8, 2**14


@dataclass(frozen=True)
class Blocks:
    """A regular grid over some dimensions."""

    sizes: Mapping[Hashable, int]
    shape: Mapping[Hashable, int]

    def __len__(self) -> int:
        return math.prod(math.ceil(size / self.shape[dim]) for dim, size in self.sizes.items())

    def __iter__(self) -> Iterator[Region]:
        cuts = [
            [slice(at, min(at + self.shape[dim], size)) for at in range(0, size, self.shape[dim])]
            for dim, size in self.sizes.items()
        ]
        for slices in itertools.product(*cuts):
            yield dict(zip(self.sizes, slices, strict=True))

    def along(self, dims: list[Hashable]) -> "Blocks":
        return Blocks({dim: self.sizes[dim] for dim in dims}, self.shape)

    def name(self, region: Region) -> str:
        """A file name that tells a block from the others."""
        return "-".join(["at", *(str(region[dim].start) for dim in self.sizes)])


def volume(region: Region) -> int:
    return math.prod(cut.stop - cut.start for cut in region.values())


def stored_chunks(array: xr.DataArray) -> dict[Hashable, int]:
    """The shape of the pieces that can only be read whole; 1 where any part can be read."""
    if array.chunks is not None:
        chunks = {dim: max(sizes) for dim, sizes in array.variable.chunksizes.items()}
    else:
        chunks = array.encoding.get("preferred_chunks") or {}
    return {dim: max(min(chunks.get(dim, 1), size), 1) for dim, size in array.sizes.items()}


def default_block_size(method: str, n_series: int, values_per_series: int) -> int:
    """Series in a block. A small input is still split, to keep several cores busy."""
    values = max(n_series * values_per_series // _FEWEST_BLOCKS, _FEWEST_VALUES)
    return max(min(values, BLOCK_VALUES[method]) // max(values_per_series, 1), 1)


def plan_blocks(array: xr.DataArray, dims: list[Hashable], block_size: int) -> Blocks:
    """Blocks of at most `block_size` series that follow the input's chunks."""
    sizes, stored = {dim: array.sizes[dim] for dim in dims}, stored_chunks(array)
    shape, room = {}, block_size
    for dim in reversed(dims):  # Split a chunk that is too large into even parts ...
        shape[dim] = math.ceil(stored[dim] / math.ceil(stored[dim] / room))
        room //= shape[dim]
    for dim in reversed(dims):  # ... and join small ones while there is room.
        joined = max(min(room, math.ceil(sizes[dim] / shape[dim])), 1)
        shape[dim] = max(min(shape[dim] * joined, sizes[dim]), 1)
        room //= joined
    return Blocks(sizes, {dim: shape[dim] for dim in dims})
