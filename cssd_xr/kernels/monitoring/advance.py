"""Taking new samples into the states of a block of series, and testing them for a step."""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH as LANES
from ..compiler.arrays import Floats, Integers, Lanes
from ..compiler.jit import entry, inline, kernel, signed
from ..compiler.lanes import lane_numbers, larger, logarithm, pick, smaller, spread, where
from ..model.design import fill_cycles
from ..model.kalman import decay_over
from ..model.spacing import TWIN, step_to
from ..model.state import HARMONICS, Setting
from . import state
from .filter import (
    COST,
    NOISE_VARIANCE,
    OUTLIER,
    P00,
    P11,
    SKIPS,
    SPREAD,
    SQUARE,
    WIDEST_PRIOR,
    Pending,
    assess,
    begin,
    diagonal,
    get,
    intensity_of,
    layout_of,
    leg_to,
    predict,
    put,
    update,
)
from .state import Parts, load_filter, save_filter

# Whether a series' pending samples show a step, and where it began.
#
# They are run through the filter under several readings at once, one in each lane. The best step
# stays pending while it is cheaper than no step, as in a CUSUM test, and all before it is taken in.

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
    memory: float = 120.0  # the samples that the noise level rests on, at most
    choice: float = 0.0  # the price of red noise in a history; to miss that costs many false alerts
    turn: float = 8.0  # after a step, the slope may make up for it over so many gaps
    cycle: float = 0.1  # and the cycle gains this share of its variance
    support: float = 8.0  # the samples that a pool's noise level counts as


@inline
def start_of(lane: Lanes, n: int) -> Lanes:
    """The site that the lane's step comes before, of sites 1 to n."""
    return where(lane < _BEFORE, 1.0, where(lane < _NEWEST, max(n - 1.0, 1.0), float(n)))


@inline
def _add_steps(table: Floats, series: Pending, i: int, n: int) -> None:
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
def replay(table: Floats, series: Pending, setting: Setting, n: int) -> None:
    """Run row 0 from site 0 to site n."""
    at, row, sums, lane = layout_of(series), signed(0), signed(SUMS), lane_numbers()
    put(table, row, COST, spread(0.0))
    for field in range(2 + series.y.shape[1]):
        put(table, sums, field, spread(0.0))
    for i in range(1, n + 1):
        decay = spread(decay_over(step_to(series.x, i), 1.0 / setting.time))
        predict(table, row, at, setting, leg_to(series.x, i, intensity_of(setting), decay))
        for turn in range(2 if i == 1 or i >= n - 1 else 1):
            if turn:
                _add_steps(table, series, i, n)
            assess(table, row, at, series, i)
        put(table, row, SKIPS, where(lane < FROZEN, get(table, row, SKIPS), 1.0))
        counts = where(start_of(lane, n) <= i, 1.0 - get(table, row, SKIPS), 0.0)
        put(table, sums, signed(0), get(table, sums, signed(0)) + counts)
        square = pick(get(table, row, SQUARE), FROZEN) * series.y.shape[1]
        put(table, sums, signed(1), get(table, sums, signed(1)) + counts * square)
        for j in range(series.y.shape[1]):
            surprise = pick(get(table, row, at.innovation + j), FROZEN)
            put(table, sums, 2 + j, get(table, sums, 2 + j) + counts * surprise)
        update(table, row, at, series.floor, series.memory)


@inline
def best_step(table: Floats) -> tuple[int, float]:
    """Its lane and what it saves; or NO_STEP and 0."""
    best, most = signed(NO_STEP), 0.0
    for lane in range(1, FROZEN):
        saving = table[0, LANES * COST + NO_STEP] - table[0, LANES * COST + lane]
        if saving > most and table[SUMS, lane] > 0.0:
            best, most = signed(lane), saving
    return best, most


@inline
def change_in(table: Floats, lane: int, j: int) -> float:
    """By how much the samples since the lane's step have missed the forecast, on average."""
    return table[SUMS, LANES * (2 + j) + lane] / table[SUMS, lane]


@inline
def loosen(table: Floats, series: Pending, lane: int, tuning: Tuning, flat: bool) -> None:
    """What follows a step may recover, or have another cycle. That is no new alert."""
    at, row, square = layout_of(series), signed(0), 0.0
    for j in range(series.y.shape[1]):
        square += change_in(table, lane, j) ** 2 / series.y.shape[1]
    size = smaller(square / get(table, row, NOISE_VARIANCE), WIDEST_PRIOR)
    put(table, row, P11, get(table, row, P11) + size * ((not flat) / tuning.turn**2))
    for a in range(at.k):
        added = size * (tuning.cycle * series.prior[a])
        put(table, row, diagonal(at, a), get(table, row, diagonal(at, a)) + added)


# Taking new samples into the states of a block of series.

ALERT, N_ALERTS, LOCATION, CONFIRMED_AT, CHANGE = range(5)
"""Of a series' latest alert. There is a change for each component."""
QUIET, PROVISIONAL, CONFIRMED = range(3)

SETTLED = 5
"""A series on its pool's parameters raises no alert with fewer samples."""

_LARGEST = 1e30


class Scenes(NamedTuple):
    """New samples, in order. A site is NaN where a series has none, or has had it."""

    x: Floats  # (1 or S, T)
    r: Floats  # (1 or S, T): factors on the variance
    y: Floats  # (S, T, D)


class Rule(NamedTuple):
    """What makes an alert."""

    periods: Floats  # (P,), in the units of the sites
    span: float  # of a year in those units, or 0 for a hundred samples
    false_alarms: float  # within that span, either way
    sign: float  # of the change, or 0 for any
    min_change: float
    is_relative: bool  # that is a share of the forecast
    parts: Parts
    flat: bool
    tuning: Tuning


class FilterWorkspace(NamedTuple):
    """Memory for the filter. Site 0 is where it stands, and the pending ones follow."""

    table: Floats
    x: Floats  # (1 + MOST_PENDING,)
    r: Floats
    y: Floats
    design: Floats
    prior: Floats
    periods: Floats


@kernel
def _pending_series(row: Floats, rule: Rule, work: FilterWorkspace) -> Pending:
    n_components, n_waves = work.y.shape[1], len(work.prior)
    for p, period in enumerate(rule.periods):
        work.periods[p] = period / row[state.GAP]
    work.x[0] = row[state.LAST]
    for i in range(1, int(row[state.N_PENDING]) + 1):
        sample = row[rule.parts.pending + (i - 1) * (2 + n_components) :]
        work.x[i], work.r[i] = sample[0], sample[1]
        for j in range(n_components):
            work.y[i, j] = sample[2 + j]
        fill_cycles(work.design[i], sample[0], work.periods, signed(HARMONICS))
        for a in range(n_waves):
            work.design[i, a] -= row[rule.parts.means + a]
    head = row[state.VARIANCE], row[state.FLOOR], row[state.SHARED], row[state.MEMORY]
    return Pending(work.x, work.r, work.y, work.design, work.prior, *head)


@kernel
def _run(row: Floats, series: Pending, rule: Rule, work: FilterWorkspace, n: int) -> None:
    load_filter(row[rule.parts.filter : rule.parts.pending], layout_of(series), work.table)
    setting = Setting(row[state.WIDTH], row[state.RED], row[state.TIME], row[state.WALK])
    replay(work.table, series, setting, n)


@kernel
def _take_in(
    row: Floats, series: Pending, rule: Rule, work: FilterWorkspace, n: int, lane: int
) -> None:
    """The lane has just run through n pending samples, and becomes the filter."""
    save_filter(work.table, layout_of(series), lane, row[rule.parts.filter : rule.parts.pending])
    pending, size = row[rule.parts.pending :], 2 + series.y.shape[1]
    row[state.LAST], row[state.N_PENDING] = series.x[n], row[state.N_PENDING] - n
    for k in range(size * (int(row[state.N_PENDING]) + n)):
        pending[k] = pending[k + size * n] if k < size * row[state.N_PENDING] else 0.0


@inline
def _append(row: Floats, rule: Rule, x: float, r: float, y: Floats) -> bool:
    """Make a sample pending, unless it is the twin of the one before."""
    size, n, site = 2 + len(y), int(row[state.N_PENDING]), (x - row[state.ORIGIN]) / row[state.GAP]
    sample = row[rule.parts.pending + size * n :]
    if not site > TWIN + (row[rule.parts.pending + size * (n - 1)] if n else row[state.LAST]):
        return False
    sample[0], sample[1], row[state.N_PENDING] = site, r, n + 1
    for j, value in enumerate(y):
        value = (value - row[state.HEAD + 3 * j + state.CENTRE]) / row[
            state.HEAD + 3 * j + state.UNIT
        ]
        sample[2 + j] = min(max(value, -_LARGEST), _LARGEST)
    return True


@inline
def _begin_pooled(row: Floats, rule: Rule, work: FilterWorkspace, x: float, y: Floats) -> None:
    """Nothing is known of its level, which is counted from its first values."""
    row[state.STAGE], row[state.ORIGIN], row[state.LAST], first = state.WATCHED, x, -1.0, signed(0)
    for j, value in enumerate(y):
        row[state.HEAD + 3 * j + state.CENTRE] = value
        for i in range(len(work.x)):
            work.y[i, j] = 0.0
    series = _pending_series(row, rule, work)
    begin(work.table, series, 1e3, rule.tuning.support)
    save_filter(work.table, layout_of(series), first, row[rule.parts.filter : rule.parts.pending])


@inline
def _price(row: Floats, rule: Rule) -> float:
    """What a step must save to be confirmed."""
    chances = rule.span / row[state.GAP] if rule.span else 100.0
    price = 2.0 * np.log(chances / rule.false_alarms) - rule.tuning.offset
    correlation = row[state.RED] / (1.0 + row[state.RED]) * np.exp(-1.0 / row[state.TIME])
    return row[state.SHARED] * max(price, 2.0) * (1.0 + rule.tuning.red * correlation)


@kernel
def _judge(row: Floats, alert: Floats, rule: Rule, work: FilterWorkspace) -> bool:
    """Settle what can be settled of the pending samples. Says whether an alert was confirmed."""
    series, n, table = _pending_series(row, rule, work), int(row[state.N_PENDING]), work.table
    _run(row, series, rule, work, n)
    lane, saving = best_step(table)
    start = int(pick(start_of(spread(lane), n), 0))
    change = row[state.HEAD + state.UNIT] * change_in(table, lane, signed(0))
    forecast = series.y[n, 0] - table[0, LANES * layout_of(series).innovation + FROZEN]
    forecast = row[state.HEAD + state.UNIT] * forecast + row[state.HEAD + state.CENTRE]
    level = abs(forecast + row[state.HEAD + state.COMMON]) if rule.is_relative else 1.0
    matters = change * rule.sign >= 0.0 and abs(change) >= rule.min_change * level
    matters = matters and row[state.N_SAMPLES] >= SETTLED
    price = _price(row, rule) if lane != NO_STEP else np.inf
    is_sure = saving >= price and table[SUMS, lane] >= 2.0
    if alert[ALERT] == PROVISIONAL:
        alert[ALERT] = QUIET
        for field in range(LOCATION, len(alert)):
            alert[field] = np.nan
    is_likely = table[SUMS, LANES + lane] > rule.tuning.provisional * price
    is_likely = is_likely and saving > 0.25 * OUTLIER and alert[ALERT] == QUIET
    if matters and (is_sure or is_likely):
        alert[ALERT], alert[N_ALERTS] = (
            CONFIRMED if is_sure else PROVISIONAL,
            alert[N_ALERTS] + is_sure,
        )
        alert[LOCATION] = row[state.ORIGIN] + row[state.GAP] * 0.5 * (
            series.x[start - 1] + series.x[start]
        )
        for j in range(series.y.shape[1]):
            alert[CHANGE + j] = row[state.HEAD + 3 * j + state.UNIT] * change_in(
                table, lane, signed(j)
            )

    if is_sure:
        loosen(table, series, lane, rule.tuning, rule.flat)
    elif lane != NO_STEP:
        n, lane = max(start - 1, signed(n == state.MOST_PENDING)), signed(NO_STEP)
        if n:
            _run(row, series, rule, work, n)
    if n:
        _take_in(row, series, rule, work, n, lane)
    return matters and is_sure


@inline
def _is_valid(x: float, y: Floats) -> bool:
    valid = abs(x) < np.inf
    for value in y:
        valid = valid and abs(value) < 1e150
    return valid


@inline
def _forecast(
    row: Floats, rule: Rule, work: FilterWorkspace, x: float, y: Floats, out: Floats
) -> None:
    """The values less their forecast (2, D), and its standard deviation where that is known."""
    n, size = int(row[state.N_PENDING]), 2 + len(y)
    if row[state.STAGE] == state.WAITING and n:
        for j in range(len(y)):
            total = 0.0
            for i in range(n):
                total += row[rule.parts.means + i * (1 + len(y)) + 1 + j]
            out[0, j] = y[j] - total / n
    elif row[state.STAGE] == state.WATCHED and _append(row, rule, x, 1.0, y):
        series = _pending_series(row, rule, work)
        _run(row, series, rule, work, n + 1)
        table, at, first = work.table, layout_of(series), signed(0)
        variance = get(table, first, SPREAD) * get(table, first, NOISE_VARIANCE)
        for j in range(len(y)):
            unit = row[state.HEAD + 3 * j + state.UNIT]
            out[0, j] = unit * table[0, LANES * (at.innovation + j) + FROZEN]
            out[1, j] = unit * np.sqrt(pick(variance, FROZEN))
        row[state.N_PENDING] = n
        for k in range(size):
            row[rule.parts.pending + size * n + k] = 0.0


@entry
def advance_block(
    states: Floats,
    alerts: Floats,
    scenes: Scenes,
    rule: Rule,
    work: FilterWorkspace,
    cursors: Integers,
    surprises: Floats,
) -> None:
    """Take in each series' samples from its cursor on, and move that.

    A series stops after a sample that confirms an alert or completes its history. Its cursor is
    beyond the samples if it did not. Given `surprises` (S, 2, D), it only forecasts one sample.
    """
    for s, row in enumerate(states):
        x, r = scenes.x[s * (len(scenes.x) > 1)], scenes.r[s * (len(scenes.r) > 1)]
        first, cursors[s] = cursors[s], len(x) + 1
        for t in range(first, len(x)):
            y, stops = scenes.y[s, t], False
            if not _is_valid(x[t], y):
                continue
            if len(surprises):
                _forecast(row, rule, work, x[t], y, surprises[s])
                break
            row[state.N_SAMPLES] += 1.0
            if row[state.STAGE] == state.WAITING:
                sample = row[rule.parts.means + int(row[state.N_PENDING]) * (1 + len(y)) :]
                sample[0], row[state.N_PENDING] = x[t], row[state.N_PENDING] + 1.0
                for j, value in enumerate(y):
                    sample[1 + j] = value
                stops = row[state.N_PENDING] == state.FEWEST
            else:
                if row[state.STAGE] == state.POOLED:
                    _begin_pooled(row, rule, work, x[t], y)
                stops = _append(row, rule, x[t], r[t], y) and _judge(row, alerts[s], rule, work)
            if stops:
                cursors[s], alerts[s, CONFIRMED_AT] = t + 1, x[t] if row[state.STAGE] else np.nan
                break
