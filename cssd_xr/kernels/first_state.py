"""From the default's reading of a history to the first state of its monitor."""

from .compiler.arrays import Floats
from .compiler.jit import kernel, signed
from .compiler.lanes import spread
from .frame import Frame
from .model.estimate import Reading
from .model.filter import COUNT, diagonal, get, layout_of, put
from .model.state import Memory
from .monitoring.state import (
    CENTRE,
    FLOOR,
    GAP,
    HEAD,
    LAST,
    MEMORY,
    N_PENDING,
    ORIGIN,
    RED,
    SHARED,
    STAGE,
    TIME,
    UNIT,
    VARIANCE,
    WALK,
    WATCHED,
    WIDTH,
    Parts,
    save_filter,
)

UNSEEN = 100.0
"""A cycle that the history has not gone round gains this many times the variance of the values."""


@kernel
def begin_state(
    frame: Frame, reading: Reading, centre: Floats, memory: Memory, parts: Parts, row: Floats
) -> None:
    """From the filter that has just read the series' history."""
    series, table, at, first = frame.series, memory.table, layout_of(frame.series), signed(0)
    row[STAGE], row[N_PENDING], row[LAST] = WATCHED, 0.0, series.x[-1]
    row[ORIGIN], row[GAP] = frame.sites.x[0] * frame.scales.x, frame.gap * frame.scales.x
    row[WIDTH], row[RED], row[TIME], row[MEMORY], row[WALK] = reading.setting
    row[VARIANCE], row[FLOOR], row[SHARED] = series.variance, series.floor, series.shared
    for j in range(len(centre)):
        row[HEAD + 3 * j + CENTRE] = centre[j] + frame.scales.y * memory.scaling.centre[j]
        row[HEAD + 3 * j + UNIT] = frame.scales.y * memory.scaling.unit[j]
    for a in range(at.k):
        row[parts.means + a], field = memory.means[a], diagonal(at, a)
        if series.x[-1] < 0.75 * memory.periods[a * len(memory.periods) // at.k]:
            added = UNSEEN * series.variance * series.prior[a] / reading.history.noise[-1]
            put(table, first, field, get(table, first, field) + added)
    put(table, first, COUNT, spread(reading.history.support[-1]))
    save_filter(table, first, row[parts.filter : parts.pending])
