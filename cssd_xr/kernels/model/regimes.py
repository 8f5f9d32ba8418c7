"""Changes of the cycle. Each gives the sites before it a set of waves of their own."""

from ..compiler.arrays import SINGLES, Floats
from ..compiler.jit import inline, kernel, signed
from ..inference.jumps import LEVEL
from ..inference.pvalues import as_one_dof, score_of
from .constants import SHORTEST_CYCLE
from .state import HARMONICS, Bank, History, Memory, Series
from .tables import SQUARES, WEIGHT

SITE, STRENGTH, WINDOW, WAS_KNOWN = range(4)
"""Of `Memory.regimes`: the site after a change, its z² and window, and if it is at a known jump."""


@inline
def _explained(a: Floats, b: Floats) -> float:
    """The squares that a cosine and a sine explain between two rows of the sums."""
    cc, cs, ss, total = b[0] - a[0], b[1] - a[1], b[2] - a[2], 0.0
    cc, ss = cc + 1e-3 * (cc + ss), ss + 1e-3 * (cc + ss)
    for at in range(3, len(a), 3):
        c, s = b[at] - a[at], b[at + 1] - a[at + 1]
        total += ss * c * c - 2.0 * cs * c * s + cc * s * s
    return total / (cc * ss - cs * cs) if cc * ss > 0.0 else 0.0


@inline
def _accumulate(series: Series, bank: Bank, lane: int, cycle: int, sums: Floats) -> None:
    """The normal equations of a cycle's first harmonic in a lane's innovations, up to each site."""
    wave = series.n + 2 * HARMONICS * cycle
    for column in range(sums.shape[1]):
        sums[0, column] = 0.0
    for i in range(len(series.x)):
        values, old, new = bank.innovations[i, lane::SINGLES], sums[i], sums[i + 1]
        weight = bank.gains[i, SINGLES * WEIGHT + lane]
        cos, sin = float(weight * values[wave]), float(weight * values[wave + 1])
        new[0], new[1] = old[0] + cos * values[wave], old[1] + cos * values[wave + 1]
        new[2] = old[2] + sin * values[wave + 1]
        for j in range(series.n):
            new[3 * j + 3] = old[3 * j + 3] + cos * values[j]
            new[3 * j + 4] = old[3 * j + 4] + sin * values[j]


@inline
def _is_clear(history: History, i: int, penalty: float) -> bool:
    return history.events[i] & LEVEL > 0 and history.strength[i] > 0.8 * penalty


@inline
def _scan(
    series: Series,
    history: History,
    sums: Floats,
    low: int,
    high: int,
    period: float,
    factor: float,
) -> tuple[float, int]:
    """The z² and the site of the best change between two sites, with that of any step there.

    Real cycles vary, so a change is measured against the scatter from one turn to the next.
    """
    x, whole, start, scatter, dof = series.x, _explained(sums[low], sums[high]), low, 0.0, 0.0
    for i in range(low + 1, high + 1):
        if i == high or x[i] - x[start] >= period:
            scatter, start, dof = scatter + _explained(sums[start], sums[i]), i, dof + 2.0
    c, weight = series.terms.constants, series.terms.n_independent
    prior, at, most = 4.0 * c.doubt * factor * series.n, signed(0), 0.0
    for i in range(low + 1, high):
        if min(x[i] - x[low], x[high - 1] - x[i]) > SHORTEST_CYCLE * period:
            saving = _explained(sums[low], sums[i]) + _explained(sums[i], sums[high]) - whole
            variance = max((max(scatter - whole - saving, 0.0) + prior) / dof, factor * series.n)
            square = as_one_dof(saving * weight / variance, 2.0 * weight)
            if history.events[i] & LEVEL and square > c.cycle:
                square += max(history.strength[i], 0.0)
            at, most = (i, square) if square > most else (at, most)
    return most, at


@inline
def _suspect_jump(x: Floats, history: History, period: float, penalty: float) -> int:
    """The strongest jump, if another lies within a period of it, as a changed cycle would cause."""
    best, has_neighbour = signed(0), False
    for i in range(len(x)):
        is_stronger = _is_clear(history, i, penalty) and not (
            best and history.strength[i] < history.strength[best]
        )
        best = i if is_stronger else best
    for i in range(len(x)):
        has_neighbour |= (
            _is_clear(history, i, penalty) and 0.25 < abs(x[i] - x[best]) / period < 1.0
        )
    return best * (has_neighbour and min(x[best], x[-1] - x[best]) > SHORTEST_CYCLE * period)


@kernel
def find_regime(
    series: Series, history: History, lane: int, count: int, penalty: float, memory: Memory
) -> bool:
    """After a search with `count` changes of the cycle, list a further one if there is any."""
    m, factor = len(series.x), memory.bank.settings[SQUARES, lane] / series.noise.dof
    square, site, window = 0.0, signed(0), memory.periods[0]
    for cycle, period in enumerate(memory.periods):
        _accumulate(series, memory.bank, lane, cycle, memory.sums)
        low = signed(0)
        while low < m:
            high = m
            for regime in memory.regimes[:count]:
                high = min(high, int(regime[SITE])) if regime[SITE] > low else high
            own, at = _scan(series, history, memory.sums, low, high, period, factor)
            square, site, window = (own, at, period) if own > square else (square, site, window)
            low = high
    if not score_of(square, window, m) >= penalty:
        site = signed(0) if count else _suspect_jump(series.x, history, window, penalty)
        square = 0.0
    if history.events[site] & LEVEL and history.strength[site] > square:
        square, window = history.strength[site], history.window[site]
    new = memory.regimes[count]
    new[SITE], new[STRENGTH], new[WINDOW], new[WAS_KNOWN] = site, square, window, series.known[site]
    return site > 0
