"""The shocks that the lanes start with, since single ones among many might not pay."""

import numpy as np

from ..compiler.arrays import SINGLES
from ..compiler.jit import inline, kernel
from ..inference.jumps import LEVEL
from .constants import BURST_SHARE, LONGEST_BURST, WILD
from .state import Bank, Series, Terms
from .tables import ERROR, KIND, PAID, SHOCK_FIELDS, STEP, put


@inline
def longest_burst(m: int, terms: Terms) -> int:
    longest = min(max(int(m * BURST_SHARE), 1), LONGEST_BURST)
    return longest if terms.min_size == 1 else terms.min_size - 1


@kernel
def open_shocks(bank: Bank, i: int) -> None:
    """Take the row of site i into use."""
    for field in range(0 if bank.has_shock[i] else SHOCK_FIELDS):
        put(bank.shocks, i, field, 0.0)
    bank.has_shock[i] = True


@kernel
def product(series: Series, a: int, b: int, c: int, d: int) -> float:
    """Of the change from site a to b, and that from c to d; a mean over the components.

    Each is taken less a slope that the series has on both sides, a site further out.
    """
    x, total, left, right = series.x, 0.0, min(a, c) - 1, max(b, d) + 2
    first, last = max(left, 1), min(right, len(x) - 1)
    left, right = first if left > 0 else last, last if right < len(x) else first
    for y in series.columns[: series.n]:
        ours = (y[left] - y[left - 1]) / (x[left] - x[left - 1])
        theirs = (y[right] - y[right - 1]) / (x[right] - x[right - 1])
        shared = max(min(ours, theirs), 0.0) + min(max(ours, theirs), 0.0)
        is_curve = abs(shared) > max(2.0 * abs(ours - theirs), series.terms.constants.spike)
        slope = (0.5 * (ours + theirs) if is_curve else shared) * (not series.terms.flat)
        total += (y[b] - y[a] - slope * (x[b] - x[a])) * (y[d] - y[c] - slope * (x[d] - x[c]))
    return total / series.n


@kernel
def start_at_edges(series: Series, bank: Bank) -> None:
    """Every lane gets the known jumps, and the steps and bursts that neighbours show plainly."""
    m, c, level, i = len(series.x), series.terms.constants, series.noise.level, 1
    longest = longest_burst(m, series.terms) * series.terms.robust
    for k in range(m):
        bank.has_shock[k] = False
    while i < m:
        square, back = 0.0, i + 1
        for y in series.columns[: series.n]:
            square += (y[i] - y[i - 1]) ** 2 / series.n
        clear = c.spike**2 * (level[i - 1] * series.r[i - 1] + level[i] * series.r[i])
        square = product(series, i - 1, i, i - 1, i) if square > clear else 0.0
        if series.known[i] or square > clear:
            while (
                back < min(i + longest + 1, m)
                and product(series, i - 1, back, i - 1, back) > 0.1 * square
            ):
                back += 1
            is_burst = back < min(i + longest + 1, m)
            for k in range(i, back + 1 if is_burst else i):
                is_burst = is_burst and not series.known[k]
            for k in range(i, back if is_burst else i + 1):
                open_shocks(bank, k)
                size = product(series, i - 1, k, i - 1, k) + c.usual * level[k] * (not is_burst)
                put(bank.shocks, k, ERROR if is_burst else STEP, size)
                put(bank.shocks, k, KIND, 0.0 if is_burst else LEVEL)
                put(bank.shocks, k, PAID, 0.0 if is_burst else np.log(size / (c.usual * level[k])))
            i = back if is_burst else i
        i += 1


@kernel
def start_at_levels(series: Series, bank: Bank) -> None:
    """Lane 0, of levels in white noise, starts with a step at every edge.

    Its only outliers are those that lie far beyond all other values.
    """
    c, level, was_wild = series.terms.constants, series.noise.level, False
    for i in range(1, len(series.x)):
        own, square = bank.shocks[i, ::SINGLES], product(series, i - 1, i, i - 1, i)
        is_wild = bank.has_shock[i] and own[ERROR] > WILD * series.noise.variance
        clear = c.faint**2 * (level[i - 1] * series.r[i - 1] + level[i] * series.r[i])
        if square > clear and not (is_wild or was_wild):
            open_shocks(bank, i)
            own[STEP], own[KIND] = square + c.usual * level[i], LEVEL
        if bank.has_shock[i] and not is_wild:
            own[ERROR] = 0.0
        was_wild = is_wild
