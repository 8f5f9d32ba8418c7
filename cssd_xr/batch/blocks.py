"""Cutting the series into blocks: the units of work, and the chunks of the store."""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from ..readers.lazy import stored_chunks

Region = dict[Hashable, slice]

BLOCK_VALUES = {"fit": 2**20, "cv": 2**17, "path": 2**17}
"""Values in a block of a large input. Slower methods take fewer, so that less work is at stake."""

_FEWEST_BLOCKS, _FEWEST_VALUES = 8, 2**14


@dataclass(frozen=True)
class Blocks:
    """A regular grid over some dimensions."""

    sizes: Mapping[Hashable, int]
    shape: Mapping[Hashable, int]

    @property
    def counts(self) -> dict[Hashable, int]:
        return {dim: math.ceil(size / self.shape[dim]) for dim, size in self.sizes.items()}

    def __len__(self) -> int:
        return math.prod(self.counts.values())

    def __iter__(self) -> Iterator[Region]:
        return self.touching({dim: slice(0, size) for dim, size in self.sizes.items()})

    def __getitem__(self, number: Any) -> Region:
        places, number = {}, int(number)
        for dim, count in reversed(self.counts.items()):
            number, places[dim] = divmod(number, count)
        return {dim: self._cut(dim, places[dim]) for dim in self.sizes}

    def _cut(self, dim: Hashable, place: int) -> slice:
        return slice(place * self.shape[dim], min((place + 1) * self.shape[dim], self.sizes[dim]))

    def _places(self, dim: Hashable, cut: slice) -> range:
        return range(cut.start // self.shape[dim], math.ceil(cut.stop / self.shape[dim]))

    def touching(self, region: Region) -> Iterator[Region]:
        """The blocks that overlap a region."""
        cuts = [[self._cut(dim, at) for at in self._places(dim, region[dim])] for dim in self.sizes]
        for slices in itertools.product(*cuts):
            yield dict(zip(self.sizes, slices, strict=True))

    def place(self, block: Region, among: Region | None = None) -> int:
        """The number of a block: among all, or among those that touch a region."""
        number = 0
        for dim, size in self.sizes.items():
            places = self._places(dim, among[dim] if among else slice(0, size))
            number = number * len(places) + block[dim].start // self.shape[dim] - places.start
        return number

    def along(self, dims: list[Hashable]) -> "Blocks":
        return Blocks({dim: self.sizes[dim] for dim in dims}, self.shape)


def name_of(region: Region) -> str:
    """A file name that tells a block from the others."""
    return "-".join(["at", *(str(cut.start) for cut in region.values())])


def volume(region: Region) -> int:
    return math.prod(cut.stop - cut.start for cut in region.values())


def hull(regions: Sequence[Region]) -> Region:
    return {
        dim: slice(
            min(each[dim].start for each in regions), max(each[dim].stop for each in regions)
        )
        for dim in regions[0]
    }


def overlap(one: Region, other: Region) -> Region:
    return {
        dim: slice(max(cut.start, other[dim].start), min(cut.stop, other[dim].stop))
        for dim, cut in one.items()
    }


def within(region: Region, around: Region) -> Region:
    """Counted from the corner of `around`."""
    starts = {dim: cut.start for dim, cut in around.items()}
    return {
        dim: slice(cut.start - starts[dim], cut.stop - starts[dim]) for dim, cut in region.items()
    }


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
