"""A quick test of the lean pipeline, for a Numba that is newer than we know.

Its kernels take each short cut of `pipeline.py`: records by address, calls, views, ranges, a loop
over a tuple, a stripped branch and lanes. `jit.py` runs it in a process of its own.
"""

from typing import NamedTuple

import numpy as np

from .arrays import WIDTH, Flags, Floats, Integers
from .jit import ENTRIES, IS_LEAN, entry, inline, kernel, signed
from .lanes import load, root, store, total, where


class _Record(NamedTuple):
    wanted: bool
    table: Floats
    counts: Integers
    flags: Flags
    scale: float


@inline
def _ends(values: Floats) -> tuple[float, float]:
    return values[0], values[-1]


@kernel
def _weighted(values: Floats, step: int) -> float:
    found = 0.0
    for k in range(len(values) - 1, -1, -step):
        found += (k + 1) * values[k] ** 2
    return found


@kernel
def _change(record: _Record, row: int) -> None:
    lanes = load(record.table, row, 0)
    store(record.table, row, 0, where(lanes > 20.0, root(lanes), lanes * record.scale))
    record.counts[row] += 1
    record.flags[row] = record.wanted and row > 1


def _sample(record: _Record, out: Floats, factors: tuple[float, ...], shift: float | None) -> int:
    table = record.table
    first, last = _ends(table[1, 2:-1])
    out[0], out[1] = first - last / 2, _weighted(table[:, 3], signed(2))
    for row in range(1, table.shape[0]):
        _change(record, row)
    for factor in factors:
        out[2] += factor * total(load(table, 2, 0))
    if shift is not None:
        out[2] += shift
    return len(table)


def run() -> None:
    """Raise unless the sample gives what NumPy gives, when compiled and when loaded from disk."""
    given = np.arange(4.0 * WIDTH).reshape(4, WIDTH)
    table = np.r_[given[:1], np.where(given > 20, np.sqrt(given), 0.5 * given)[1:]]
    out = [given[1, 2] - given[1, -2] / 2, given[1::2, 3] ** 2 @ [2, 4], 5 * table[2].sum()]
    expected = np.r_[4, out, table.ravel(), 0, 1, 1, 1, 0, 0, 1, 1]
    for n_loaded in 0, 1:
        record = _Record(True, given.copy(), np.zeros(4, np.int32), np.zeros(4, bool), 0.5)
        n_rows = entry(_sample)(record, results := np.zeros(3), (2.0, 3.0), None)
        found = np.r_[n_rows, results, record.table.ravel(), record.counts, record.flags]
        if not np.allclose(found, expected, rtol=1e-12, atol=0):
            raise RuntimeError(f"The sample gives {found}, and not {expected}.")
        if not IS_LEAN or ENTRIES[-1].stats.cache_hits.total() != n_loaded:
            raise RuntimeError("The lean pipeline does not load, or its code is not kept on disk.")
