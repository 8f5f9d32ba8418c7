"""From an explanation to the sites that should lose their weight."""

import numpy as np

from ..compiler.arrays import Flags, Floats, Integers
from ..compiler.jit import inline, kernel, signed
from ..exact.problem import Sites
from .histories import BROKEN, RAMP, SKIPPED, TAKEN
from .prices import FEWEST_IN_BURST, longest_burst

MUTED = 1e8
"""Factor on an outlier's variance. What weight remains only settles its side of a jump."""

LONGEST_RAMP = 5
"""A step may be spread over this many sites."""

RAMP_SHARE = 0.2
"""A ramp of three sites or more climbs this share of its step. Otherwise it is a level."""


@inline
def _shape(y: Floats, low: int, high: int) -> tuple[bool, bool]:
    """Whether the sites `low` to `high` - 1 lie between their two neighbours, and also climb."""
    beyond = step = climb = 0.0
    for j in range(y.shape[1]):
        left, right = y[low - 1, j], y[high, j]
        step += (right - left) * (right - left)
        climb += (right - left) * (y[high - 1, j] - y[low, j])
        for i in range(low, high):
            beyond += (y[i, j] - left) * (y[i, j] - right)
    return beyond < 0.0, beyond < 0.0 and climb > RAMP_SHARE * step


@inline
def _hides_a_step(sites: Sites, low: int, high: int) -> bool:
    """Whether these sites lead across a rise that is twice as steep as the trend on either side."""
    x, rises, trend = sites.x, 0.0, 0.0
    first, final = max(low - 1 - LONGEST_RAMP, 0), min(high + LONGEST_RAMP, len(x) - 1)
    for j in range(sites.y.shape[1]):
        y = sites.y[:, j]
        left = (y[low - 1] - y[first]) / (x[low - 1] - x[first])
        right = (y[final] - y[high]) / (x[final] - x[high])
        across = (y[high] - y[low - 1]) / (x[high] - x[low - 1])
        rises, trend = rises + across * across, trend + min(left * across, right * across)
    return not rises < 2.0 * trend and _shape(sites.y, low, high)[0]


@inline
def _cluster(verdict: Integers, low: int, reach: float) -> int:
    """From the jump at `low`, the last of the jumps that follow within reach."""
    high = i = low
    while i <= len(verdict) and i - high <= reach:
        if i == len(verdict) or verdict[i] == BROKEN:
            high = i
        i += 1
    return high


@kernel
def join_ramps(sites: Sites, min_size: int, known: Integers, verdict: Integers) -> None:
    """Explain each step that is spread over a few sites as one jump after sites on a ramp."""
    m, y, low = len(sites.x), sites.y, 1
    while low < m:
        if verdict[low] == TAKEN:
            low += 1
            continue
        high = low
        for i in range(low + 1, min(low + LONGEST_RAMP + 1, m)):
            high = i if verdict[i] == BROKEN else high
        if high > low and verdict[low - 1] != SKIPPED:
            between, climbs = _shape(y, low, high)
            if climbs or (between and high - low <= 2 and (min_size == 1 or high - low < min_size)):
                for i in range(low, high):
                    verdict[i] = BROKEN if known[i] else RAMP
                low = high
        low += 1


@kernel
def find_outliers(
    sites: Sites, min_size: int, known: Integers, verdict: Integers, outlier: Flags
) -> None:
    """Mark the skipped sites, and the segments that are too short to count."""
    m, y = len(sites.x), sites.y
    for i in range(m):
        outlier[i] = verdict[i] >= SKIPPED
    longest, low = longest_burst(m, min_size), 0
    while low < m:
        high = low
        while high < m and verdict[high] == SKIPPED:
            high += 1
        if 0 < low < high < m and verdict[high] != BROKEN and _hides_a_step(sites, low, high):
            for i in range(low, high):
                outlier[i] = False
        low = high + 1
    low = 0
    while low < m:
        high = _cluster(verdict[:m], low, max(longest, FEWEST_IN_BURST, min_size - 1.0))
        length = high - low
        if known[low] and (high == m or known[high]):
            odd = False
        elif low == 0 or high == m:
            odd = length <= (FEWEST_IN_BURST if min_size == 1 else min_size - 1) and 2 * length < m
        else:
            odd = length < min_size or (length <= longest and not _shape(y, low, high)[0])
        for i in range(low, high if odd else low):
            outlier[i] = True
        low = high + 1
        while low < m and verdict[low] != BROKEN:
            low += 1


@inline
def _continued(sites: Sites, outlier: Flags, i: int, j: int, step: int) -> float:
    """The line through the two nearest sound sites on one side, at site i; infinity if none."""
    x, y, near = sites.x, sites.y[:, j], i + step
    while 0 <= near < len(x) and outlier[near]:
        near += step
    far = near + step
    while 0 <= far < len(x) and outlier[far]:
        far += step
    if not 0 <= near < len(x):
        return np.inf
    if not 0 <= far < len(x):
        return y[near]
    return y[near] + (y[near] - y[far]) * (x[i] - x[near]) / (x[near] - x[far])


@kernel
def draw_in(sites: Sites, outlier: Flags) -> None:
    """Give each outlier the value that continues the sites on the side it is closer to.

    So it keeps its side of a jump, and is never wild enough to act through its last bit of weight.
    """
    for i in range(len(sites.x)):
        for j in range(sites.y.shape[1] if outlier[i] else 0):
            y = sites.y[i, j]
            left = _continued(sites, outlier, i, j, signed(-1))
            right = _continued(sites, outlier, i, j, signed(1))
            closer = left if abs(y - left) < abs(y - right) else right
            sites.y[i, j] = closer if closer < np.inf else y


@kernel
def mute(sites: Sites, min_size: int, known: Integers, verdict: Integers, outlier: Flags) -> None:
    """Find the outliers of an explanation, and take their weight."""
    find_outliers(sites, min_size, known, verdict, outlier)
    draw_in(sites, outlier)
    for i in range(len(sites.x)):
        sites.r[i] *= MUTED if outlier[i] else 1.0
