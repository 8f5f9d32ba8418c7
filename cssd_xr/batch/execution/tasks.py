"""Grouping the blocks into tasks. On a large cluster, one task takes several."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import xarray as xr

from ...readers.locations import Location
from ..blocks import Region, hull, volume, within
from ..input.slicing import Slicer
from ..store.counts import save_counts
from .executors import Executor, Task

THREADS_PER_BLOCK = 20
"""The threads that a scheduler keeps busy for each block in a task. The quickest blocks take some
forty times as long as the scheduler spends on a task."""

_MOST_WASTE = 4


class Step(NamedTuple):
    """``function(data, region, *arguments)`` for one block. It may return its counts."""

    region: Region
    function: Callable[..., Counter[str] | None]
    arguments: tuple[Any, ...] = ()


def blocks_per_task(threads: int, n_blocks: int) -> int:
    """Enough to keep the threads busy, as long as each of them gets two tasks."""
    return max(min(-(-threads // THREADS_PER_BLOCK), n_blocks // (2 * max(threads, 1))), 1)


def as_tasks(
    steps: Iterable[Step], count: int, cut: Slicer, executor: Executor, folder: Location
) -> Iterator[Task]:
    """Each task is sized when it is asked for, since workers come and go."""
    waiting, batch = iter(steps), []  # type: ignore[var-annotated]
    left = count
    while left:
        wanted = blocks_per_task(executor.threads, count)
        batch += itertools.islice(waiting, max(wanted - len(batch), 0))
        regions = [step.region for step in batch[:wanted]]
        while volume(hull(regions)) > _MOST_WASTE * sum(map(volume, regions)):
            regions = regions[: len(regions) // 2]
        taken, batch, around = batch[: len(regions)], batch[len(regions) :], hull(regions)
        left -= len(taken)
        yield Task(run_steps, (cut(around), around, taken, folder), sum(map(volume, regions)))


def run_steps(data: xr.Dataset, around: Region, steps: list[Step], folder: Location) -> None:
    counts = []
    for region, function, arguments in steps:
        part = data if region == around else data.isel(within(region, around))
        counts.append(function(part, region, *arguments))
    if None not in counts:
        save_counts(folder, [step.region for step in steps], sum(filter(None, counts), Counter()))
