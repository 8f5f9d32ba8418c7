"""Reading a window of many files."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..lazy import Window, shape_of, shared_readings
from .files import Band, read_bands, unpack


@dataclass(frozen=True, eq=False)
class Scenes:
    """For each variable, its band at each step, or None. Flags are read as they are stored."""

    bands: Mapping[str, Sequence[Band | None]]
    dtypes: Mapping[str, np.dtype[Any]]
    flags: str | None

    def read(self, name: str, window: Window) -> NDArray[Any]:
        """Where variables are read together, each file is opened and decoded once for all."""
        if (shared := shared_readings()) is None:
            return self._read([name], window)[name]
        if (key := (self, repr(window))) not in shared:
            shared[key] = self._read(list(self.bands), window)
        return shared[key][name]

    def _read(self, names: Sequence[str], window: Window) -> dict[str, NDArray[Any]]:
        steps, rows, columns = window
        values = {name: np.empty(shape_of(window), self.dtypes[name]) for name in names}
        by_file = defaultdict(list)
        for name in names:
            for out, band in zip(values[name], self.bands[name][steps], strict=True):
                if band is None:
                    out[...] = 0 if name == self.flags else np.nan
                else:
                    by_file[band.file].append((band, name, out))
        for wanted in by_file.values():
            found = read_bands([band for band, _, _ in wanted], rows, columns)
            for (band, name, out), (stored, hidden) in zip(wanted, found, strict=True):
                if name == self.flags:
                    out[...] = stored
                else:
                    unpack(band, stored, out)
                    if hidden is not None:
                        out[hidden] = np.nan
        return values
