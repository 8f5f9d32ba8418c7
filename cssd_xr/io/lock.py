"""One job at a time in a store.

A job writes a file of its own and then looks for those of others, which needs no atomic operation
and so works on object stores. Workers write only while their job's file exists, so a job that was
stopped or wrongly taken for dead cannot touch the work of the next.
"""

import contextlib
import hashlib
import logging
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import psutil

from .locations import Location

logger = logging.getLogger("cssd_xr")

HEARTBEAT = 5.0
"""Seconds between a job's signs of life."""
MISSED_BEATS = 6

_ATTEMPTS = 4
_SUFFIX = ".claim"  # Jobs of every release must see each other's locks.


@contextlib.contextmanager
def locked(folder: Location, store: Location) -> Iterator[Location]:
    """Hold a lock in `folder`, or refuse because `store` is in use."""
    owner = [socket.gethostname(), os.getpid(), round(psutil.Process().create_time())]
    lock = folder / (
        "+".join(map(str, [*owner, f"{uuid.uuid4().hex}-{_process_table()}"])) + _SUFFIX
    )
    released = threading.Event()
    heart = threading.Thread(target=_send_heartbeats, args=(lock, released), daemon=True)
    try:
        _acquire(lock, folder, store)
        heart.start()
        yield lock
    finally:
        released.set()
        if heart.is_alive():
            heart.join()
        with contextlib.suppress(OSError):  # A lock left behind does not outlast its process.
            lock.remove()


def _process_table() -> str:
    """Containers may share a host name, and yet not see each other's processes."""
    facts = []
    with contextlib.suppress(OSError):  # Other systems have no such containers.
        facts.append(str(Path("/proc/self/ns/pid").readlink()))
        facts.append(Path("/proc/sys/kernel/random/boot_id").read_text())
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]


def check_held(lock: Location) -> None:
    if not lock.exists():
        raise RuntimeError(
            "This job's lock on the store is not there: another job has taken over, or this "
            "worker does not see the same files. Use a path or URL that all workers share."
        )


def _acquire(lock: Location, folder: Location, store: Location) -> None:
    for _ in range(_ATTEMPTS):
        for other in _locks(folder):
            if _is_alive(other):
                host, pid, *_ = other.name.split("+")
                raise RuntimeError(
                    f"{store} is in use by process {pid} on {host}. "
                    "Wait for that job, stop it, or choose another output."
                )
            other.remove()
        lock.write(b"")
        if _locks(folder) == [lock]:
            return
        lock.remove()  # Two jobs started together. Both step back, and one will be quicker.
        time.sleep(random.uniform(0.05, 0.5))
    raise RuntimeError(f"{store} is in use by other jobs that are starting. Run only one.")


def _locks(folder: Location) -> list[Location]:
    return [file for file in folder.children() if file.name.endswith(_SUFFIX)]


def _is_alive(lock: Location) -> bool:
    host, pid, started, rest = lock.name.removesuffix(_SUFFIX).rsplit("+", 3)
    if (host, rest.partition("-")[2]) != (socket.gethostname(), _process_table()):
        return _is_beating(lock, host)
    try:
        process = psutil.Process(int(pid))
        same = abs(process.create_time() - int(started)) < 2
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _is_beating(lock: Location, host: str) -> bool:
    """Watch for a change, since the clocks of two machines may disagree."""
    logger.info("Waiting up to %g s to see if the job on %s lives.", MISSED_BEATS * HEARTBEAT, host)
    before = lock.read()
    for _ in range(MISSED_BEATS):
        time.sleep(HEARTBEAT)
        if (now := lock.read()) != before:
            return now is not None
    return False


def _send_heartbeats(lock: Location, released: threading.Event) -> None:
    while not released.wait(HEARTBEAT):
        with contextlib.suppress(OSError):  # The blocks will report a store that stays unwritable.
            if lock.exists():  # If not, it may be back with its mount at the next beat.
                lock.write(repr(time.time()).encode())
