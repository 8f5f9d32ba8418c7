"""Running tasks on threads or on a Dask cluster, a bounded number at a time."""

import contextlib
import itertools
import logging
import math
import multiprocessing
import os
import pickle
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self

import cloudpickle
import dask
from dask.system import CPU_COUNT

from .._version import __version__
from ..io.guard import ReadShutdown
from .blocks import needs_scheduler
from .progress import Progress, active_client

logger = logging.getLogger("cssd_xr")

TASKS_PER_THREAD = 3
QUIET_SECONDS = 600.0
"""A job that finishes nothing for so long says so, and again whenever that time has doubled."""

_BATCH = 64  # tasks that go to a scheduler in one message
_POLL_SECONDS, _LAST_READ_SECONDS = 0.25, 30.0


class Task(NamedTuple):
    function: Callable[..., None]
    arguments: tuple[Any, ...]  # only the first may hold Dask arrays
    size: int  # in the units of the progress bar


class Executor(Protocol):
    threads: int

    def poll(self) -> None:
        """Bring `threads` up to date. Raises if no task can get done."""

    def submit(self, tasks: Sequence[Task]) -> list[Any]:
        """Futures that have `add_done_callback` and `cancel`."""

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
            while len(running) < capacity and (
                more := list(itertools.islice(waiting, min(capacity - len(running), _BATCH)))
            ):
                for task, future in zip(more, executor.submit(more), strict=True):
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
            for each in [future, *(finished.get() for _ in range(finished.qsize()))]:
                executor.check(each)
                progress.advance(running.pop(each))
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

    def submit(self, tasks: Sequence[Task]) -> list[Any]:
        return [self.pool.submit(task.function, *task.arguments) for task in tasks]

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
        elif "threads" not in options and (client := active_client()):
            yield Cluster(client)
        else:
            count = options.get("threads") or dask.config.get("num_workers", CPU_COUNT)
            yield stack.enter_context(Threads(count))


# Dask clusters: reaching or starting one, and noticing when it gets nowhere.

CONNECT_SECONDS = 10
NO_WORKER_SECONDS = 1800
"""Seconds that a job waits while its cluster has no worker, as in a batch queue."""
PAUSE_SECONDS = 120
"""Seconds that it waits while all workers that could go on are paused."""

_COUNT_SECONDS = 2.0
_LOOPBACK = "127.0.0.1"
# A terminal signals the workers too, but it is for the job to stop them in good order.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
_PROBE, _UNGUARDED = "cssd-xr-probe", 78  # the name of a process, and an exit code
_LESS_MEMORY = "Give them more memory or fewer threads=, or resume with a smaller block_size=."


def _entry_point() -> Callable[..., None]:
    """A nested function travels as its code, so it runs whatever the worker has installed."""
    version = __version__

    def run_task(packed: bytes, *data: Any) -> None:
        import importlib
        import socket

        try:
            own = importlib.import_module("cssd_xr._version").__version__
        except ImportError:
            own = "none"
        if own != version:
            raise RuntimeError(
                f"A worker on {socket.gethostname()} has another version of cssd-xr ({own}) than "
                f"this job ({version}), and its results may differ. Install the same on all."
            )
        function, *arguments = map(pickle.loads, pickle.loads(packed))
        function(*data, *arguments)

    return run_task


class Cluster:
    def __init__(self, client: Any) -> None:
        self.client, self.address = client, client.scheduler.address
        self.threads, self.counted_at = 0, -math.inf
        self.finished_at = time.monotonic()
        self.empty_since: float | None = None
        self.stuck_since: float | None = None
        self.paused: set[str] = set()
        self.run_task = _entry_point()
        self.latest: dict[int, tuple[Any, bytes]] = {}

    def poll(self) -> None:
        if self.client.status != "running":
            raise self._lost()
        if (now := time.monotonic()) - self.counted_at > _COUNT_SECONDS:
            try:
                self._count_threads(now)
                if now - self.finished_at > _COUNT_SECONDS:
                    self._look_for_pauses(now)
            except TimeoutError:
                raise
            except (OSError, CancelledError) as error:
                raise self._lost() from error

    def _count_threads(self, now: float) -> None:
        self.threads, self.counted_at = sum(self.client.nthreads().values()), now
        if self.threads:
            self.empty_since = None
        elif self.empty_since is None:
            self.empty_since = now
            logger.warning("The scheduler at %s has no workers. Waiting for some.", self.address)
        elif now - self.empty_since > NO_WORKER_SECONDS:
            raise TimeoutError(
                f"The scheduler at {self.address} has had no workers for {NO_WORKER_SECONDS} s. "
                "Start some."
            )

    def _look_for_pauses(self, now: float) -> None:
        """Dask pauses a worker whose memory is nearly full, for good if that does not shrink."""
        workers = self.client.scheduler_info(n_workers=-1).get("workers", {})
        paused = {address for address, its in workers.items() if its.get("status") == "paused"}
        for address in sorted(paused - self.paused)[:1]:
            logger.warning("The worker at %s has paused for lack of memory.", address)
        self.paused |= paused
        busy = {at for at, keys in self.client.processing().items() if keys} if paused else set()
        if not paused or busy - paused:
            self.stuck_since = None
        elif self.stuck_since is None:
            self.stuck_since = now
        elif now - self.stuck_since > PAUSE_SECONDS:
            raise RuntimeError(
                f"The workers have been paused for lack of memory for {PAUSE_SECONDS} s. "
                + _LESS_MEMORY
            )

    def submit(self, tasks: Sequence[Task]) -> list[Any]:
        if any(needs_scheduler(each) for task in tasks for each in task.arguments[:1]):
            run = dask.delayed(self.run_task, pure=False)
            calls = [run(self._packed(f, *rest), data) for f, (data, *rest), _ in tasks]
            return self.client.compute(calls)
        packed = [self._packed(task.function, *task.arguments) for task in tasks]
        keys = [f"{task.function.__name__}-{uuid.uuid4().hex}" for task in tasks]
        return self.client.map(self.run_task, packed, key=keys)

    def _packed(self, *parts: Any) -> bytes:
        """As bytes, a task is not taken apart, measured and hashed by client and scheduler.

        What it shares with the task before is not pickled again.
        """
        self.latest = {
            id(part): self.latest.get(id(part)) or (part, cloudpickle.dumps(part)) for part in parts
        }
        return pickle.dumps([self.latest[id(part)][1] for part in parts])

    def check(self, future: Any) -> None:
        from distributed import KilledWorker

        try:
            if future.status in ("error", "cancelled"):  # Others have nothing worth the trip.
                future.result()
        except CancelledError as error:
            if getattr(error, "reason", None) == "lost dependencies":
                raise RuntimeError(
                    "The cluster no longer holds the data of the source. Persist it again."
                ) from error
            raise self._lost() from error
        except KilledWorker as error:
            raise RuntimeError(
                "Several workers died on the same block, most likely for lack of memory. "
                + _LESS_MEMORY
            ) from error
        future.release()
        self.finished_at, self.stuck_since = time.monotonic(), None

    def _lost(self) -> ConnectionError:
        return ConnectionError(f"The scheduler at {self.address} has gone away. Start it again.")


def connect(scheduler: str) -> Any:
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
def start_local(workers: int, threads: int) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    _check_main_guard()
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


def _check_main_guard() -> None:
    """A probe starts as workers do. Some releases of Dask restart a failing worker without end."""
    probe = multiprocessing.get_context("spawn").Process(target=int, name=_PROBE, daemon=True)
    probe.start()
    probe.join()
    if probe.exitcode == _UNGUARDED:
        raise SystemExit(
            "cssd-xr: each worker imports this script, and would start the job again. "
            'Put the call under `if __name__ == "__main__":`.'
        )


def exit_if_probing() -> None:
    """A probe that meets a job in the main script leaves it to its parent to say so."""
    if multiprocessing.current_process().name == _PROBE:
        os._exit(_UNGUARDED)
