"""The row of numbers that a monitored series keeps. Stores hold it, so its order is a format.

It has a head, three numbers for each component, the means of the harmonics, the filter, and the
pending samples. A series that waits for its history keeps its samples in place of the last three.
"""

from typing import NamedTuple

from ..compiler.arrays import Floats
from ..compiler.jit import kernel, signed
from ..compiler.lanes import pick, spread
from ..model.filter import BORN, CROSS, get, put

STAGE, UNTIL, N_SAMPLES, N_PENDING, POOL, REFERENCE = range(6)
"""UNTIL is the latest site that was offered. A REFERENCE series helps to find the shared signal."""
ORIGIN, GAP, LAST, WIDTH, RED, TIME, MEMORY, WALK, VARIANCE, FLOOR, SHARED = range(6, HEAD := 17)
"""The filter counts sites in GAPs from ORIGIN, and stands at LAST. The rest are as in the model."""
CENTRE, UNIT, COMMON = range(3)
"""Of a component. COMMON is the latest shared signal."""

WAITING, POOLED, WATCHED = range(3)
"""A POOLED series has the parameters of its pool, and its filter begins with its next sample."""

MOST_PENDING = 10
FEWEST = 30
"""The valid samples from which a series sets its own parameters."""


class Parts(NamedTuple):
    """Where they begin in a row."""

    means: int
    filter: int
    pending: int  # site, variance and values of each
    end: int


def parts_of(n_waves: int, n_components: int) -> Parts:
    means = HEAD + 3 * n_components
    covariance = 3 * n_waves + n_waves * (n_waves + 1) // 2
    pending = means + n_waves + CROSS - BORN + covariance + n_components * (3 + n_waves)
    end = max(pending + MOST_PENDING * (2 + n_components), means + FEWEST * (1 + n_components))
    return Parts(means, means + n_waves, pending, end)


@kernel
def save_filter(table: Floats, lane: int, out: Floats) -> None:
    for n in range(len(out)):
        out[n] = pick(get(table, signed(0), BORN + n), lane)


@kernel
def load_filter(stored: Floats, table: Floats) -> None:
    for n, value in enumerate(stored):
        put(table, signed(0), BORN + n, spread(value))
