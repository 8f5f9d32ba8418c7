"""Cutting the series into blocks: the units of work, and the chunks of the store."""

import itertools
import math
import sys
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array
from dask.optimization import cull
from numpy.typing import NDArray

from ..internals import is_loaded
from ..io.lazy import stored_chunks
from ..io.locations import Location

Region = dict[Hashable, slice]
Numbers = NDArray[np.intp]
"""Of some blocks."""

BLOCK_VALUES = {"jumps": 2**22, "fit": 2**20, "cv": 2**17, "path": 2**17}
"""Values in a block of a large input. Slower methods take fewer, so that less work is at stake. A
fit that computes only the jumps needs a third of the memory, and takes more."""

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

    def _extents(self, numbers: Numbers) -> tuple[Numbers, Numbers]:
        """The starts and the stops of some blocks, with a column for each dimension."""
        counts, sizes = list(self.counts.values()), np.array(list(self.sizes.values()), int)
        shape = np.array([self.shape[dim] for dim in self.sizes], int)
        starts = np.transpose(np.unravel_index(numbers, [1, *counts]))[:, 1:] * shape
        return starts, np.minimum(starts + shape, sizes)

    def total(self, numbers: Numbers) -> int:
        """The volume of these blocks."""
        starts, stops = self._extents(numbers)
        return int((stops - starts).prod(axis=1).sum())

    def hull(self, numbers: Numbers) -> Region:
        starts, stops = self._extents(numbers)
        cuts = map(slice, starts.min(axis=0).tolist(), stops.max(axis=0).tolist())
        return dict(zip(self.sizes, cuts, strict=True))

    def without_file(self, folder: Location) -> Numbers:
        """The blocks whose name no file in the folder has."""
        written = {file.name for file in folder.children()}
        return np.flatnonzero([name_of(region) not in written for region in self])

    def along(self, dims: list[Hashable]) -> "Blocks":
        return Blocks({dim: self.sizes[dim] for dim in dims}, self.shape)


def name_of(region: Region) -> str:
    """A file name that tells a block from the others."""
    return "-".join(["at", *(str(cut.start) for cut in region.values())])


def volume(region: Region) -> int:
    return math.prod(cut.stop - cut.start for cut in region.values())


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


def shifted(part: Region, region: Region) -> Region:
    """Undo `within`."""
    return within(part, {dim: slice(-cut.start, None) for dim, cut in region.items()})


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


# Slicing the data, at a cost that does not grow with the whole.


def is_shuffled(collection: Any) -> bool:
    """Whether workers make it by sending each other pieces, as in a large change of chunks."""
    graph = collection.__dask_graph__() if dask.is_dask_collection(collection) else None
    return any("p2p" in str(name) for name in getattr(graph, "layers", ()))


def needs_scheduler(data: Any) -> bool:
    """Whether a part of it lies in the memory of a cluster, or is shuffled among the workers."""
    variables = data.variables.values() if isinstance(data, xr.Dataset) else [data]
    if "distributed" not in sys.modules or not any(getattr(v, "chunks", 0) for v in variables):
        return False
    return is_shuffled(data) or bool(sys.modules["distributed"].futures_of(data))


class _Chunks:
    """A Dask array. Slicing it would keep its whole graph, and computing would go through that."""

    def __init__(self, array: Any) -> None:
        self.array, self.graph = array, dict(array.dask)
        self.edges = [np.cumsum([0, *sizes]) for sizes in array.chunks]

    def cut(self, window: list[slice]) -> Any:
        runs, inner, chunks = [], [], []
        for cut, edges, sizes in zip(window, self.edges, self.array.chunks, strict=True):
            first, last = np.searchsorted(edges, [cut.start, cut.stop - 1], "right") - 1
            runs.append(range(first, last + 1))
            inner.append(slice(cut.start - edges[first], cut.stop - edges[first]))
            chunks.append(sizes[first : last + 1])
        keys = [(self.array.name, *place) for place in itertools.product(*runs)]
        graph, name = cull(self.graph, keys)[0], f"{self.array.name}-{runs}"
        places = itertools.product(*(range(len(run)) for run in runs))
        graph |= {(name, *place): key for place, key in zip(places, keys, strict=True)}
        meta = meta_from_array(self.array)
        return dask.array.Array(graph, name, tuple(chunks), meta=meta)[*inner]


class Slicer:
    """Does what ``data.isel`` does."""

    def __init__(self, data: xr.Dataset) -> None:
        self.data, self.chunked = data, {}
        for name, variable in data.variables.items():
            array = variable.data if variable.chunks and variable.size else None
            if isinstance(array, dask.array.Array) and not needs_scheduler(array):
                self.chunked[name] = _Chunks(array)
        self.rest = data.drop_vars(self.chunked)
        held = (each for each in data.variables.values() if each.chunks or is_loaded(each))
        self.held_dims = {dim for variable in held for dim in variable.dims}

    def covering(self, region: Region) -> tuple[xr.Dataset, Region]:
        """Some data that cover a region, and where they lie. Unread files are no larger whole."""
        if self.held_dims.isdisjoint(region):
            return self.data, {dim: slice(0, self.data.sizes[dim]) for dim in region}
        return self(region), region

    def __call__(self, region: Region) -> xr.Dataset:
        part = self.rest.isel(region, missing_dims="ignore")
        if not self.chunked:
            return part
        variables = {}
        for name, chunks in self.chunked.items():
            whole = self.data.variables[name]
            window = [region.get(dim, slice(0, size)) for dim, size in whole.sizes.items()]
            values = chunks.cut(window)
            variables[name] = xr.Variable(whole.dims, values, whole.attrs, whole.encoding)
        part = part.assign(variables).set_coords(variables.keys() & self.data.coords.keys())
        return part[list(self.data)]


# The series of a long table are fitted by their length, where padding would dwarf the data. A block
# is solved in runs of neighbouring series, each cut to its longest. The store's chunks are short
# along the samples, and those that would hold only padding are never written.

MOST_SERIES, CHUNK_VALUES = 256, 2**17
"""In a block, and in a chunk of its curves."""


MOST_PADDING, FEW_VALUES = 4, 2**14
"""A run may be padded to this many times its samples, and by so many more."""


Lengths = NDArray[np.integer]


def ragged_shape(
    lengths: Lengths, series: Hashable, dim: Hashable, most: int | None
) -> dict[Any, int]:
    """No block holds many more samples than a usual one, or than the longest series."""
    size, room = min(most or MOST_SERIES, MOST_SERIES), max(BLOCK_VALUES["fit"], 2 * lengths.max())
    while np.add.reduceat(lengths, np.arange(0, len(lengths), size)).max() > room:
        size //= 2
    return {series: min(size, len(lengths)), dim: min(CHUNK_VALUES // size, int(lengths.max()))}


def runs_of(lengths: Lengths) -> Iterator[slice]:
    first = longest = total = 0
    for k, length in enumerate(lengths.tolist()):
        longest, total = max(longest, length), total + length
        if (k + 1 - first) * longest > MOST_PADDING * total + FEW_VALUES:
            yield slice(first, k)
            first, longest, total = k, length, length
    yield slice(first, len(lengths))
