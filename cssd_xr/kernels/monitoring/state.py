"""The row of numbers that a monitored series keeps. Stores hold it, so its order is a format.

It has a head, three numbers for each component, the means of the harmonics, the filter, and the
pending samples. A series that waits for its history keeps its samples in place of the last three.
"""

from typing import NamedTuple

from ..compiler.arrays import Floats
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import pick, spread
from .filter import (
    BORN,
    BURST,
    COUNT,
    CROSS,
    NOISE_VARIANCE,
    P00,
    P01,
    P02,
    P11,
    P12,
    P22,
    SKIPPED,
    Layout,
    get,
    put,
)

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


SCALARS = BORN, BURST, NOISE_VARIANCE, COUNT, SKIPPED, P00, P01, P02, P11, P12, P22
"""The fields of the filter that a row holds first, in this order. `_field` has the others."""

N_STATES = 3
"""Besides the coefficients of the waves, a row has the level, the slope and the red noise."""


def parts_of(n_waves: int, n_components: int) -> Parts:
    means = HEAD + 3 * n_components
    covariance = N_STATES * n_waves + n_waves * (n_waves + 1) // 2
    pending = means + n_waves + len(SCALARS) + covariance + n_components * (N_STATES + n_waves)
    end = max(pending + MOST_PENDING * (2 + n_components), means + FEWEST * (1 + n_components))
    return Parts(means, means + n_waves, pending, end)


@inline
def _field(at: Layout, place: int) -> int:
    """The field of the filter that a row holds in this place of its part."""
    if place < len(SCALARS):
        return SCALARS[place]
    place -= len(SCALARS)
    if place < N_STATES * at.k:  # the covariances of each wave with the states
        return CROSS + place
    place -= N_STATES * at.k
    if place < at.k * (at.k + 1) // 2:  # the lower triangle of the waves' covariance, by rows
        return at.triangle + place
    return at.mean + place - at.k * (at.k + 1) // 2  # each component's states, then its waves


@kernel
def save_filter(table: Floats, at: Layout, lane: int, out: Floats) -> None:
    for place in range(len(out)):
        out[place] = pick(get(table, signed(0), _field(at, place)), lane)


@kernel
def load_filter(stored: Floats, at: Layout, table: Floats) -> None:
    for place, value in enumerate(stored):
        put(table, signed(0), _field(at, place), spread(value))
