"""Judging a series after each sample: has its noise or its level changed, and does it matter?"""

import numpy as np

from ..compiler.arrays import WIDTH as LANES
from ..compiler.arrays import Floats
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import pick, smaller, spread
from . import state
from .filter import (
    BORN,
    COUNT,
    NOISE_VARIANCE,
    OUTLIER,
    P11,
    SPREAD,
    SQUARE,
    WIDEST_PRIOR,
    Layout,
    Pending,
    diagonal,
    get,
    layout_of,
    put,
)
from .pending import (
    BINOMIAL,
    FROZEN,
    NO_STEP,
    NORMAL,
    SUMS,
    UNSURE,
    FilterWorkspace,
    Rule,
    best_step,
    change_in,
    means_of,
    pending_series,
    read_pending,
    start_of,
    take_in,
    value_at,
)
from .state import own

ALERT, N_ALERTS, LOCATION, CONFIRMED_AT, CHANGE = range(5)
"""Of a series' latest alert. There is a change for each component."""
QUIET, PROVISIONAL, CONFIRMED = range(3)

SETTLED = 5
"""A series on its pool's parameters raises no alert with fewer samples."""

SOME_DOUBT = 2.0
"""So much of the CUSUM for louder noise is usual."""

LOUDEST, MORE_NOISE, LESS_NOISE = 12.0, 9.0, 14.0
"""The most z² that counts towards louder noise, and the limits of both CUSUMs."""


@inline
def count_noise(row: Floats, table: Floats, at: Layout, lane: int, variance: float) -> float:
    """Move on the CUSUMs for nine times the variance and for a quarter. Returns what counted as z².

    A sample shows more noise only if it is far from the one before it too, which a step is not.
    Outliers on one side, as of clouds, count half.
    """
    square, apart = table[0, LANES * SQUARE + lane], 0.0
    for j in range(at.n_components):
        miss = table[0, LANES * (at.innovation + j) + lane]
        apart += (miss - row[own(j) + state.MISS]) ** 2
        row[own(j) + state.MISS] = miss
    loud = min(square, apart / (2 * at.n_components * table[0, LANES * SPREAD + lane] * variance))
    miss, louder = row[state.HEAD + state.MISS], row[state.LOUDER]
    gain = (4 / 9) * min(loud, LOUDEST * (0.5 if miss * louder > 0.0 else 1.0)) - np.log(3.0)
    row[state.LOUDER] = np.copysign(max(abs(louder) + gain, 0.0), miss if gain > 0.0 else louder)
    quieter = max(row[state.QUIETER] + np.log(2.0) - 1.5 * square, 0.0)
    row[state.QUIETER] = quieter * (variance > 4.0 * row[state.FLOOR])
    return loud


@inline
def _follow_noise(row: Floats, series: Pending, rule: Rule, work: FilterWorkspace) -> bool:
    """Says whether the noise was changed. The states stay as well known as they were."""
    stored, at = row[rule.parts.filter :], layout_of(series)
    loud = count_noise(row, work.table, at, signed(FROZEN), stored[state.NOISE_PLACE])
    if abs(row[state.LOUDER]) >= MORE_NOISE:
        factor = max(4.0, 0.25 * loud)
    elif row[state.QUIETER] >= LESS_NOISE:
        factor = max(min(100.0 * work.table[0, LANES * SQUARE + FROZEN], 0.25), 0.01)
    else:
        return False
    stored[state.NOISE_PLACE] *= factor
    for place in range(state.LEVEL_PLACE, at.mean - BORN):
        stored[place] /= factor
    stored[state.COUNT_PLACE] = min(stored[state.COUNT_PLACE], UNSURE)
    row[state.LOUDER], row[state.QUIETER] = 0.5 * row[state.LOUDER], 0.0
    return True


@inline
def _price(row: Floats, rule: Rule) -> float:
    """What a step must save to be confirmed."""
    chances = rule.span / row[state.GAP] if rule.span else 100.0
    price = 2.0 * np.log(chances / rule.false_alarms) - rule.tuning.offset
    correlation = row[state.RED] / (1.0 + row[state.RED]) * np.exp(-1.0 / row[state.TIME])
    return row[state.SHARED] * max(price, 2.0) * (1.0 + rule.tuning.red * correlation)


@inline
def _loosen(table: Floats, series: Pending, lane: int, rule: Rule) -> None:
    """What follows a step may recover, or have another cycle or noise. That is no new alert."""
    at, row, square, tuning = layout_of(series), signed(0), 0.0, rule.tuning
    for j in range(series.y.shape[1]):
        square += change_in(table, lane, j) ** 2 / series.y.shape[1]
    size = smaller(square / get(table, row, NOISE_VARIANCE), WIDEST_PRIOR)
    put(table, row, P11, get(table, row, P11) + size * ((not rule.flat) / tuning.turn**2))
    put(table, row, COUNT, smaller(get(table, row, COUNT), tuning.relearn))
    for a in range(at.k):
        added = size * (tuning.cycle * series.prior[a])
        put(table, row, diagonal(at, a), get(table, row, diagonal(at, a)) + added)


@kernel
def _in_units(row: Floats, rule: Rule, j: int, level: float, change: float) -> float:
    """A change of the filter's from this level, in the units of y."""
    if rule.family in (NORMAL, BINOMIAL):
        return row[own(j) + state.UNIT] * change
    return value_at(row, rule, j, level + change) - value_at(row, rule, j, level)


@kernel
def _size(row: Floats, rule: Rule, level: float, change: float) -> float:
    """That of the first component, in the units of y; or NaN if it is less than `min_change`."""
    size = _in_units(row, rule, signed(0), level, change)
    unit = abs(value_at(row, rule, signed(0), level)) if rule.is_relative else 1.0
    return size if abs(size) >= rule.min_change * unit else np.nan


@inline
def _forecast_of(table: Floats, series: Pending, n: int, j: int) -> float:
    return series.y[n, j] - table[0, LANES * (layout_of(series).innovation + j) + FROZEN]


@inline
def _raise(alert: Floats, kind: int, location: float) -> None:
    alert[ALERT], alert[N_ALERTS], alert[LOCATION] = kind, alert[N_ALERTS] + (kind > 1), location


@inline
def _rebase(row: Floats, rule: Rule, work: FilterWorkspace) -> None:
    row[state.SMALL_STEP], row[state.BASE_COMMON] = np.nan, row[state.HEAD + state.COMMON]
    for j in range(work.y.shape[1]):
        row[own(j) + state.BASE] = row[means_of(rule, work, j)]


@inline
def _has_added_up(row: Floats, alert: Floats, rule: Rule, work: FilterWorkspace) -> bool:
    """After a small step, alert once the level is surely far enough from that at the last alert.

    Levels and the shared signal may drift apart, so that must hold with the signal too.
    """
    stored, its = row[rule.parts.filter :], row[state.HEAD :]
    change = row[means_of(rule, work, signed(0))] - its[state.BASE]
    shared = its[state.WEIGHT] * (its[state.COMMON] - row[state.BASE_COMMON]) / its[state.UNIT]
    doubt = np.sqrt(stored[state.LEVEL_PLACE] * stored[state.NOISE_PLACE])
    doubt += abs(shared) if shared * change < 0.0 else 0.0
    size = _size(row, rule, its[state.BASE], np.copysign(max(abs(change) - doubt, 0.0), change))
    matters = size * rule.sign >= 0.0
    if matters:
        _raise(alert, signed(CONFIRMED), row[state.SMALL_STEP])
        for j in range(work.y.shape[1]):
            base = row[own(j) + state.BASE]
            change = row[means_of(rule, work, j)] - base
            alert[CHANGE + j] = _in_units(row, rule, signed(j), base, change)
    if not np.isnan(size):
        _rebase(row, rule, work)
    return matters


@kernel
def judge(row: Floats, alert: Floats, rule: Rule, work: FilterWorkspace, is_new: bool) -> bool:
    """Settle what can be settled of the pending samples. Says whether an alert was confirmed."""
    series, n, table = pending_series(row, rule, work), int(row[state.N_PENDING]), work.table
    if np.isnan(row[own(0) + state.BASE]) or row[state.N_SAMPLES] <= SETTLED:
        _rebase(row, rule, work)
    read_pending(row, series, rule, work, n)
    louder = abs(row[state.LOUDER])
    if is_new and _follow_noise(row, series, rule, work):
        read_pending(row, series, rule, work, n)
    if alert[ALERT] == PROVISIONAL:
        alert[ALERT] = QUIET
        for field in range(LOCATION, len(alert)):
            alert[field] = np.nan
    row[state.IS_PROVISIONAL], (lane, saving) = 0.0, best_step(table)
    start = int(pick(start_of(spread(lane), n), 0))
    row[state.DOUBT] = louder if start == n else row[state.DOUBT]
    carried = row[state.CARRIED] if start == 1 else 0.0
    is_sure, size, row[state.CARRIED] = False, np.nan, 0.0

    if lane != NO_STEP:
        price, site = _price(row, rule), 0.5 * (series.x[start - 1] + series.x[start])
        site = row[state.CARRIED_FROM] if carried else row[state.ORIGIN] + row[state.GAP] * site
        is_sure = saving + carried >= price * (
            1.0 + rule.tuning.doubt * max(row[state.DOUBT] - SOME_DOUBT, 0.0)
        )
        is_sure = is_sure and table[SUMS, lane] >= 2.0 and not rule.holds
        is_likely = table[SUMS, LANES + lane] > rule.tuning.provisional * price
        is_likely = is_likely and saving > 0.25 * OUTLIER and not rule.holds
        if (is_sure or is_likely) and row[state.N_SAMPLES] >= SETTLED:
            forecast = _forecast_of(table, series, n, signed(0))
            size = _size(row, rule, forecast, change_in(table, lane, signed(0)))
        row[state.IS_PROVISIONAL] = size * rule.sign >= 0.0 and not is_sure
        if size * rule.sign >= 0.0 and (is_sure or alert[ALERT] == QUIET):
            _raise(alert, signed(CONFIRMED if is_sure else PROVISIONAL), site)
            for j in range(series.y.shape[1]):
                forecast, change = _forecast_of(table, series, n, j), change_in(table, lane, j)
                alert[CHANGE + j] = _in_units(row, rule, signed(j), forecast, change)
        if is_sure:
            _loosen(table, series, lane, rule)
            row[state.LOUDER] = 0.0
            if np.isnan(row[state.SMALL_STEP]):
                row[state.SMALL_STEP] = site
        else:
            if start == 1 and n == state.MOST_PENDING:  # There is no room for its first sample.
                row[state.CARRIED] = carried + rule.tuning.carried * saving / n
                row[state.CARRIED_FROM] = site
            n, lane = max(start - 1, signed(n == state.MOST_PENDING)), signed(NO_STEP)
            if n:
                read_pending(row, series, rule, work, n)
    if n:
        take_in(row, series, rule, work, n, lane)
    if is_sure and not np.isnan(size):
        _rebase(row, rule, work)
        return size * rule.sign >= 0.0
    is_due = n > 0 and not np.isnan(row[state.SMALL_STEP])
    return is_due and _has_added_up(row, alert, rule, work)
