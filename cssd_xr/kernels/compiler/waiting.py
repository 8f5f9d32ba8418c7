"""Telling the user that the kernels are being compiled, and timing that wait."""

import contextlib
import gc
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import event

from .jit import ENTRIES

NOTICE = "Compiling the solver. This takes up to a minute, the first time only."

_RARELY = 500_000
"""Numba makes millions of objects that live on, and the garbage collector would walk them often."""


def is_watched() -> bool:
    """Tell whether standard error goes to a terminal or a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def _tell_a_person(notice: str) -> None:
    if is_watched():
        print(f"cssd-xr: {notice}", file=sys.stderr, flush=True)


class _Wait(event.Listener):
    """Hears of every function that Numba compiles, one at a time. Loading one does not count."""

    def __init__(self) -> None:
        self.tell: Callable[[str], None] = _tell_a_person
        self.told, self.seconds, self.since = False, 0.0, 0.0
        self.thresholds = gc.get_threshold()

    def on_start(self, start: Any) -> None:
        if start.data["dispatcher"] in ENTRIES:
            self.since, self.thresholds = time.monotonic(), gc.get_threshold()
            gc.set_threshold(max(self.thresholds[0], _RARELY) if self.thresholds[0] else 0)
            if not self.told:
                self.told = True
                self.tell(NOTICE)

    def on_end(self, end: Any) -> None:
        if end.data["dispatcher"] in ENTRIES:
            self.seconds += time.monotonic() - self.since
            gc.set_threshold(*self.thresholds)


_WAIT = _Wait()
event.register("numba:compile", _WAIT)


def seconds_compiling() -> float:
    """How long this process has waited for the kernels so far."""
    return _WAIT.seconds


@contextlib.contextmanager
def telling(tell: Callable[[str], None]) -> Iterator[None]:
    """Hand the notice to `tell`, once, and not only where a person is watching."""
    before, _WAIT.tell, _WAIT.told = _WAIT.tell, tell, False
    try:
        yield
    finally:
        _WAIT.tell = before
