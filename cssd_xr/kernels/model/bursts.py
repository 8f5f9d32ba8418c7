"""Events that are no jumps: the parts of a step that takes a few sites, and short excursions."""

from ..compiler.arrays import Floats
from ..compiler.jit import inline, kernel, signed
from ..inference.jumps import KNOWN, LEVEL, NOISE, SEASON, SLOPE
from .state import PULSE, History, Series, Terms

LONGEST = 5
"""The most sites in a burst, or in a step that is spread out."""

AT_AN_END = 2
"""A level of so few sites at an end, or within a step, cannot be told from outliers."""

LATE = 20
"""A new cycle may show only so many sites after the step that began it."""


@inline
def _product(shift: Floats, a: int, b: int) -> float:
    total = 0.0
    for j in range(shift.shape[1]):
        total += shift[a, j] * shift[b, j]
    return total


@inline
def _distance(y: Floats, a: int, b: int) -> float:
    total = 0.0
    for j in range(y.shape[1]):
        total += (y[a, j] - y[b, j]) ** 2
    return total


@kernel
def _skip(history: History, low: int, high: int) -> None:
    """These sites become outliers, with no events but changes of the noise."""
    for i in range(low, high):
        history.skipped[i] = True
        history.events[i] &= NOISE


@inline
def _join(history: History, shift: Floats, low: int, high: int) -> None:
    """The events at two sites become one jump at the second, and the sites between outliers."""
    history.events[high] |= LEVEL | (history.events[low] & ~NOISE)
    history.size[high] = max(history.size[high], history.size[low])
    _skip(history, low, high)
    for j in range(shift.shape[1]):
        shift[high, j] += shift[low, j]


@kernel
def tidy(series: Series, terms: Terms, history: History, shift: Floats) -> None:
    """`shift` holds the innovation at each event. A level of `min_size` sites is no burst."""
    events, m, usual = history.events, len(series.x), terms.min_size == 1
    longest = min(max(m // 32, AT_AN_END), LONGEST) if usual else terms.min_size - 1
    low = start = taken = signed(0)  # the latest event, where its ramp began, and the sites since
    for i in range(m + 1 if terms.robust and terms.changes & LEVEL else 0):
        if i < m and not events[i] & (LEVEL | SLOPE):
            taken += not history.skipped[i]
            continue
        free = not (events[low] & KNOWN or (i < m and events[i] & KNOWN))
        if free and (low == 0) != (i == m):
            if taken <= (AT_AN_END if usual else longest) and 2 * (i - low) < m:
                _skip(history, low, i)
                events[min(i, m - 1)] &= NOISE | SLOPE | PULSE
        elif free and 0 < low < i < m:
            steps, first = events[low] & events[i] & LEVEL, _product(shift, low, low)
            if steps and taken <= longest and _product(shift, low, i) < 0.0:
                _join(history, shift, low, i)
                if _product(shift, i, i) < 0.25 * first:  # It has come back.
                    events[i] &= NOISE
                    low, taken = signed(0), m
                    continue
            elif usual and (taken <= AT_AN_END or not steps) and i - start <= LONGEST:
                _join(history, shift, low, i)
                low, taken = i, signed(1)
                continue
            elif events[i] & ~events[low] & SEASON and steps and i - low <= LATE:
                events[low], events[i] = events[low] | events[i], 0
                taken += 1
                continue
        low, start, taken = i, i, signed(1)


@kernel
def side_outliers(series: Series, terms: Terms, history: History) -> None:
    """Outliers just before a jump go to the side of it that they are nearer to."""
    events = history.events
    for i in range(1, len(events)):
        if events[i] & LEVEL and not (events[i] & KNOWN or history.skipped[i]):
            before, first = i - 1, i
            while before > 0 and history.skipped[before] and not events[before]:
                before -= 1
            step = _distance(series.y, before, i)
            while first - 1 > before and series.room[first - 1] and terms.min_size == 1:
                if not _distance(series.y, first - 1, i) < min(
                    _distance(series.y, first - 1, before), step
                ):
                    break
                first -= 1
            if first < i:
                events[first], history.size[first] = events[i] & ~NOISE, history.size[i]
                events[i] &= NOISE
