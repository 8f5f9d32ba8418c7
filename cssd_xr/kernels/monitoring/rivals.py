"""Whether a series' pending samples show a step, and where it began.

They are run through the filter under several readings at once, one in each lane. The best step
stays pending while it is cheaper than no step, as in a CUSUM test, and all before it is taken in.
"""

from typing import NamedTuple

from ..compiler.arrays import WIDTH, Floats, Lanes
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import lane_numbers, larger, logarithm, pick, smaller, spread, where
from ..model.filter import (
    COST,
    NOISE_VARIANCE,
    P00,
    P11,
    SKIPS,
    SPREAD,
    SQUARE,
    WIDEST_PRIOR,
    assess,
    decay_over,
    diagonal,
    get,
    intensity_of,
    layout_of,
    leg_to,
    predict,
    put,
    step_to,
    update,
)
from ..model.state import Series, Setting, Terms

NO_STEP, _BEFORE, _NEWEST, FROZEN = 0, 4, 5, 7
"""The lanes. Those from 1 have a step before the first pending site, _BEFORE one before the last
but one, and those from _NEWEST one before the last. FROZEN takes no sample, and so forecasts."""

FAINT, MIDDLING, LARGE = 2.0, 12.0, 50.0
"""The prior variances of a step, in those of the innovation. A large one is at least that."""

SUMS = 1
"""The table's row for each lane's samples since its step: their count, and the sums of their z² and
of their errors, against the forecast."""


class Tuning(NamedTuple):
    """The constants of an alert. benchmarks/monitoring.py shows what they give."""

    offset: float = 4.8  # the price of an alert is below 2 ln(samples / false alarms) by this
    red: float = (
        0.55  # it rises by this share of the noise's correlation, which is never known well
    )
    provisional: float = 1.5  # a pending step is reported if its z² is this many prices
    choice: float = 0.0  # the price of red noise in a history; to miss that costs many false alerts
    turn: float = 8.0  # after a step, the slope may make up for it over so many gaps
    cycle: float = 0.1  # and the cycle gains this share of its variance
    support: float = 8.0  # the samples that a pool's noise level counts as


@inline
def start_of(lane: Lanes, n: int) -> Lanes:
    """The site that the lane's step comes before, of sites 1 to n."""
    return where(lane < _BEFORE, 1.0, where(lane < _NEWEST, max(n - 1.0, 1.0), float(n)))


@inline
def _add_steps(table: Floats, series: Series, i: int, n: int) -> None:
    row, lane = signed(0), lane_numbers()
    due = (
        ((start_of(lane, n) <= i) & (start_of(lane, n) > i - 1))
        & (lane > NO_STEP)
        & (lane < FROZEN)
    )
    is_faint = (lane < 1.5) | ((lane > _BEFORE) & (lane <= _NEWEST))
    usual = where(is_faint, FAINT, where(lane < 2.5, MIDDLING, LARGE))
    size = where(usual < LARGE, usual, larger(get(table, row, SQUARE), LARGE))
    added = smaller(size * get(table, row, SPREAD), 1e3 * WIDEST_PRIOR)
    put(table, row, P00, get(table, row, P00) + where(due, added, 0.0))
    paid = series.y.shape[1] * logarithm(size / usual)
    put(table, row, COST, get(table, row, COST) + where(due, paid, 0.0))


@kernel
def replay(table: Floats, series: Series, terms: Terms, setting: Setting, n: int) -> None:
    """Run row 0 from site 0 to site n."""
    at, row, sums, lane = layout_of(series), signed(0), signed(SUMS), lane_numbers()
    width, red, time, memory, walk = setting
    lanes = Setting(spread(width), spread(red), spread(time), spread(memory), spread(walk))
    put(table, row, COST, spread(0.0))
    for field in range(2 + series.y.shape[1]):
        put(table, sums, field, spread(0.0))
    for i in range(1, n + 1):
        decay = decay_over(step_to(series.x, i), lanes)
        predict(table, row, at, lanes, leg_to(series.x, i, intensity_of(lanes), decay))
        for turn in range(2 if i == 1 or i >= n - 1 else 1):
            if turn:
                _add_steps(table, series, i, n)
            assess(table, row, at, series, terms, i)
        put(table, row, SKIPS, where(lane < FROZEN, get(table, row, SKIPS), 1.0))
        counts = where(start_of(lane, n) <= i, 1.0 - get(table, row, SKIPS), 0.0)
        put(table, sums, signed(0), get(table, sums, signed(0)) + counts)
        square = pick(get(table, row, SQUARE), FROZEN) * series.y.shape[1]
        put(table, sums, signed(1), get(table, sums, signed(1)) + counts * square)
        for j in range(series.y.shape[1]):
            surprise = pick(get(table, row, at.innovation + j), FROZEN)
            put(table, sums, 2 + j, get(table, sums, 2 + j) + counts * surprise)
        update(table, row, at, series.floor, lanes.memory)


@inline
def best_step(table: Floats) -> tuple[int, float]:
    """Its lane and what it saves; or NO_STEP and 0."""
    best, most = signed(NO_STEP), 0.0
    for lane in range(1, FROZEN):
        saving = table[0, WIDTH * COST + NO_STEP] - table[0, WIDTH * COST + lane]
        if saving > most and table[SUMS, lane] > 0.0:
            best, most = signed(lane), saving
    return best, most


@inline
def change_in(table: Floats, lane: int, j: int) -> float:
    """By how much the samples since the lane's step have missed the forecast, on average."""
    return table[SUMS, WIDTH * (2 + j) + lane] / table[SUMS, lane]


@inline
def loosen(table: Floats, series: Series, lane: int, tuning: Tuning, flat: bool) -> None:
    """What follows a step may recover, or have another cycle. That is no new alert."""
    at, row, square = layout_of(series), signed(0), 0.0
    for j in range(series.y.shape[1]):
        square += change_in(table, lane, j) ** 2 / series.y.shape[1]
    size = smaller(square / get(table, row, NOISE_VARIANCE), WIDEST_PRIOR)
    put(table, row, P11, get(table, row, P11) + size * ((not flat) / tuning.turn**2))
    for a in range(at.k):
        added = size * (tuning.cycle * series.prior[a])
        put(table, row, diagonal(at, a), get(table, row, diagonal(at, a)) + added)
