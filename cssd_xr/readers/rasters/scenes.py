"""Reading a window of many files."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..lazy import Window, shape_of, shared_readings
from .files import Band, read_bands, unpack
from .grids import Grid, placing


@dataclass(frozen=True, eq=False)
class Scenes:
    """For each variable, its band at each step, or None. Flags are read as they are stored."""

    bands: Mapping[str, Sequence[Band | None]]
    dtypes: Mapping[str, np.dtype[Any]]
    flags: str | None
    grid: Grid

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
            self._read_file(wanted, rows, columns)
        return values

    def _read_file(self, wanted: list[tuple[Band, str, Any]], rows: slice, columns: slice) -> None:
        """Each band is written to its array, with NaN where the file does not reach."""
        at = placing(wanted[0][0].grid, self.grid, rows, columns)
        found = at and read_bands([band for band, _, _ in wanted], at.rows, at.columns)
        for k, (band, name, out) in enumerate(wanted):
            is_whole = at is not None and at.covered is ...
            if not is_whole:
                out[...] = np.nan
            if not (at and found):
                continue
            stored, hidden = found[k]
            own = out if is_whole else np.empty(stored.shape, out.dtype)
            if name == self.flags:
                own[...] = stored
            else:
                unpack(band, stored, own)
                if hidden is not None:
                    own[hidden] = np.nan
            if not is_whole:
                out[at.covered] = own[at.taken]
