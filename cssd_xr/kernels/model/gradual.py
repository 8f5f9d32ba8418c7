"""Changes that take a while.

In the means of 4, 16, ... sites a ramp is a step, so the bank searches those too. Around each jump
that it finds, at any scale, least squares then tell whether a ramp fits better than steps do. A
ramp that is taken is subtracted but for a step at its middle, so all that follows sees a step.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import Floats
from ..compiler.jit import inline, kernel, signed
from ..inference.jumps import GRADUAL, KNOWN, LEVEL, SEASON
from .bank import reach_of, search
from .constants import CONTEXT, FEWEST_RUNS, LONGEST_BURST, MISFIT, RUN, TURNED
from .design import history_of, series_of
from .noise import measure_noise
from .selection import drop_weak, join_short_levels, move_event, taken_from
from .state import History, Memory, Series


class _Window(NamedTuple):
    """The sites from `low` to before `high`, which a line and a change are fitted to."""

    x: Floats
    sums: Floats  # before each site: the weighted sums of 1, t and t², and of each y, t y and y²
    low: int
    high: int
    flat: bool
    rise: Floats  # (D,): of the latest ramp


class Disturbance(NamedTuple):
    """The variance of the noise per its level, and what its random walk gains per gap."""

    variance: float
    walk: float


@inline
def ramp_less_step(x: Floats, i: int, start: int, end: int, middle: int) -> float:
    return (x[i] - x[start]) / (x[end] - x[start]) - (i >= middle)


@kernel
def _stands_out(series: Series, history: History, i: int) -> bool:
    """Whether an outlier leaves the range of its neighbours, which one at a jump does not."""
    for j in range(series.n):
        y, low, high = series.columns[j], np.inf, -np.inf
        for k in range(max(i - 2 * LONGEST_BURST, 0), min(i + 2 * LONGEST_BURST, len(series.x))):
            low, high = (low, high) if history.skipped[k] else (min(low, y[k]), max(high, y[k]))
        if not low < y[i] < high:
            return True
    return False


@inline
def _weight(series: Series, history: History, i: int) -> float:
    if history.skipped[i] and _stands_out(series, history, i):
        return 0.0
    return 1.0 / (series.noise.level[i] * series.r[i])


@inline
def _window(series: Series, history: History, first: int, last: int, sums: Floats) -> _Window:
    """Around two sites, as far as the next jumps."""
    low, high, reach = first, last + 1, int(CONTEXT * (last - first))
    while low > max(first - reach, 0) and not history.events[low] & LEVEL:
        low -= 1
    while high < min(last + 1 + reach, len(series.x)) and not history.events[high] & LEVEL:
        high += 1
    for column in range(sums.shape[1]):
        sums[low, column] = 0.0
    for i in range(low, high):
        w, t = _weight(series, history, i), series.x[i] - series.x[low]
        old, new = sums[i], sums[i + 1]
        new[0], new[1], new[2] = old[0] + w, old[1] + w * t, old[2] + w * t * t
        for j in range(series.n):
            y, at = series.columns[j, i] - series.columns[j, low], 3 * j + 3
            new[at], new[at + 1] = old[at] + w * y, old[at + 1] + w * t * y
            new[at + 2] = old[at + 2] + w * y * y
    return _Window(series.x, sums, low, high, series.terms.flat, history.rise[0])


@kernel
def _fit_ramp(window: _Window, start: int, end: int) -> float:
    """The squares that a line leaves with a ramp g between these sites."""
    x, sums, low, high, flat, rise = window
    a, b, z = sums[start + 1], sums[end], sums[high]
    origin, rate = x[start] - x[low], 1.0 / (x[end] - x[start])
    w, t, tt, mean = b[0] - a[0], b[1] - a[1], b[2] - a[2], z[1] / z[0]
    g = rate * (t - origin * w) + z[0] - b[0]
    gt = rate * (tt - origin * t) + z[1] - b[1] - mean * g
    per_tt, squares = 0.0 if flat else 1.0 / (z[2] - mean * z[1]), 0.0
    gg = rate * rate * (tt - origin * (2.0 * t - origin * w)) + z[0] - b[0]
    gg -= g * g / z[0] + gt * gt * per_tt
    for j in range(len(rise)):
        at = 3 * j + 3
        ty = z[at + 1] - mean * z[at]
        gy = rate * (b[at + 1] - a[at + 1] - origin * (b[at] - a[at])) + z[at] - b[at]
        gy -= g * z[at] / z[0] + gt * ty * per_tt
        rise[j] = gy / gg if gg > 1e-9 * z[0] else 0.0
        squares += z[at + 2] - z[at] * z[at] / z[0] - ty * ty * per_tt - gy * rise[j]
    return squares / len(rise)


@kernel
def _fit_line(window: _Window, low: int, high: int) -> float:
    """The squares that a line leaves in a part of the window."""
    a, b, squares = window.sums[low], window.sums[high], 0.0
    w, t = b[0] - a[0], b[1] - a[1]
    tt = b[2] - a[2] - t * t / w
    for at in range(3, len(a) if w > 0.0 else 0, 3):
        y = b[at] - a[at]
        ty = b[at + 1] - a[at + 1] - t * y / w
        squares += b[at + 2] - a[at + 2] - y * y / w
        squares -= ty * ty / tt if tt > 1e-6 * w and not window.flat else 0.0
    return squares / len(window.rise)


@inline
def _best_ramp(window: _Window, first: int, last: int) -> tuple[float, int, int]:
    """Its squares and its ends, by a grid that is refined around its best. Of equals, the first."""
    stride, best, reach = max((last - first) // 8, 1), (np.inf, first, last), last - first
    while reach:
        _, begins, ends = best
        for start in range(max(begins - reach, first), min(begins + reach, last) + 1, stride):
            for end in range(max(ends - reach, start + 1), min(ends + reach, last) + 1, stride):
                squares = _fit_ramp(window, start, end)
                best = (squares, start, end) if squares + 1e-6 < best[0] else best
        reach = stride = (stride + 1) // 2 if stride > 1 else 0
    return best


@inline
def _straighten(series: Series, history: History, window: _Window, start: int, end: int) -> int:
    """Turn a ramp of the values into a step. Returns the site after that."""
    x, middle = series.x, start + 1
    while x[middle] < 0.5 * (x[start] + x[end]) - 1e-6:
        middle += 1
    for i in range(start + 1, end):
        history.skipped[i] = not _weight(series, history, i) > 0.0
    _fit_ramp(window, start, end)
    history.ramp[middle, 0], history.ramp[middle, 1], history.shocks[middle, 0] = start, end, 0.0
    for j, rise in enumerate(window.rise):
        history.rise[middle, j] = rise
        history.shocks[middle, 0] += rise * rise
        for i in range(start + 1, end):
            series.columns[j, i] -= rise * ramp_less_step(x, i, start, end, middle)
    return middle


@kernel
def try_ramp(
    series: Series, history: History, first: int, last: int, noise: Disturbance, sums: Floats
) -> int:
    """Explain a change between two sites. Returns the site of a new event, or 0 if there is none.

    A ramp takes the place of the steps there if it fits better, and a single step may move. Where
    there is none yet, the best ramp or step must fit, and fit better than a corner.
    """
    terms, events, n_steps, strength, width = series.terms, history.events, 0, 0.0, 1.0
    for i in range(first + 1, last + 1):
        if events[i] & (KNOWN | GRADUAL | SEASON):
            return 0
        n_steps += signed(events[i] & LEVEL)
        if events[i] & LEVEL and history.strength[i] > strength:
            strength, width = history.strength[i], history.window[i]
    window = _window(series, history, first, last, sums)
    low, high = window.low, window.high
    variance = noise.variance + noise.walk * (series.x[high - 1] - series.x[low]) / 15.0
    unit, most = variance / terms.n_independent, MISFIT * variance * (high - low)
    step, at, corner, present, steps, latest = np.inf, first + 1, np.inf, np.inf, 0.0, low
    for i in range(first + 1, last + 1):
        own = _fit_ramp(window, i - 1, i)
        if not terms.flat:
            own = min(own, _fit_line(window, low, i) + _fit_line(window, i, high) + TURNED * unit)
        step, at = (own, i) if own < step else (step, at)
        if not (terms.flat or n_steps) and i < high - 1:
            corner = min(corner, _fit_ramp(window, i - 1, high - 1))
        if events[i] & LEVEL:
            steps, latest, present = steps + _fit_line(window, latest, i), i, own
    prices = (n_steps - 1) * 2.0 * np.log(len(events)) + n_steps * TURNED * (not terms.flat)
    rival, squares, start, end = step, step, at - 1, at
    if n_steps > 1:
        rival = min(step, steps + _fit_line(window, latest, high) + prices * unit)
    if terms.changes & GRADUAL:
        squares, start, end = _best_ramp(window, first, last)
    unit = max(unit, squares / ((high - low) * terms.n_independent))
    is_ramp = squares + terms.constants.ramp * unit < rival and end - start > 2
    squares, start, end = (squares, start, end) if is_ramp else (step, at - 1, at)
    if n_steps == terms.min_size == 1 and not is_ramp and step < min(present - unit, most):
        for i in range(min(latest, at), max(latest, at)):
            history.skipped[i] = False
        move_event(history, latest, at)
    if not (squares < min(most, corner - TURNED * unit) and (is_ramp or not n_steps)):
        return 0
    for i in range(first + 1, last + 1):
        events[i] = 0
    if is_ramp and squares > variance * (high - low):  # A curved trend is straighter nearby.
        first, last = max(start - 2, first), min(end + 2, last)
        window = _window(series, history, first, last, sums)
        squares, start, end = _best_ramp(window, first, last)
    at = _straighten(series, history, window, start, end)
    events[at], history.strength[at] = LEVEL | GRADUAL * is_ramp, strength
    history.window[at] = width
    history.shocks[at, 0] /= noise.variance
    return at


@inline
def _means(series: Series, history: History, size: int, memory: Memory) -> Series:
    """Of runs of `size` sites."""
    coarse, m = memory.coarse, signed(0)
    for low in range(0, len(series.x) - size + 1, size):
        weight = place = 0.0
        coarse.known[m] = False
        for j in range(series.n):
            coarse.columns[j, m] = 0.0
        for i in range(low, low + size):
            own = _weight(series, history, i)
            weight, place = weight + own, place + own * series.x[i]
            coarse.known[m] |= series.known[i] and m > 0
            for j in range(series.n):
                coarse.columns[j, m] += own * series.columns[j, i]
        if not weight > 0.0:
            continue
        for j in range(series.n):
            coarse.columns[j, m] /= weight
            coarse.scaling.unit[j], coarse.scaling.least[j] = 1.0, np.sqrt(series.noise.floor)
        coarse.sites.x[m] = place / (weight * size)
        coarse.sites.r[m], memory.first[m] = size / weight, low
        m += 1
    return series_of(coarse, m, series.prior[:0], series.terms)


@kernel
def find_ramps(
    series: Series,
    history: History,
    noise: Disturbance,
    penalty: float,
    inflation: float,
    largest: int,
    memory: Memory,
) -> bool:
    """From runs of up to `largest` sites down to single ones. Says whether an event has changed."""
    size, has_changed = signed(1), False
    while RUN * size <= min(largest, len(series.x) // FEWEST_RUNS):
        size *= RUN
    while size:
        found = history
        if size > 1:
            means = _means(series, history, size, memory)
            found = history_of(memory.coarse, len(means.x) * (len(means.x) >= FEWEST_RUNS))
            if len(found.events):
                means = measure_noise(means, memory.coarse.scaling, memory)
                search(means, memory.bank, np.nan, found)
                join_short_levels(means, found)
                price = penalty + series.terms.constants.gradual - 2.0 * np.log(size)
                drop_weak(means, found, price, inflation)
        for k, event in enumerate(found.events):
            if event & (LEVEL | KNOWN) == LEVEL:
                reach = reach_of(found.strength[k], found.window[k]) if size > 1 else 3
                first = max(min(taken_from(found, k - 1, -1) - 1, k - reach), 0)
                last = min(max(taken_from(found, k, 1), k + reach - 2) + 1, len(found.events) - 1)
                if size > 1:
                    first, last = memory.first[first] + size // 2, memory.first[last] + size // 2
                strength, width = found.strength[k], found.window[k] * size
                at = try_ramp(series, history, first, last, noise, memory.sums)
                if at and strength > history.strength[at]:
                    history.strength[at], history.window[at] = strength, width
                has_changed = has_changed or at > 0
        size //= RUN
    return has_changed
