"""Running tasks on threads or on a Dask cluster, a bounded number at a time."""

import contextlib
import logging
import math
import queue
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import cloudpickle
import dask
from dask.system import CPU_COUNT

from .progress import Progress

logger = logging.getLogger("cssd_xr")

TASKS_PER_THREAD = 3
CONNECT_SECONDS = 10
WORKER_PATIENCE = 1800
"""Seconds that a job waits while its cluster has no worker, as in a batch queue."""

_POLL_SECONDS, _CENSUS_SECONDS = 0.25, 2.0
_LOOPBACK = "127.0.0.1"
# A terminal signals the workers too, but it is for the job to stop them in good order.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"


class Task(NamedTuple):
    function: Callable[..., None]
    arguments: tuple[Any, ...]
    size: int  # in the units of the progress bar


class Executor(Protocol):
    def capacity(self) -> int:
        """How many tasks should be under way. Raises if none can be."""

    def submit(self, task: Task) -> Any:
        """A future that has `add_done_callback` and `cancel`."""

    def check(self, future: Any) -> None:
        """Raise what a finished task raised."""


def run_tasks(executor: Executor, tasks: Iterable[Task], progress: Progress) -> None:
    """Run all tasks, and stop at the first that fails. `tasks` is consumed as room appears."""
    waiting = iter(tasks)
    running: dict[Any, int] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        while True:
            capacity = executor.capacity()
            while len(running) < capacity and (task := next(waiting, None)):
                future = executor.submit(task)
                running[future] = task.size
                future.add_done_callback(finished.put)
            if not running:
                return
            try:
                future = finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            executor.check(future)
            progress.advance(running.pop(future))
    finally:
        for future in running:
            future.cancel()


class Threads:
    def __init__(self, count: int) -> None:
        self.count = count
        self.pool = ThreadPoolExecutor(count, "cssd-xr")

    def capacity(self) -> int:
        return TASKS_PER_THREAD * self.count

    def submit(self, task: Task) -> Any:
        return self.pool.submit(task.function, *task.arguments)

    def check(self, future: Any) -> None:
        future.result()


class Cluster:
    def __init__(self, client: Any) -> None:
        self.client = client
        self.address = client.scheduler.address
        self.threads = 0
        self.counted_at = -math.inf
        self.empty_since: float | None = None

    def capacity(self) -> int:
        if self.client.status != "running":
            raise self._lost()
        if (now := time.monotonic()) - self.counted_at > _CENSUS_SECONDS:
            self._count_threads(now)
        return TASKS_PER_THREAD * max(self.threads, 1)

    def _count_threads(self, now: float) -> None:
        try:
            self.threads, self.counted_at = sum(self.client.nthreads().values()), now
        except (OSError, CancelledError) as error:
            raise self._lost() from error
        if self.threads:
            self.empty_since = None
        elif self.empty_since is None:
            self.empty_since = now
            logger.warning("The scheduler at %s has no workers. Waiting for some.", self.address)
        elif now - self.empty_since > WORKER_PATIENCE:
            raise TimeoutError(
                f"The scheduler at {self.address} has had no workers for {WORKER_PATIENCE} s. "
                "Start some."
            )

    def submit(self, task: Task) -> Any:
        if any(map(dask.is_dask_collection, task.arguments)):
            return self.client.compute(dask.delayed(task.function, pure=False)(*task.arguments))
        # As bytes, the task is not taken apart, measured and hashed by client and scheduler.
        key = f"{task.function.__name__}-{uuid.uuid4()}"
        return self.client.submit(_unpack_and_run, cloudpickle.dumps(task), key=key)

    def check(self, future: Any) -> None:
        from distributed import KilledWorker

        try:
            if future.status != "finished":  # There is no result worth a trip to the worker.
                future.result()
        except CancelledError as error:
            raise self._lost() from error
        except KilledWorker as error:
            raise RuntimeError(
                "Several workers died on the same block, most likely for lack of memory. "
                "Give them more, or start again with a smaller --block-size."
            ) from error
        future.release()

    def _lost(self) -> ConnectionError:
        return ConnectionError(f"The scheduler at {self.address} has gone away. Start it again.")


def _unpack_and_run(packed: bytes) -> None:
    task = cloudpickle.loads(packed)
    task.function(*task.arguments)


@contextlib.contextmanager
def start_executor(options: Mapping[str, Any]) -> Iterator[Executor]:
    """The cluster that the options ask for, or the active one, or threads."""
    with contextlib.ExitStack() as stack:
        if "scheduler" in options:
            yield Cluster(stack.enter_context(_connect(options["scheduler"])))
        elif "workers" in options:
            yield Cluster(
                stack.enter_context(_local(options["workers"], options.get("threads", 1)))
            )
        elif "threads" not in options and (client := _active_client()):
            yield Cluster(client)
        else:
            threads = Threads(options.get("threads") or dask.config.get("num_workers", CPU_COUNT))
            # Compiled code cannot be interrupted, and a block left running will not be written.
            stack.callback(threads.pool.shutdown, wait=False, cancel_futures=True)
            yield threads


def _active_client() -> Any:
    if "distributed" in sys.modules:  # Otherwise there is none, and the import is slow.
        with contextlib.suppress(ValueError):
            return sys.modules["distributed"].default_client()
    return None


def _connect(scheduler: str) -> Any:
    from distributed import Client

    is_file = Path(scheduler).is_file()
    if not is_file and ":" not in scheduler:
        raise FileNotFoundError(
            f"scheduler={scheduler!r} is neither a scheduler file nor an address such as "
            "tcp://host:8786. Start the scheduler first."
        )
    where = {"scheduler_file" if is_file else "address": scheduler}
    try:
        return Client(**where, timeout=CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ConnectionError(
            f"No scheduler answered at {scheduler} within {CONNECT_SECONDS} s. "
            "Check the address, and that it is running."
        ) from error


@contextlib.contextmanager
def _local(workers: int, threads: int) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        host=_LOOPBACK,
        dashboard_address=f"{_LOOPBACK}:0",
        worker_dashboard_address=f"{_LOOPBACK}:0",
        silence_logs=logging.CRITICAL,
        preload=[_IGNORE_CTRL_C],
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        logger.info("Started %d workers. Dashboard: %s", workers, cluster.dashboard_link)
        yield client
