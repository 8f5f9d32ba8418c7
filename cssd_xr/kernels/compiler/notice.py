"""Telling the user that the kernels are being compiled, and timing that wait."""

import contextlib
import gc
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from .jit import ENTRIES, IS_LEAN

_WAIT = "up to a minute" if IS_LEAN else "a few minutes"
NOTICE = f"Compiling the solver. This takes {_WAIT}, the first time only."

_RARELY = 20_000_000
"""Numba makes millions of objects that live on, and the garbage collector would walk them often."""


def is_interactive() -> bool:
    """Tell whether standard error goes to a terminal or a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def _print_if_interactive(notice: str) -> None:
    if is_interactive():
        print(f"cssd-xr: {notice}", file=sys.stderr, flush=True)


class _Listener:
    """Hears of every function that Numba compiles, one at a time. Loading one does not count."""

    def __init__(self) -> None:
        self.tell: Callable[[str], None] = _print_if_interactive
        self.told, self.seconds, self.since = False, 0.0, 0.0
        self.thresholds = gc.get_threshold()

    def notify(self, heard: Any) -> None:
        (self.on_start if heard.is_start else self.on_end)(heard)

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


_LISTENER = _Listener()
with contextlib.suppress(ImportError, AttributeError):  # Without its events, there is no notice.
    from numba.core import event

    event.Listener.register(_Listener)
    event.register("numba:compile", _LISTENER)


def seconds_compiling() -> float:
    """How long this process has waited for the kernels so far."""
    return _LISTENER.seconds


@contextlib.contextmanager
def reporting_to(tell: Callable[[str], None]) -> Iterator[None]:
    """Hand the notice to `tell`, once, and not only where a person is watching."""
    before, _LISTENER.tell, _LISTENER.told = _LISTENER.tell, tell, False
    try:
        yield
    finally:
        _LISTENER.tell = before
