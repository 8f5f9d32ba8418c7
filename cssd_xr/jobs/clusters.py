"""Dask clusters: reaching or starting one, and noticing when it gets nowhere."""

import contextlib
import logging
import math
import multiprocessing
import os
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import cloudpickle
import dask

from .._version import __version__
from .blocks import needs_scheduler

logger = logging.getLogger("cssd_xr")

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
_LESS_MEMORY = "Give them more memory or fewer threads, or resume with a smaller --block-size."


def _entry_point() -> Callable[..., None]:
    """A nested function travels as its code, so it runs whatever the worker has installed."""

    def run_task(version: str, packed: bytes, *data: Any) -> None:
        import importlib
        import pickle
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
        function, arguments = pickle.loads(packed)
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

    def submit(self, function: Callable[..., None], arguments: tuple[Any, ...]) -> Any:
        data = [each for each in arguments[:1] if needs_scheduler(each)]
        # As bytes, the task is not taken apart, measured and hashed by client and scheduler.
        packed = cloudpickle.dumps((function, arguments[len(data) :]))
        if data:
            call = dask.delayed(self.run_task, pure=False)(__version__, packed, *data)
            return self.client.compute(call)
        key = f"{function.__name__}-{uuid.uuid4()}"
        return self.client.submit(self.run_task, __version__, packed, key=key)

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
