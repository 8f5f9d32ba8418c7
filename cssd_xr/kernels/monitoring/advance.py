"""Taking new samples into the states of a block of series."""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH as LANES
from ..compiler.arrays import Flags, Floats, Integers
from ..compiler.jit import entry, inline, kernel, signed
from ..compiler.lanes import pick, spread
from ..model.design import fill_cycles
from ..model.filter import COUNT, NOISE_VARIANCE, P00, SPREAD, begin, get, layout_of, put
from ..model.spacing import TWIN
from ..model.state import HARMONICS, OPEN, Series, Setting, Terms
from .rivals import FROZEN, NO_STEP, SUMS, Tuning, best_step, change_in, loosen, replay, start_of
from .state import (
    CENTRE,
    FEWEST,
    FLOOR,
    GAP,
    HEAD,
    LAST,
    MEMORY,
    MOST_PENDING,
    N_PENDING,
    N_SAMPLES,
    ORIGIN,
    POOLED,
    RED,
    SHARED,
    STAGE,
    TIME,
    UNIT,
    VARIANCE,
    WAITING,
    WALK,
    WATCHED,
    WIDTH,
    Parts,
    load_filter,
    save_filter,
)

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
    parts: Parts
    terms: Terms
    tuning: Tuning


class Room(NamedTuple):
    """Memory for the filter. Site 0 is where it stands, and the pending ones follow."""

    table: Floats
    x: Floats  # (1 + MOST_PENDING,)
    r: Floats
    y: Floats
    design: Floats
    prior: Floats
    periods: Floats
    unmarked: Flags


@kernel
def _pending_series(row: Floats, rule: Rule, room: Room) -> Series:
    n_components, n_waves = room.y.shape[1], len(room.prior)
    for p, period in enumerate(rule.periods):
        room.periods[p] = period / row[GAP]
    room.x[0] = row[LAST]
    for i in range(1, int(row[N_PENDING]) + 1):
        sample = row[rule.parts.pending + (i - 1) * (2 + n_components) :]
        room.x[i], room.r[i] = sample[0], sample[1]
        for j in range(n_components):
            room.y[i, j] = sample[2 + j]
        fill_cycles(room.design[i], sample[0], room.periods, signed(HARMONICS))
        for a in range(n_waves):
            room.design[i, a] -= row[rule.parts.means + a]
    return Series(
        room.x,
        room.r,
        room.y,
        room.design,
        room.prior,
        room.unmarked,
        room.unmarked,
        n_waves,
        row[VARIANCE],
        1.0,
        row[FLOOR],
        row[SHARED],
        n_components,
        OPEN,
    )


@kernel
def _run(row: Floats, series: Series, rule: Rule, room: Room, n: int) -> None:
    load_filter(row[rule.parts.filter : rule.parts.pending], room.table)
    setting = Setting(row[WIDTH], row[RED], row[TIME], row[MEMORY], row[WALK])
    replay(room.table, series, rule.terms, setting, n)


@kernel
def _take_in(row: Floats, series: Series, rule: Rule, room: Room, n: int, lane: int) -> None:
    """The lane has just run through n pending samples, and becomes the filter."""
    save_filter(room.table, lane, row[rule.parts.filter : rule.parts.pending])
    pending, size = row[rule.parts.pending :], 2 + series.y.shape[1]
    row[LAST], row[N_PENDING] = series.x[n], row[N_PENDING] - n
    for k in range(size * (int(row[N_PENDING]) + n)):
        pending[k] = pending[k + size * n] if k < size * row[N_PENDING] else 0.0


@inline
def _append(row: Floats, rule: Rule, x: float, r: float, y: Floats) -> bool:
    """Make a sample pending, unless it is the twin of the one before."""
    size, n, site = 2 + len(y), int(row[N_PENDING]), (x - row[ORIGIN]) / row[GAP]
    sample = row[rule.parts.pending + size * n :]
    if not site > TWIN + (row[rule.parts.pending + size * (n - 1)] if n else row[LAST]):
        return False
    sample[0], sample[1], row[N_PENDING] = site, r, n + 1
    for j, value in enumerate(y):
        value = (value - row[HEAD + 3 * j + CENTRE]) / row[HEAD + 3 * j + UNIT]
        sample[2 + j] = min(max(value, -_LARGEST), _LARGEST)
    return True


@inline
def _begin_pooled(row: Floats, rule: Rule, room: Room, x: float, y: Floats) -> None:
    """Nothing is known of its level, which is counted from its first values."""
    row[STAGE], row[ORIGIN], row[LAST], first = WATCHED, x, -1.0, signed(0)
    for j, value in enumerate(y):
        row[HEAD + 3 * j + CENTRE] = value
        for i in range(len(room.x)):
            room.y[i, j] = 0.0
    series = _pending_series(row, rule, room)
    width, nothing = spread(row[WIDTH]), spread(0.0)
    setting = Setting(width, nothing, spread(1.0), spread(row[MEMORY]), nothing)
    begin(room.table, series, setting, spread(1.0))
    put(room.table, first, P00, spread(1e3))
    put(room.table, first, COUNT, spread(rule.tuning.support))
    save_filter(room.table, first, row[rule.parts.filter : rule.parts.pending])


@inline
def _price(row: Floats, rule: Rule) -> float:
    """What a step must save to be confirmed."""
    chances = rule.span / row[GAP] if rule.span else 100.0
    price = 2.0 * np.log(chances / rule.false_alarms) - rule.tuning.offset
    correlation = row[RED] / (1.0 + row[RED]) * np.exp(-1.0 / row[TIME])
    return row[SHARED] * max(price, 2.0) * (1.0 + rule.tuning.red * correlation)


@kernel
def _judge(row: Floats, alert: Floats, rule: Rule, room: Room) -> bool:
    """Settle what can be settled of the pending samples. Says whether an alert was confirmed."""
    series, n, table = _pending_series(row, rule, room), int(row[N_PENDING]), room.table
    _run(row, series, rule, room, n)
    lane, saving = best_step(table)
    start = int(pick(start_of(spread(lane), n), 0))
    change = row[HEAD + UNIT] * change_in(table, lane, signed(0))
    matters = change * rule.sign >= 0.0 and abs(change) >= rule.min_change
    matters = matters and row[N_SAMPLES] >= SETTLED
    price = _price(row, rule) if lane != NO_STEP else np.inf
    is_sure = saving >= price and table[SUMS, lane] >= 2.0
    if alert[ALERT] == PROVISIONAL:
        alert[ALERT] = QUIET
        for field in range(LOCATION, len(alert)):
            alert[field] = np.nan
    is_likely = table[SUMS, LANES + lane] > rule.tuning.provisional * price
    is_likely = is_likely and saving > 0.25 * rule.terms.constants.outlier and alert[ALERT] == QUIET
    if matters and (is_sure or is_likely):
        alert[ALERT], alert[N_ALERTS] = (
            CONFIRMED if is_sure else PROVISIONAL,
            alert[N_ALERTS] + is_sure,
        )
        alert[LOCATION] = row[ORIGIN] + row[GAP] * 0.5 * (series.x[start - 1] + series.x[start])
        for j in range(series.y.shape[1]):
            alert[CHANGE + j] = row[HEAD + 3 * j + UNIT] * change_in(table, lane, signed(j))

    if is_sure:
        loosen(table, series, lane, rule.tuning, rule.terms.flat)
    elif lane != NO_STEP:
        n, lane = max(start - 1, signed(n == MOST_PENDING)), signed(NO_STEP)
        if n:
            _run(row, series, rule, room, n)
    if n:
        _take_in(row, series, rule, room, n, lane)
    return matters and is_sure


@inline
def _is_valid(x: float, y: Floats) -> bool:
    valid = abs(x) < np.inf
    for value in y:
        valid = valid and abs(value) < 1e150
    return valid


@inline
def _forecast(row: Floats, rule: Rule, room: Room, x: float, y: Floats, out: Floats) -> None:
    """The values less their forecast (2, D), and its standard deviation where that is known."""
    n, size = int(row[N_PENDING]), 2 + len(y)
    if row[STAGE] == WAITING and n:
        for j in range(len(y)):
            total = 0.0
            for i in range(n):
                total += row[rule.parts.means + i * (1 + len(y)) + 1 + j]
            out[0, j] = y[j] - total / n
    elif row[STAGE] == WATCHED and _append(row, rule, x, 1.0, y):
        series = _pending_series(row, rule, room)
        _run(row, series, rule, room, n + 1)
        table, at, first = room.table, layout_of(series), signed(0)
        variance = get(table, first, SPREAD) * get(table, first, NOISE_VARIANCE)
        for j in range(len(y)):
            unit = row[HEAD + 3 * j + UNIT]
            out[0, j] = unit * table[0, LANES * (at.innovation + j) + FROZEN]
            out[1, j] = unit * np.sqrt(pick(variance, FROZEN))
        row[N_PENDING] = n
        for k in range(size):
            row[rule.parts.pending + size * n + k] = 0.0


@entry
def advance_block(
    states: Floats,
    alerts: Floats,
    scenes: Scenes,
    rule: Rule,
    room: Room,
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
                _forecast(row, rule, room, x[t], y, surprises[s])
                break
            row[N_SAMPLES] += 1.0
            if row[STAGE] == WAITING:
                sample = row[rule.parts.means + int(row[N_PENDING]) * (1 + len(y)) :]
                sample[0], row[N_PENDING] = x[t], row[N_PENDING] + 1.0
                for j, value in enumerate(y):
                    sample[1 + j] = value
                stops = row[N_PENDING] == FEWEST
            else:
                if row[STAGE] == POOLED:
                    _begin_pooled(row, rule, room, x[t], y)
                stops = _append(row, rule, x[t], r[t], y) and _judge(row, alerts[s], rule, room)
            if stops:
                cursors[s], alerts[s, CONFIRMED_AT] = t + 1, x[t] if row[STAGE] else np.nan
                break
