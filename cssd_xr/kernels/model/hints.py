"""Signs that a series does not suit the model."""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import Flags, Floats
from ..compiler.jit import inline, kernel, signed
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


class _Spread(NamedTuple):
    """Of some values in order."""

    low: float
    high: float
    step: float  # the least change
    n_changes: int


@kernel
def _spread_of(y: Floats) -> _Spread:
    low, high, step, n_changes = y[0], y[0], np.inf, signed(0)
    for i in range(1, len(y)):
        low, high, change = min(low, y[i]), max(high, y[i]), abs(y[i] - y[i - 1])
        step, n_changes = min(step, change if change > 0.0 else np.inf), n_changes + (change > 0.0)
    return _Spread(low, high, step, n_changes)


@inline
def _is_discrete(y: Floats, spread: _Spread, distinct: Floats) -> bool:
    """Whether it has few values, or mostly one, or mostly rests and else climbs by one step."""
    n_distinct, leader, lead, count = 0, y[0], 0, 0
    for value in y:
        distinct[n_distinct], k = value, 0
        while k < n_distinct and distinct[k] != value:
            k += 1
        n_distinct += k == n_distinct
        if n_distinct > FEW_VALUES:
            break
    for value in y[: len(y) if spread.n_changes < len(y) - 1 else 0]:  # Boyer and Moore's vote
        leader = value if lead == 0 else leader
        lead += 1 if value == leader else -1
    for value in y[: len(y) if lead else 0]:
        count += value == leader
    few = n_distinct <= FEW_VALUES and len(y) >= FEW_VALUES * n_distinct
    is_even = abs(abs(y[-1] - y[0]) / spread.step - spread.n_changes) < 0.01
    is_staircase = is_even and FEWEST_FILLS <= spread.n_changes < 0.5 * len(y)
    return is_staircase or (len(y) >= 2 * FEW_VALUES and (few or 2 * count > len(y)))


@kernel
def _has_fill_value(y: Floats, spread: _Spread, step: float, fewest: int, ranges: float) -> bool:
    """Whether an extreme comes so often, and lies so many ranges of the rest away."""
    for extreme, far in (spread.low, spread.high), (spread.high, spread.low):
        count, reach = 0, 0.0
        for value in y:
            count += value == extreme
        for value in y[: len(y) if count >= fewest else 0]:
            reach = max(reach, abs(value - far) if value != extreme else 0.0)
        if reach > 0.0 and abs(extreme - far) - reach > max(ranges * reach, 3.5 * step):
            return True
    return False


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
def _of_leaps(y: Floats, low: float, high: float) -> int:
    """The hint of values that leap across most of their range again and again.

    Wrapped values leave at one end and enter at the other, as smoothly as they move elsewhere.
    """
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
        y, single = sites.y[:, j], True
        for value in y:
            single &= np.float32(origin[j] + value) == origin[j] + value
        low, high, step, _ = spread = _spread_of(y)
        middle, span = bulk_of(y, sizes)
        tolerance = (2.0 * PRECISION if single else 1e-12) * (abs(origin[j] + middle) + span)
        fill = _has_fill_value(y, spread, step, signed(FEWEST_FILLS), 0.5)
        hints |= FILL_VALUE if fill else 0
        if _is_discrete(y, spread, sizes):
            hints |= DISCRETE
        elif not fill:
            hints |= FILLED if _is_filled(sites.x, y, tolerance, step) else _of_leaps(y, low, high)
    return hints


@kernel
def covariate_hints(values: Floats) -> int:
    """A single wild value of a covariate decides its coefficient."""
    return FILL_VALUE * _has_fill_value(values, _spread_of(values), 0.0, signed(1), WILD)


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
        if not (low > 0.0 and quiet > 0.0 and loud > 0.0):
            continue
        rise, growth = high * n_low / (low * n_high), np.log(loud * n_low / (quiet * n_high))
        chance = SURELY * np.sqrt(2.0 / n_high + 2.0 / n_low)
        if rise > HIGHER and np.inf > growth > max(LOUDER * np.log(rise), chance):
            return PROPORTIONAL
    return 0
