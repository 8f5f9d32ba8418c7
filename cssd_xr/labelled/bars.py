"""A progress bar whose rate and estimate leave out the wait for the compiler."""

import warnings
from typing import Any

from tqdm import TqdmWarning

from ..kernels.compiler.notice import seconds_compiling

with warnings.catch_warnings():  # A notebook without widgets gets a bar of text, which will do.
    warnings.simplefilter("ignore", TqdmWarning)
    from tqdm.auto import tqdm
    from tqdm.dask import TqdmCallback

__all__ = ["Bar", "TqdmCallback"]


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
