"""Fitting the series of a long table by their length, where padding would dwarf the data.

A block is solved in runs of neighbouring series, each cut to its longest. The store's chunks are
short along the samples, and those that would hold only padding are never written.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..blocks import BLOCK_VALUES, Blocks, Region
from ..store.counts import counts_of
from .tasks import Step
from .work import Work

MOST_SERIES, CHUNK_VALUES = 256, 2**17
"""In a block, and in a chunk of its curves."""

MOST_PADDING, FEW_VALUES = 4, 2**14
"""A run may be padded to this many times its samples, and by so many more."""

Lengths = NDArray[np.integer]


def block_shape(
    lengths: Lengths, series: Hashable, dim: Hashable, most: int | None
) -> dict[Any, int]:
    """No block holds many more samples than a usual one, or than the longest series."""
    size, room = min(most or MOST_SERIES, MOST_SERIES), max(BLOCK_VALUES["fit"], 2 * lengths.max())
    while np.add.reduceat(lengths, np.arange(0, len(lengths), size)).max() > room:
        size //= 2
    return {series: min(size, len(lengths)), dim: min(CHUNK_VALUES // size, int(lengths.max()))}


def _runs(lengths: Lengths) -> Iterator[slice]:
    first = longest = total = 0
    for k, length in enumerate(lengths.tolist()):
        longest, total = max(longest, length), total + length
        if (k + 1 - first) * longest > MOST_PADDING * total + FEW_VALUES:
            yield slice(first, k)
            first, longest, total = k, length, length
    yield slice(first, len(lengths))


def steps_by_length(
    data: xr.Dataset, lengths: Lengths, least: int, work: Work, blocks: Blocks, numbers: Any
) -> Iterator[Step]:
    """Each takes its runs along, as the table is in memory. None is cut to less than `least`."""
    for region in map(blocks.__getitem__, numbers):
        ((series, cut),) = region.items()
        block, runs = data.isel(region), []
        for run in _runs(lengths[cut]):
            samples = slice(max(int(lengths[cut][run].max()), least))
            runs.append(
                ({series: run}, work.load(block.isel({series: run, work.problem.dim: samples})))
            )
        yield Step(region, fit_runs, (work, runs))


def fit_runs(
    _data: xr.Dataset, region: Region, work: Work, runs: list[tuple[Region, xr.Dataset]]
) -> Counter[str]:
    parts = [(run, work.solve(data, work.store.types())) for run, data in runs]
    work.store.write_parts(region, parts, work.problem.dim)
    return sum((counts_of(variables) for _, variables in parts), Counter())
