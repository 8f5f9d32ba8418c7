"""Keeping a job's threads away from the input once the job has ended.

A thread cannot be stopped, and the netCDF library may crash if the caller opens a file while a
thread is still reading.
"""

import contextlib
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError

_this_thread = threading.local()


class ReadShutdown:
    def __init__(self) -> None:
        self._change, self._readers, self._closed = threading.Condition(), 0, False

    def apply_to_this_thread(self) -> None:
        _this_thread.shutdown = self

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        with self._change:
            if self._closed:
                raise CancelledError("The job has ended.")
            self._readers += 1
        try:
            yield
        finally:
            with self._change:
                self._readers -= 1
                self._change.notify_all()

    def close(self, seconds: float) -> None:
        """Let no read begin, and wait that long for those that have."""
        with self._change:
            self._closed = True
            self._change.wait_for(lambda: not self._readers, seconds)


def reading() -> contextlib.AbstractContextManager[None]:
    """Marks a read, which is refused after the job's end. A cluster's threads are not checked."""
    shutdown = getattr(_this_thread, "shutdown", None)
    return shutdown.reading() if shutdown else contextlib.nullcontext()
