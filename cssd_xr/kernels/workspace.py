"""Allocation for the kernels, which do none themselves."""

import mmap

import numpy as np

from .candidates import MEANS, SPARE
from .lanes import WIDTH
from .records import Bench, Convoy, Floats, Workspace
from .season import MOST_STRETCHES

_HUGE = 2**22
_NO_TRACE = np.empty((1, 0), np.int32)


def allocate(n_samples: int, n_components: int, layers: int = 1) -> Workspace:
    """Memory for series of up to `n_samples`, and searches for up to `layers` - 1 jumps."""
    shape = n_samples, n_components
    rows = np.empty((3, n_samples + WIDTH))
    return Workspace(
        np.zeros(n_samples + WIDTH),
        np.zeros(n_samples + WIDTH),
        np.empty(shape),
        np.empty(n_components),
        np.empty(n_samples + 1, np.uint32),
        _aligned_table(MEANS + 2 * n_components, n_samples + n_components + SPARE),
        rows,
        np.empty((layers, n_samples + 1), np.int32),
        np.empty(n_samples + 1, np.int32),
        np.empty(shape),
        np.empty(shape),
        _NO_TRACE,
    )


def allocate_bench(n_samples: int, n_components: int, seasonal: bool) -> Bench:
    """What `tune_block` needs besides."""
    shape = n_samples, n_components
    return Bench(
        np.empty(n_samples),
        np.empty(shape),
        np.zeros(shape),
        np.empty((2, n_samples), bool),
        np.empty((n_samples if seasonal else 0, WIDTH)),
        np.empty(MOST_STRETCHES + 1, np.int32),
        np.empty((MOST_STRETCHES * n_components, WIDTH)),
        np.empty((WIDTH + 2 * n_components + 1, WIDTH)),
    )


def allocate_convoy(n_samples: int) -> Convoy:
    """What `partition_together` needs besides."""
    return Convoy(
        np.empty((2, n_samples)),
        np.empty((n_samples, n_samples, 8)),
        np.zeros(n_samples, np.int64),
        np.empty(n_samples, np.int64),
        _aligned_table(6, WIDTH * (n_samples + 1)),
        np.empty(WIDTH, np.int64),
    )


def _small_pages(n_bytes: int) -> mmap.mmap:
    return mmap.mmap(-1, n_bytes, access=mmap.ACCESS_COPY)


def _aligned_table(n_rows: int, n_columns: int) -> Floats:
    """A table whose rows start on cache lines, an odd number apart so that they never collide."""
    stride = WIDTH * ((n_columns // WIDTH + 2) | 1)
    size = n_rows * stride + WIDTH
    # Mostly the start of each row is used, and for that NumPy would clear a whole huge page.
    memory = np.empty(size) if size < _HUGE else np.frombuffer(_small_pages(8 * size))
    skip = -(memory.ctypes.data // memory.itemsize) % WIDTH
    return memory[skip : skip + n_rows * stride].reshape(n_rows, stride)
