"""The level of the noise along a series, from each site's distance to its neighbours' line."""

import numpy as np

from ..compiler.arrays import SINGLES, Floats
from ..compiler.jit import inline, kernel
from ..compiler.lanes import (
    as_bits,
    larger,
    least,
    lowest_bit,
    pick,
    rough_logarithm,
    smaller,
    spread_singles,
    where,
)
from ..exact.numerics import CLIP, CLIPPED_VARIANCE, clipped_scale, quantile
from ..inference.jumps import NOISE
from .constants import LONGEST_BURST, LOUDEST, QUIETEST
from .floor import bulk_of
from .spacing import settled
from .state import Bank, Memory, NoiseLevel, Scaling, Series, Terms
from .tables import get

LOW_SHARE, LOW_OF_NORMAL = 0.35, 0.4538
"""The first guess of the noise comes from this quantile of |z|, which most jumps leave alone."""

LESSER_SQUARE = 1.0 - 2.0 / np.pi
"""The mean of the lesser of two squared standard normals."""

GRID = tuple(2.0 ** (k + k**3 / 45) for k in range(-6, SINGLES - 6))
"""The variances that the noise of a segment is tried at."""

RANGE = 1e5
"""In noise levels: the spread of values that single precision can follow."""


@inline
def _off_line(series: Series, j: int, out: Floats) -> None:
    """As `scales.off_line`, squared. The ends take the values of their neighbours."""
    x, r, y, m = series.x, series.r, series.columns[j], len(series.x)
    for i in range(1, m - 1):
        after = (x[i] - x[i - 1]) / (x[i + 1] - x[i - 1])
        before = 1.0 - after
        miss = before * (y[i - 1] - y[i]) + after * (y[i + 1] - y[i])
        out[i] = miss * miss / (r[i] + before * before * r[i - 1] + after * after * r[i + 1])
    out[0], out[m - 1] = (out[1], out[m - 2]) if m > 2 else (0.0, 0.0)


@inline
def _standardise(series: Series, scaling: Scaling, sizes: Floats) -> tuple[float, float]:
    """Bring the components to a noise of 1. Returns their variance and the least noise variance.

    The first row of `sizes` receives their mean squared distance from the line.
    """
    m, share, variance, floor = len(series.x), 1.0 / series.n, 1.0, 0.0
    squares, own, scratch = sizes[0, :m], sizes[1, :m], sizes[2, :m]
    for j in range(series.n):
        y, n = series.columns[j, :m], settled(m)
        middle, span = bulk_of(y[:n], scratch)
        _off_line(series, j, own)
        for i in range(n):
            scratch[i] = np.sqrt(own[i])
        unit = quantile(scratch[:n], LOW_SHARE) / LOW_OF_NORMAL
        unit = clipped_scale(scratch[:n], unit) if unit > 0.0 else 0.0
        lowest = max(scaling.least[j] / scaling.unit[j], span / RANGE)
        shrink = 1.0 / (unit if unit > lowest else lowest)
        for i in range(m):
            y[i] = min(max((y[i] - middle) * shrink, -3.0 * RANGE), 3.0 * RANGE)
            square = min(own[i] * shrink * shrink, RANGE**2)
            squares[i] = (squares[i] if j else 0.0) + share * square
        scaling.centre[j] += middle * scaling.unit[j]
        scaling.unit[j] /= shrink
        variance += share * (span * shrink / 3.3) ** 2
        floor = max(floor, (lowest * shrink) ** 2)
    return variance, floor


@inline
def _segment(squares: Floats, terms: Terms, bank: Bank, starts: Floats, levels: Floats) -> None:
    """For each site, the start and the level of the last segment in the best reading up to there.

    This is Viterbi's algorithm, with a level of the noise in each lane. It takes the lesser square
    on the two sides of a site, which a step does not raise, unless changes of the noise are to be
    dated. No site counts for much, so the few that make up a huge change are not read as noise.
    """
    m, price = len(squares), terms.constants.noise_change
    for lane in range(SINGLES):
        bank.states[0, lane] = GRID[lane]
    grid, start = get(bank.states, 0, 0), spread_singles(0.0)
    is_asked, cost, lowest = terms.changes & NOISE > 0, start, 0.0
    even = 0.0 if is_asked else terms.constants.even
    scale = rough_logarithm(grid) - where(grid == 1.0, even, 0.0)
    precision = (1.0 / LESSER_SQUARE) / grid
    for i in range(m):
        square = min(squares[abs(i - 1)], squares[m - 1 - abs(m - 2 - i)])
        is_new = cost > price + lowest
        square = min(LESSER_SQUARE * squares[i] if is_asked else square, GRID[-1])
        start, cost = where(is_new, i, start), where(is_new, price, cost - lowest)
        most = rough_logarithm(larger(grid, square)) + LOUDEST
        cost = cost + smaller(scale + square * precision, most)
        lowest = float(least(cost))
        best = lowest_bit(as_bits(cost <= lowest) | 1 << SINGLES - 1)
        starts[i], levels[i] = pick(start, best), bank.states[0, best]


@inline
def _mean_square(squares: Floats, rough: float) -> float:
    total = count = 0.0
    for square in squares:
        is_usual = square < CLIP * CLIP * rough
        total, count = total + (square if is_usual else 0.0), count + is_usual
    return total / (count * CLIPPED_VARIANCE) if count else rough


@inline
def _smooth(
    squares: Floats, usual: float, memory: float, level: Floats, totals: Floats, weights: Floats
) -> None:
    """Average the squares of a segment from both sides, with weights that fade over `memory` sites.

    Each is clipped by the level of the turn before, and the first by the `usual` one. What
    varies no more than by chance is shrunk to the mean (James and Stein).
    """
    fade, m = 1.0 - 1.0 / memory, len(squares)
    for i in range(m):
        level[i] = usual
    for _ in range(3):
        total = weight = 0.0
        for i in range(m):
            level[i] = min(squares[i], CLIP * CLIP * level[i])
            total, weight = fade * total + level[i], fade * weight + 1.0
            totals[i], weights[i] = total, weight
        total = later = 0.0
        for i in range(m - 1, -1, -1):
            own = level[i]
            level[i] = (totals[i] + total + 2.0 * usual) / (weights[i] + later + 2.0)
            total, later = fade * (total + own), fade * (later + 1.0)
    mean = scatter = 0.0
    for own in level:
        mean, scatter = mean + own, scatter + own * own
    mean, scatter = mean / m, scatter / m - (mean / m) ** 2
    share = max(1.0 - 2.0 * mean * mean / (memory * scatter), 0.0) if scatter > 0.0 else 0.0
    for i in range(m):
        level[i] = mean + share * (level[i] - mean)


@inline
def _widen(level: Floats, at: int) -> None:
    """Loud noise may look calm for a few sites, so the louder side of a change takes in some."""
    loud = max(level[at - 1], level[at])
    for i in range(max(at - LONGEST_BURST + 1, 0), min(at + LONGEST_BURST - 1, len(level))):
        level[i] = max(level[i], loud)


@kernel
def measure_noise(series: Series, scaling: Scaling, memory: Memory) -> Series:
    """Standardise the components, and fill in their noise."""
    m, terms, level, changes = len(series.x), series.terms, series.noise.level, series.noise.changes
    variance, floor = _standardise(series, scaling, memory.sizes)
    squares, starts, grid = memory.sizes[0, :m], memory.sizes[1, :m], memory.sizes[2, :m]
    for i in range(m):
        level[i], changes[i] = 1.0, 0.0
    high, later, n_later = m * terms.local_noise, 1.0, 0
    quietest = max(floor, QUIETEST)
    _segment(squares[:high], terms, memory.bank, starts, grid)
    while high:
        low = int(starts[high - 1])
        part, n, fading = squares[low:high], high - low, terms.constants.memory
        own = _mean_square(part, _mean_square(part, grid[high - 1]))
        own = max(own, quietest)
        _smooth(part, own, fading, level[low:high], starts[low:high], grid[low:high])
        for i in range(low, high):
            level[i] = max(level[i], quietest)
        if high < m:  # Bartlett's statistic. Neighbouring distances share samples, and count half.
            both = (n * own + n_later * later) / (n + n_later)
            statistic = n * np.log(both / own) + n_later * np.log(both / later)
            changes[high] = 0.5 * terms.n_independent * statistic
        high, later, n_later = low, own, n
    for i in range(1, m):
        if changes[i]:
            _widen(level, i)
    noise = NoiseLevel(level, changes, floor, m - 1.0, variance)
    return Series(
        series.x, series.r, series.known, series.columns, series.prior, series.n, noise, terms
    )
