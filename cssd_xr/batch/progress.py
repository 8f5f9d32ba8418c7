"""Progress on standard error: a bar where it can be redrawn, and plain lines elsewhere."""

import sys
import time
from typing import Self

from tqdm.auto import tqdm

LINE_SECONDS = 10.0

_NUMBERS = "{n_fmt}/{total_fmt}{unit}, {rate_noinv_fmt}, {remaining} left"


class Progress:
    def __init__(self, label: str, unit: str, done: int, total: int, shown: bool) -> None:
        drawn = sys.stderr.isatty() or "ipykernel" in sys.modules
        self.style = {"unit": f" {unit}", "unit_scale": total >= 10_000, "initial": done}
        self.label, self.done, self.total = label, done, total
        self.bar = tqdm(
            desc=label,
            total=total,
            bar_format="{l_bar}{bar}| " + _NUMBERS,
            disable=not (shown and drawn),
            **self.style,
        )
        self.lines = shown and not drawn
        self.started = self.printed = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.bar.close()

    def advance(self, amount: int) -> None:
        self.done += amount
        self.bar.update(amount)
        now = time.monotonic()
        if self.lines and (now - self.printed >= LINE_SECONDS or self.done == self.total):
            self.printed = now
            line = tqdm.format_meter(
                self.done,
                self.total,
                now - self.started,
                prefix=self.label,
                bar_format="{desc}: {percentage:.0f}%, " + _NUMBERS,
                **self.style,
            )
            print(line, file=sys.stderr, flush=True)
