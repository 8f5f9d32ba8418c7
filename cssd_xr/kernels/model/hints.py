"""Signs that a series does not suit the model."""

import numpy as np

from ..compiler.arrays import Flags, Floats
from ..compiler.jit import inline, kernel
from ..exact.problem import Sites
from .floor import PRECISION, bulk_of
from .state import Memory, Series, Smoothed

SEASONAL, FILLED, DISCRETE, FILL_VALUE, WRAPPED = 1, 2, 4, 8, 16
WIGGLY, PROPORTIONAL, CHANGING_EFFECT = 128, 256, 1024

FEW_VALUES = 5
"""So few distinct values are discrete, if each is taken this many times on average."""

FILLED_SHARE = 0.2
FEWEST_CORNERS = 8
"""A filled series has this share of its sites on a line with their neighbours, or equal to the
last, and this many sharp corners between."""

FEWEST_FILLS, WILD = 3, 10.0
"""A fill value comes so often in y. In a covariate it lies so many ranges from the other values."""

TIGHT, MANY_WIGGLES, MANY_SITES = 2.0, 30, 200
"""A wiggly trend has a bandwidth of at most so many gaps, so many turns, and so many sites."""

HIGHER, LOUDER, SURELY = 1.8, 0.8, 4.0
"""The upper part of a proportional series lies so many times as high as the lower. Its variance is
larger by that to this power, and by this z."""

CHANGED, LEAST_SHARE = 50.0, 0.04
"""The z² of a change in a covariate's effect, and the least share of the noise that it makes up."""


@inline
def _is_discrete(y: Floats, distinct: Floats) -> bool:
    leader, lead, n_distinct = y[0], 0, 0
    for value in y:  # Boyer and Moore's vote finds the value that has a majority, if one has.
        leader = value if lead == 0 else leader
        lead += 1 if value == leader else -1
        if n_distinct <= FEW_VALUES:
            distinct[n_distinct], k = value, 0
            while k < n_distinct and distinct[k] != value:
                k += 1
            n_distinct += k == n_distinct
    count = 0
    for value in y:
        count += value == leader
    few = n_distinct <= FEW_VALUES and len(y) >= FEW_VALUES * n_distinct
    return len(y) >= 2 * FEW_VALUES and (few or 2 * count > len(y))


@inline
def _is_staircase(y: Floats, step: float) -> bool:
    """Whether it mostly rests, and else climbs by one step, as a rounded slope does."""
    n_changes = 0
    for i in range(1, len(y)):
        n_changes += y[i] != y[i - 1]
    is_even = abs(abs(y[-1] - y[0]) / step - n_changes) < 0.01
    return is_even and FEWEST_FILLS <= n_changes < 0.5 * len(y)


@inline
def _has_fill_value(y: Floats, sign: float, step: float, fewest: int, ranges: float) -> bool:
    """Whether the extreme on one side comes so often, and so many ranges of the rest away."""
    extreme, count, near, far = -np.inf, 0, -np.inf, np.inf
    for value in y:
        extreme, far = max(extreme, sign * value), min(far, sign * value)
    for value in y:
        count += sign * value == extreme
        near = max(near, sign * value) if sign * value < extreme else near
    return (
        count >= fewest and near > far and extreme - near > max(ranges * (near - far), 3.5 * step)
    )


@inline
def _is_filled(x: Floats, y: Floats, tolerance: float, step: float) -> bool:
    straight = near = corners = 0
    limit = max(tolerance, 1.01 * step)
    for i in range(1, len(x) - 1):
        along = (x[i] - x[i - 1]) / (x[i + 1] - x[i - 1])
        miss = abs((1.0 - along) * (y[i - 1] - y[i]) + along * (y[i + 1] - y[i]))
        if miss <= limit or y[i] == y[i - 1]:
            straight += 1
        elif miss < 4.0 * limit:
            near += 1
        else:
            corners += 1
    enough = corners >= max(FEWEST_CORNERS, 0.01 * len(x))
    return enough and straight > FILLED_SHARE * len(x) and straight > 2 * near and corners > near


@inline
def _of_leaps(y: Floats) -> int:
    """The hint of values that leap across most of their range again and again.

    Wrapped values leave at one end and enter at the other, as smoothly as they move elsewhere.
    """
    low = high = y[0]
    for value in y:
        low, high = min(low, value), max(high, value)
    span, leaps, across, usual, between = high - low, 0, 0.0, 0.0, 0
    for i in range(1, len(y)):
        change = abs(y[i] - y[i - 1])
        between += 6.0 * abs(y[i] - low - 0.5 * span) < span
        if change > 0.5 * span:
            leaps, across = leaps + 1, across + span - change
        else:
            usual += change
    usual /= max(len(y) - 1 - leaps, 1)
    if leaps >= FEWEST_FILLS and 0.0 < across < 2.0 * leaps * usual < 0.2 * leaps * span:
        return WRAPPED
    return DISCRETE if leaps > max(0.1 * len(y), FEWEST_CORNERS) and between < 0.02 * len(y) else 0


@kernel
def value_hints(sites: Sites, origin: Floats, sizes: Floats) -> int:
    """The hints that the values alone give, in any component."""
    hints, m = 0, len(sites.x)
    for j in range(sites.y.shape[1] if m > FEW_VALUES else 0):
        y, step, single = sites.y[:, j], np.inf, True
        for i in range(1, m):
            change, value = abs(y[i] - y[i - 1]), origin[j] + y[i]
            step = min(step, change) if change > 0.0 else step
            single &= np.float32(value) == value
        middle, span = bulk_of(y, sizes)
        tolerance = (2.0 * PRECISION if single else 1e-12) * (abs(origin[j] + middle) + span)
        fill = False
        for sign in (1.0, -1.0):
            fill = fill or _has_fill_value(y, sign, step, FEWEST_FILLS, 0.5)
        hints |= FILL_VALUE if fill else 0
        if _is_discrete(y, sizes) or _is_staircase(y, step):
            hints |= DISCRETE
        elif not fill:
            hints |= FILLED if _is_filled(sites.x, y, tolerance, step) else _of_leaps(y)
    return hints


@kernel
def covariate_hints(values: Floats) -> int:
    """A single wild value of a covariate decides its coefficient."""
    return FILL_VALUE * (
        _has_fill_value(values, 1.0, 0.0, 1, WILD) or _has_fill_value(values, -1.0, 0.0, 1, WILD)
    )


@inline
def is_wiggly(level: Floats, width: float) -> bool:
    """Whether a trend (M, D) of this bandwidth is."""
    turns = 0
    for i in range(2, len(level) if width <= TIGHT and len(level) >= MANY_SITES else 0):
        turns += (level[i, 0] - level[i - 1, 0]) * (level[i - 1, 0] - level[i - 2, 0]) < 0.0
    return turns >= MANY_WIGGLES


@kernel
def effect_hints(series: Series, column: int, smoothed: Smoothed, factor: float) -> int:
    """The score test of a covariate's coefficient before each site against that after it."""
    m, own, most = len(series.x), smoothed.innovations[column], 0.0
    for rest in smoothed.innovations[: series.n]:
        total = whole = score = information = 0.0
        for i in range(m):
            weighted = own[i] * smoothed.gains[i, 4]
            total, whole = total + weighted * rest[i], whole + weighted * own[i]
        for i in range(m if whole > 0.0 else 0):
            weighted = own[i] * smoothed.gains[i, 4]
            score, information = score + weighted * rest[i], information + weighted * own[i]
            share = information / whole
            if 0.01 < share < 0.99:
                most = max(most, (score - share * total) ** 2 / (information * (1.0 - share)))
    return CHANGING_EFFECT * (most > factor * max(CHANGED, LEAST_SHARE * m))


@kernel
def proportional_hints(sites: Sites, skipped: Flags, origin: Floats, memory: Memory) -> int:
    """Compare the scatter about the trend, with any cycle, above and below the trend's mean."""
    (centre, unit, _), m = memory.fine.scaling, len(skipped)
    for j in range(len(unit)):
        level, mean, lowest = memory.smoothed.level[:m, j], 0.0, np.inf
        for i in range(m):
            mean, lowest = mean + level[i], min(lowest, origin[j] + sites.y[i, j])
        n_high = n_low = high = low = loud = quiet = 0.0
        for i in range(m if lowest >= 0.0 else 0):
            trend = centre[j] + unit[j] * level[i]
            square, trend = (sites.y[i, j] - trend) ** 2, trend + origin[j]
            if m * level[i] > mean and not skipped[i]:
                n_high, high, loud = n_high + 1.0, high + trend, loud + square
            elif not skipped[i]:
                n_low, low, quiet = n_low + 1.0, low + trend, quiet + square
        rise, growth = high * n_low / (low * n_high), np.log(loud * n_low / (quiet * n_high))
        chance = SURELY * np.sqrt(2.0 / n_high + 2.0 / n_low)
        if rise > HIGHER and np.inf > growth > max(LOUDER * np.log(rise), chance):
            return PROPORTIONAL
    return 0
