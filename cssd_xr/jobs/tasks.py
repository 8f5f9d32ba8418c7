"""Grouping the blocks of a pass into tasks, at a cost that does not grow with a task's blocks."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import xarray as xr

from ..io.locations import Location
from .blocks import Blocks, Numbers, Region, Slicer, volume, within
from .counts import save_counts
from .executors import Executor, Task

THREADS_PER_BLOCK = 20
"""The threads that a scheduler keeps busy for each block in a task. The quickest blocks take over
forty times as long as the scheduler spends on a task."""

LAST_SPLIT = 30
"""Each thread gets two tasks, to even out the load. From this many blocks in each, on a cluster of
that size, the scheduler would fall behind."""

_MOST_WASTE = 4


class BlockWork(NamedTuple):
    """``function(data, region, *arguments(around))`` for some blocks, which may return counts.

    `around` is the region around all the blocks of a task.
    """

    numbers: Numbers
    function: Callable[..., Counter[str] | None]
    arguments: Callable[[Region], tuple[Any, ...]]


def always(*arguments: Any) -> Callable[[Region], tuple[Any, ...]]:
    return lambda _: arguments


def blocks_per_task(threads: int, n_blocks: int) -> int:
    """Enough to keep the threads busy, as long as each of them gets a task, or two."""
    wanted, each = -(-threads // THREADS_PER_BLOCK), n_blocks // max(threads, 1)
    tasks_per_thread = 1 if min(wanted, each) > LAST_SPLIT else 2
    return max(min(wanted, each // tasks_per_thread), 1)


def as_tasks(
    blocks: Blocks,
    groups: Iterable[BlockWork],
    count: int,
    cut: Slicer,
    executor: Executor,
    folder: Location,
) -> Iterator[Task]:
    """Of `count` blocks in all. Each is sized when it is asked for, since workers come and go."""
    for left, function, arguments in groups:
        while len(left):
            taken, around, size = _compact(blocks, left[: blocks_per_task(executor.threads, count)])
            left, own = left[len(taken) :], (blocks, taken.tolist(), folder, function)
            yield Task(run_steps, (*cut.covering(around), *own, *arguments(around)), size)


def _compact(blocks: Blocks, numbers: Numbers) -> tuple[Numbers, Region, int]:
    """The first of these blocks that lie close together, the region around them, and their size."""
    around, size = blocks.hull(numbers), blocks.total(numbers)
    if volume(around) > _MOST_WASTE * size:
        return _compact(blocks, numbers[: len(numbers) // 2])
    return numbers, around, size


def run_steps(
    data: xr.Dataset,
    around: Region,
    blocks: Blocks,
    numbers: list[int],
    folder: Location,
    function: Callable[..., Counter[str] | None],
    *arguments: Any,
) -> None:
    regions = [blocks[number] for number in numbers]
    counts = []
    for region in regions:
        part = data if region == around else data.isel(within(region, around))
        counts.append(function(part, region, *arguments))
    if None not in counts:
        save_counts(folder, regions, sum(filter(None, counts), Counter()))
