"""Progress on standard error: a bar where it can be redrawn, and plain lines elsewhere."""

import sys
import time
from typing import Self

from ...kernels.compiler.notice import is_interactive, seconds_compiling
from ...labelled.bars import Bar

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
