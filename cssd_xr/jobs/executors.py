"""Running tasks on threads or on a Dask cluster, a bounded number at a time."""

import contextlib
import itertools
import logging
import queue
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol, Self

import dask
import xarray as xr
from dask.system import CPU_COUNT

from ..io.guard import ReadShutdown
from ..io.locations import Location
from .blocks import Region, Slicer, hull, volume, within
from .clusters import Cluster, connect, start_local
from .counts import save_counts
from .progress import Progress

logger = logging.getLogger("cssd_xr")

TASKS_PER_THREAD = 3
QUIET_SECONDS = 600.0
"""A job that finishes nothing for so long says so, and again whenever that time has doubled."""

_POLL_SECONDS, _LAST_READ_SECONDS = 0.25, 30.0


class Task(NamedTuple):
    function: Callable[..., None]
    arguments: tuple[Any, ...]  # only the first may hold Dask arrays
    size: int  # in the units of the progress bar


class Executor(Protocol):
    threads: int

    def poll(self) -> None:
        """Bring `threads` up to date. Raises if no task can get done."""

    def submit(self, function: Callable[..., None], arguments: tuple[Any, ...]) -> Any:
        """A future that has `add_done_callback` and `cancel`."""

    def check(self, future: Any) -> None:
        """Raise what a finished task raised."""


def run_tasks(executor: Executor, tasks: Iterable[Task], progress: Progress) -> None:
    """Run all tasks, and stop at the first that fails. `tasks` is consumed as room appears."""
    waiting = iter(tasks)
    running: dict[Any, int] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    since, quiet = time.monotonic(), QUIET_SECONDS
    try:
        while True:
            executor.poll()
            capacity = TASKS_PER_THREAD * max(executor.threads, 1)
            while len(running) < capacity and (task := next(waiting, None)):
                future = executor.submit(task.function, task.arguments)
                running[future] = task.size
                future.add_done_callback(finished.put)
            if not running:
                return
            try:
                future = finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                if time.monotonic() - since > quiet:
                    logger.warning("No block has finished for %.0f min. Still waiting.", quiet / 60)
                    quiet *= 2
                continue
            executor.check(future)
            progress.advance(running.pop(future))
            since = time.monotonic()
    finally:
        for future in running:
            future.cancel()


class Threads:
    def __init__(self, count: int) -> None:
        self.threads, self.shutdown = count, ReadShutdown()
        self.pool = ThreadPoolExecutor(count, "cssd-xr", self.shutdown.apply_to_this_thread)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """Compiled code cannot be interrupted, and a block left running will not be written."""
        self.pool.shutdown(wait=False, cancel_futures=True)
        self.shutdown.close(0 if kind is KeyboardInterrupt else _LAST_READ_SECONDS)

    def poll(self) -> None:
        pass

    def submit(self, function: Callable[..., None], arguments: tuple[Any, ...]) -> Any:
        return self.pool.submit(function, *arguments)

    def check(self, future: Any) -> None:
        future.result()


@contextlib.contextmanager
def start_executor(options: Mapping[str, Any]) -> Iterator[Executor]:
    """The cluster that the options ask for, or the active one, or threads."""
    with contextlib.ExitStack() as stack:
        if "scheduler" in options:
            yield Cluster(stack.enter_context(connect(options["scheduler"])))
        elif "workers" in options:
            local = start_local(options["workers"], options.get("threads", 1))
            yield Cluster(stack.enter_context(local))
        elif "threads" not in options and (client := _active_client()):
            yield Cluster(client)
        else:
            count = options.get("threads") or dask.config.get("num_workers", CPU_COUNT)
            yield stack.enter_context(Threads(count))


def _active_client() -> Any:
    if "distributed" in sys.modules:  # Otherwise there is none, and the import is slow.
        with contextlib.suppress(ValueError):
            return sys.modules["distributed"].default_client()
    return None


THREADS_PER_BLOCK = 20
"""The threads that a scheduler keeps busy for each block in a task. The quickest blocks take some
forty times as long as the scheduler spends on a task."""

_MOST_WASTE = 4


class BlockStep(NamedTuple):
    """``function(data, region, *arguments)`` for one block. It may return its counts."""

    region: Region
    function: Callable[..., Counter[str] | None]
    arguments: tuple[Any, ...] = ()


def blocks_per_task(threads: int, n_blocks: int) -> int:
    """Enough to keep the threads busy, as long as each of them gets two tasks."""
    return max(min(-(-threads // THREADS_PER_BLOCK), n_blocks // (2 * max(threads, 1))), 1)


def as_tasks(
    steps: Iterable[BlockStep], count: int, cut: Slicer, executor: Executor, folder: Location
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


def run_steps(data: xr.Dataset, around: Region, steps: list[BlockStep], folder: Location) -> None:
    counts = []
    for region, function, arguments in steps:
        part = data if region == around else data.isel(within(region, around))
        counts.append(function(part, region, *arguments))
    if None not in counts:
        save_counts(folder, [step.region for step in steps], sum(filter(None, counts), Counter()))
