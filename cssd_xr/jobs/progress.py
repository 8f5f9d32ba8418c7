"""Showing progress, without the wait for the compiler."""

import contextlib
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any, Self

import dask
from tqdm import TqdmWarning

from ..kernels.compiler.notice import is_interactive, seconds_compiling

with warnings.catch_warnings():  # A notebook without widgets gets a bar of text, which will do.
    warnings.simplefilter("ignore", TqdmWarning)
    from tqdm.auto import tqdm
    from tqdm.dask import TqdmCallback


class Bar(tqdm):
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        self.compiled = seconds_compiling()
        super().__init__(*arguments, **keywords)

    def update(self, n: float | None = 1) -> Any:
        before, self.compiled = self.compiled, seconds_compiling()
        self.leave_out(self.compiled - before)
        return super().update(n)

    def leave_out(self, seconds: float) -> None:
        if not self.disable:
            self.start_t += seconds
            self.last_print_t += seconds


LINE_SECONDS = 10.0

_NUMBERS = "{n_fmt}/{total_fmt}{unit}, {rate_noinv_fmt}, {remaining} left"


class Progress:
    """Compilation does not count. Nor does the first task of `remote` workers, who hide theirs."""

    def __init__(
        self, label: str, unit: str, done: int, total: int, shown: bool, remote: bool = False
    ) -> None:
        drawn = is_interactive()
        self.style = {"unit": f" {unit}", "unit_scale": total >= 10_000, "initial": done}
        self.label, self.done, self.total = label, done, total
        self.bar = Bar(
            desc=label,
            total=total,
            bar_format="{l_bar}{bar}| " + _NUMBERS,
            disable=not (shown and drawn),
            **self.style,
        )
        self.lines = shown and not drawn
        self.started = self.printed = time.monotonic()
        self.compiled, self.remote = seconds_compiling(), remote

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.bar.close()

    def advance(self, amount: int) -> None:
        self.done += amount
        now = time.monotonic()
        if self.remote and self.done < self.total:
            self.bar.leave_out(now - self.started)
            self.style["initial"] = self.bar.initial = self.bar.last_print_n = self.done
            self.started, self.remote = now, False
        self.bar.update(amount)
        if self.lines and (now - self.printed >= LINE_SECONDS or self.done == self.total):
            self.printed = now
            line = Bar.format_meter(
                self.done,
                self.total,
                now - self.started - (seconds_compiling() - self.compiled),
                prefix=self.label,
                bar_format="{desc}: {percentage:.0f}%, " + _NUMBERS,
                **self.style,
            )
            print(line, file=sys.stderr, flush=True)


def active_client() -> Any:
    if "distributed" in sys.modules:  # Otherwise there is none, and the import is slow.
        with contextlib.suppress(ValueError):
            return sys.modules["distributed"].default_client()
    return None


def compute_all(lazy: Sequence[Any], progress: bool) -> Sequence[Any]:
    """Compute on the active scheduler."""
    if progress and active_client() is None:
        with TqdmCallback(tqdm_class=Bar, desc="cssd-xr", unit="task"):
            return dask.compute(*lazy)
    if progress:
        lazy = dask.persist(*lazy)
        sys.modules["distributed"].progress(*lazy)
    return dask.compute(*lazy)
