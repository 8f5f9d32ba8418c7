"""The row of numbers that a monitored series keeps. Stores hold it, so its order is a format.

It has a head, some numbers for each component, the means of the harmonics, the filter, and the
pending samples. A series that waits for its history keeps its samples in place of the last three.
"""

from typing import NamedTuple

from ..compiler.arrays import WIDTH as LANES
from ..compiler.arrays import Floats
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import spread
from .filter import BORN, COUNT, CROSS, NOISE_VARIANCE, P00, put

STAGE, UNTIL, N_SAMPLES, N_PENDING, POOL, REFERENCES = range(6)
"""UNTIL is its latest site. If it helps to find a shared signal, REFERENCES counts all that do."""
ORIGIN, GAP, LAST, WIDTH, RED, TIME, MEMORY, WALK, VARIANCE, FLOOR, SHARED = range(6, 17)
"""The filter counts sites in GAPs from ORIGIN, and stands at LAST. The rest are as in the model."""
USUAL, OVERDISPERSION, PERIOD, IS_PROVISIONAL = range(17, 21)
"""A sample's variance counts in units of USUAL. PERIOD is its own, if one was sought and found."""
LOUDER, QUIETER, DOUBT, CARRIED, CARRIED_FROM = range(21, 26)
"""Two CUSUMs for a change of the noise. Of the pending step: the first of those before it, what
it saved by samples that are no longer pending, and its site."""
SMALL_STEP, BASE_COMMON = range(26, HEAD := 28)
"""The site of the first step since the last alert that was too small for one, and the first
component's shared signal at that alert."""
CENTRE, UNIT, COMMON, WEIGHT, SWING, BASE, MISS = range(OWN := 7)
"""Of a component. Its UNIT is 0 while it has been constant, and negative for one sample after that.

COMMON is the latest shared signal, which it follows by its WEIGHT, and whose standard deviation is
SWING. BASE is its level at the last alert, and MISS the error of its last forecast.
"""

WAITING, READY, WATCHED = range(3)
"""A READY series has parameters, such as its pool's, and its filter begins with its next sample."""

MOST_PENDING = 10
FEWEST = 30
"""The valid samples from which a series sets its own parameters."""


class Parts(NamedTuple):
    """Where they begin in a row."""

    means: int
    filter: int
    pending: int  # site, variance and values of each
    end: int


# The fields of `filter.py` from BORN on are part of the format too.
SCALARS = tuple(range(BORN, CROSS))
"""A row has the filter's fields from BORN on: these, the covariances of each wave with the states,
the lower triangle of the waves' own, and each component's states and waves."""

NOISE_PLACE, COUNT_PLACE, LEVEL_PLACE = map(SCALARS.index, (NOISE_VARIANCE, COUNT, P00))

N_STATES = 3
"""Besides the coefficients of the waves, a row has the level, the slope and the red noise."""


def parts_of(n_waves: int, n_components: int) -> Parts:
    means = HEAD + OWN * n_components
    covariance = N_STATES * n_waves + n_waves * (n_waves + 1) // 2
    pending = means + n_waves + len(SCALARS) + covariance + n_components * (N_STATES + n_waves)
    end = max(pending + MOST_PENDING * (2 + n_components), means + FEWEST * (2 + n_components))
    return Parts(means, means + n_waves, pending, end)


@inline
def own(j: int) -> int:
    """Where the numbers of component j begin."""
    return HEAD + OWN * j


@inline
def save_filter(table: Floats, lane: int, out: Floats) -> None:
    """From row 0."""
    for place in range(len(out)):
        out[place] = table[0, LANES * (BORN + place) + lane]


@kernel
def load_filter(stored: Floats, table: Floats) -> None:
    """Into every lane of row 0."""
    for place, value in enumerate(stored):
        put(table, signed(0), BORN + place, spread(value))
