"""Allocation for the kernels, which do none themselves."""

import numpy as np

from .candidates import MEANS, TILE
from .lanes import WIDTH
from .records import Floats, Workspace

_NO_TRACE = np.empty((1, 0), np.int32)


def allocate(n_samples: int, n_components: int, layers: int = 1) -> Workspace:
    """Memory for series of up to `n_samples`, and searches for up to `layers` - 1 jumps."""
    shape = n_samples, n_components
    rows = np.empty((3, n_samples + 1))
    return Workspace(
        np.empty(n_samples),
        np.empty(n_samples),
        np.empty(shape),
        np.empty(n_components),
        # FPOP needs the most: two lists, with up to two pieces per candidate.
        _aligned_table(MEANS + 2 * n_components, 3 * n_samples + n_components + TILE),
        rows,
        np.empty((layers, n_samples + 1), np.int32),
        np.empty(n_samples + 1, np.int32),
        np.empty(shape),
        np.empty(shape),
        _NO_TRACE,
    )


def _aligned_table(n_rows: int, n_columns: int) -> Floats:
    """A table whose rows start on cache lines, an odd number apart so that they never collide."""
    stride = WIDTH * ((n_columns // WIDTH + 2) | 1)
    memory = np.empty(n_rows * stride + WIDTH)
    skip = -(memory.ctypes.data // memory.itemsize) % WIDTH
    return memory[skip : skip + n_rows * stride].reshape(n_rows, stride)
