"""The files that a lazy array's graph reads. Pickling is what visits every part of a graph."""

import io
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr
import zarr

from ...internals import file_name_of
from ...readers.locations import Location
from ...readers.zarrs import location_of


class GraphFiles(cloudpickle.Pickler):
    """It cannot see a file that a task opens by itself."""

    def __init__(self, content: Any) -> None:
        self.arrays: set[Location] = set()  # of Zarr
        self.opened: set[Location] = set()  # local files that xarray holds open
        self.named: set[Location] = set()  # files that `read` opens as it needs them
        self._pickled, self._kept = io.BytesIO(), list[Any]()
        super().__init__(self._pickled)
        try:
            self.dump(content)
            self.is_whole = True
        except (TypeError, AttributeError, pickle.PicklingError):  # Threads can do without.
            self.is_whole = False

    def persistent_id(self, part: Any) -> int | None:
        """What is kept needs no copy."""
        if isinstance(part, Location):
            self.named.add(part)
        elif isinstance(part, zarr.Array):
            self.arrays.update(filter(None, [place_of(part)]))
        elif isinstance(part, xr.backends.CachingFileManager):
            if (name := file_name_of(part)) and "://" not in name:
                self.opened.add(Location.of(name))
        elif not isinstance(part, np.ndarray):
            return None
        self._kept.append(part)
        return len(self._kept) - 1

    def with_arrays(self, replace: Callable[[Any], Any]) -> Any:
        """A copy of the content, in which each Zarr array is replaced."""
        kept = [replace(part) if isinstance(part, zarr.Array) else part for part in self._kept]

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, number: int) -> Any:
                return kept[number]

        return Unpickler(io.BytesIO(self._pickled.getvalue())).load()


def place_of(array: Any) -> Location | None:
    root = location_of(array.store)
    return root / array.path if root and array.path else root
