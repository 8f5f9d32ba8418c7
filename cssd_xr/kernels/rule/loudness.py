"""The level of the noise along a series: itself a series with jumps.

A ladder of variances fills the lanes, and the cheapest way through them cuts the series into
pieces. Each piece then gets its own robust variance. An even series stays in one piece.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Integers
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import as_bits, least, load, lowest_bit, smaller, spread, store, where
from .prices import SHORT

RUNGS = 4 * WIDTH
"""Each rung doubles the variance, and the middle one is 1."""

SWITCH_PRICE = 4.0
"""Of a change of level, per ln N."""

STRAY = 7.0
"""The most that one deviation costs, however large or small. A lone outlier is no loud piece."""

WINSOR = 14.0
"""A squared deviation counts up to this many variances. Heavy tails should raise the level."""

SPILL = 3
"""The border of two pieces is known only to a few sites, so the louder spills over."""

STEEPEST = 1.5
"""The most that the logarithm of the variance may rise from one half of a piece to the other."""

# Rows of `Loudness.rungs`: the inverse and the logarithm of each variance, and the cost and the
# first site of the last piece of the cheapest way that ends on it.
INVERSE, LOGARITHM, TOTAL, SINCE = range(4)


class Loudness(NamedTuple):
    """Memory for `follow_noise`."""

    rungs: Floats  # (4, RUNGS)
    since: Integers  # (N,): the first site of the last piece of each prefix
    rung: Integers  # (N,): and its rung


@inline
def _cut(squares: Floats, loudness: Loudness) -> None:
    """A square u times the variance costs u - ln u. That is `STRAY` on all rungs for 0 and NaN."""
    rungs, since, rung = loudness
    for k in range(RUNGS):
        rungs[LOGARITHM, k] = (k - RUNGS // 2) * np.log(2.0)
        rungs[INVERSE, k] = rungs[INVERSE, k - 1] / 2.0 if k else 2.0 ** (RUNGS // 2)
        rungs[TOTAL, k] = rungs[SINCE, k] = 0.0
    price, lowest = SWITCH_PRICE * np.log(max(len(squares), SHORT)), 0.0
    for i, given in enumerate(squares):
        square = given if 1e-30 < given < 1e30 else 1e30
        logarithm, entry, totals = np.log(square), lowest + price, spread(np.inf)
        for k in range(0, RUNGS, WIDTH):
            cost = square * load(rungs, INVERSE, k) + load(rungs, LOGARITHM, k) - logarithm
            before = load(rungs, TOTAL, k)
            store(rungs, SINCE, k, where(before > entry, i, load(rungs, SINCE, k)))
            after = smaller(before, entry) + smaller(cost, STRAY)
            store(rungs, TOTAL, k, after)
            totals = smaller(after, totals)
        lowest, bits = least(totals), 0
        for k in range(0, RUNGS, WIDTH):
            bits |= as_bits(load(rungs, TOTAL, k) <= lowest + 1e-6) << k
        rung[i] = best = lowest_bit(bits)
        since[i] = rungs[SINCE, best]


@kernel
def winsorised(squares: Floats, rough: float) -> float:
    """The mean of the squares, each limited by a guess of it that is refined. NaN is left out."""
    for _ in range(2):
        total = count = 0.0
        for square in squares:
            total += min(WINSOR * rough, square) if square >= 0.0 else 0.0
            count += square >= 0.0
        rough = total / count if count else rough
    return rough


@inline
def _growth(squares: Floats, variance: float) -> float:
    """Relative rise of the variance per site within a piece, shrunk by its standard error."""
    n = len(squares)
    rise = np.log(winsorised(squares[n // 2 :], variance) / winsorised(squares[: n // 2], variance))
    rise *= rise * rise / (rise * rise + 8.0 / n)
    return 2.5 * min(max(rise, -STEEPEST), STEEPEST) / n if abs(rise) < np.inf else 0.0


@kernel
def follow_noise(squares: Floats, loudness: Loudness, out: Floats) -> bool:
    """From squared deviations of usual mean 1, the variance at each site, if that is not even."""
    m = end = len(squares)
    _cut(squares, loudness)
    if loudness.since[m - 1] == 0:
        return False
    for i in range(m):
        out[i] = 0.0
    while end > 0:
        start = signed(loudness.since[end - 1])
        guess = 1.0 / loudness.rungs[INVERSE, loudness.rung[end - 1]]
        variance = max(winsorised(squares[start:end], guess), guess / 4.0)
        growth = _growth(squares[start:end], variance)
        for i in range(max(start - SPILL, 0), min(end + SPILL, m)):
            own = variance * max(1.0 + growth * (i - 0.5 * (start + end)), 1.0)
            out[i] = max(out[i], own)
        end = start
    return True
