"""Taking new samples into the states of a block of series."""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH as LANES
from ..compiler.arrays import Floats, Integers
from ..compiler.jit import entry, inline, kernel, signed
from ..model.spacing import step_to
from ..model.state import Setting
from . import state
from .alerts import CONFIRMED_AT, LESS_NOISE, SETTLED, count_noise, judge
from .filter import (
    BORN,
    SKIPS,
    SPREAD,
    SQUARE,
    begin,
    get,
    innovate,
    layout_for,
    layout_of,
    leg_to,
    predict,
    put,
    standardise,
    update,
)
from .pending import (
    FAINT,
    FROZEN,
    IS_DUE,
    IS_TWIN,
    START,
    FilterWorkspace,
    Rule,
    append,
    fill_design,
    pending_series,
    read_pending,
    variance_of,
)
from .state import own, save_filter

HUGE = 1e150
"""A larger value has no square, and counts as missing."""


class Scenes(NamedTuple):
    """New samples, in order and on the scale of their family. A site is NaN where there is none."""

    x: Floats  # (1 or S, T)
    delta: Floats  # (1 or S, T): their standard deviations, or their trials
    y: Floats  # (S, T, D)
    r: Floats  # (1 or S, T): the pool's factors on the variance
    common: Floats  # (1 or S, T, D): its signal, or NaN where that is unknown; D is 0 without one


@inline
def _is_new(row: Floats, rule: Rule, x: float, delta: float, y: Floats) -> bool:
    """A sample far in the future, and further from the last than that is from the first, is not."""
    valid, until = abs(x) < np.inf and 1.0 / HUGE < delta < HUGE, row[state.UNTIL]
    for value in y:
        valid = valid and abs(value) < HUGE
    is_stray = x > rule.horizon and x - until > until - row[state.ORIGIN] and row[state.STAGE] > 0
    return valid and (rule.is_history or (x > until and not (is_stray and until > -np.inf)))


@inline
def _share(row: Floats, rule: Rule, common: Floats) -> float:
    """Note the shared signal. Where it is unknown, the last stands. Returns what that adds to r."""
    added = 0.0
    for j, value in enumerate(common):
        its = row[own(j) :]
        if not np.isnan(value):
            its[state.COMMON] = value
        elif row[state.STAGE] == state.WATCHED and its[state.SWING] * its[state.UNIT] > 0.0:
            added += (its[state.WEIGHT] * its[state.SWING] / its[state.UNIT]) ** 2 / len(common)
    return 2.0 * added / row[rule.parts.filter + state.NOISE_PLACE] if added else 0.0


@inline
def _wait(row: Floats, rule: Rule, x: float, delta: float, y: Floats) -> bool:
    """Keep a sample for the history, and say whether that is complete."""
    sample = row[rule.parts.means + int(row[state.N_PENDING]) * (2 + len(y)) :]
    sample[0], sample[1], row[state.N_PENDING] = x, delta, row[state.N_PENDING] + 1.0
    for j, value in enumerate(y):
        sample[2 + j] = value - row[own(j) + state.WEIGHT] * row[own(j) + state.COMMON]
    return row[state.N_PENDING] == state.FEWEST


@inline
def _begin_filter(row: Floats, rule: Rule, work: FilterWorkspace, x: float, y: Floats) -> None:
    """Nothing is known of its level, which is counted from its first values."""
    row[state.STAGE], row[state.ORIGIN], row[state.LAST], first = state.WATCHED, x, -1.0, signed(0)
    for j, value in enumerate(y):
        its = row[own(j) :]
        its[state.CENTRE] = value - its[state.WEIGHT] * its[state.COMMON]
    series = pending_series(row, rule, work)
    begin(work.table, series, 1e3, rule.tuning.support)
    save_filter(work.table, first, row[rule.parts.filter : rule.parts.pending])


@inline
def _forecast(
    row: Floats, rule: Rule, work: FilterWorkspace, x: float, delta: float, y: Floats, out: Floats
) -> None:
    """The values less their forecast (2, D), and its standard deviation. The row is spoilt."""
    n = int(row[state.N_PENDING])
    for j in range(len(y) if row[state.STAGE] == state.WAITING and n else 0):
        out[0, j] = y[j]
        for i in range(n):
            out[0, j] -= row[rule.parts.means + i * (2 + len(y)) + 2 + j] / n
    if row[state.STAGE] == state.WATCHED:
        sample = row[rule.parts.pending + n * (2 + len(y)) :]
        sample[0] = max((x - row[state.ORIGIN]) / row[state.GAP], row[state.LAST])
        sample[1], row[state.N_PENDING] = variance_of(row, rule, work, x, delta), n + 1
        series = pending_series(row, rule, work)
        read_pending(row, series, rule, work, n + 1)
        table, at = work.table[0], layout_of(series)
        variance = table[LANES * SPREAD + FROZEN] * row[rule.parts.filter + state.NOISE_PLACE]
        for j, value in enumerate(y):
            centre, unit = row[own(j) + state.CENTRE], row[own(j) + state.UNIT]
            out[0, j] = value - centre + unit * table[LANES * (at.innovation + j) + FROZEN]
            out[1, j] = abs(unit) * np.sqrt(variance)


EXPECTED = np.log(1.0 + FAINT) * (1.0 + FAINT) / FAINT
"""Below this z², no step explains a sample better."""

_HEAD_ROW, _STEP = 1, state.PERIOD
"""The row of the table for the heads of a group, and the field there for the way to each site."""


@inline
def _is_plain(row: Floats, group: Floats, lane: int) -> bool:
    """Whether only its one new sample is open, so that nothing can come of that but a step."""
    is_one = group[IS_DUE, lane] > group[IS_TWIN, lane] and row[state.N_PENDING] == 1.0
    is_calm = np.isnan(row[state.SMALL_STEP]) and row[state.QUIETER] < LESS_NOISE - 1.0
    has_base = row[state.N_SAMPLES] > SETTLED and not np.isnan(row[state.HEAD + state.BASE])
    return is_one and is_calm and has_base


@kernel
def _take_expected(rows: Floats, rule: Rule, work: FilterWorkspace) -> None:
    """Most samples surprise nobody. Those are taken in, a series to a lane, and not judged."""
    table, at = work.table, layout_for(work.design.shape[1], work.y.shape[1])
    first, heads, parts, count = signed(0), signed(_HEAD_ROW), rule.parts, 0
    for lane, row in enumerate(rows):
        if not _is_plain(row, work.group, lane):
            continue
        for place in range(parts.pending - parts.filter):
            table[0, LANES * (BORN + place) + lane] = row[parts.filter + place]
        for field in range(state.WIDTH, state.SHARED):
            table[heads, LANES * field + lane] = row[field]
        sample, count = row[parts.pending :], count + 1
        work.x[0], work.x[1] = row[state.LAST], sample[0]
        table[heads, LANES * state.LAST + lane] = sample[0]
        table[heads, LANES * _STEP + lane] = step_to(work.x, signed(1))
        table[0, LANES * at.site + lane] = sample[1]
        fill_design(work.design[0], row, rule, sample[0])
        for a in range(at.k):
            table[0, LANES * (at.site + 1 + a) + lane] = work.design[0, a]
        for j in range(at.n_components):
            table[0, LANES * (at.site + 1 + at.k + j) + lane] = sample[2 + j]
    if not count:
        return

    width, red = get(table, heads, state.WIDTH), get(table, heads, state.RED)
    setting = Setting(width, red, get(table, heads, state.TIME), get(table, heads, state.WALK))
    leg = leg_to(get(table, heads, state.LAST), get(table, heads, _STEP), setting)
    predict(table, first, at, setting, leg)
    innovate(table, first, at)
    standardise(table, first)
    put(table, first, SKIPS, 0.0)
    update(table, first, at, get(table, heads, state.FLOOR), get(table, heads, state.MEMORY))

    for lane, row in enumerate(rows):
        stored = row[parts.filter : parts.pending]
        limit = EXPECTED * stored[state.COUNT_PLACE]
        square = table[0, LANES * SQUARE + lane] * (stored[state.COUNT_PLACE] + 1.0)
        if _is_plain(row, work.group, lane) and square < limit:
            count_noise(row, table, at, lane, stored[state.NOISE_PLACE])
            save_filter(table, lane, stored)
            row[state.LAST], row[state.N_PENDING] = row[parts.pending], 0.0
            work.group[IS_DUE, lane] = 0.0
            for place in range(parts.pending, parts.pending + 2 + at.n_components):
                row[place] = 0.0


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
    group, n_sites = work.group, scenes.x.shape[1]
    for first in range(0, len(states), LANES):
        rows = states[first : first + LANES]
        for lane in range(len(rows)):
            group[START, lane], cursors[first + lane] = cursors[first + lane], n_sites + 1
        for t in range(n_sites):
            for lane, row in enumerate(rows):
                s, group[IS_DUE, lane] = first + lane, 0.0
                x, y = scenes.x[s * (len(scenes.x) > 1), t], scenes.y[s, t]
                delta = scenes.delta[s * (len(scenes.delta) > 1), t]
                if t < group[START, lane] or not _is_new(row, rule, x, delta, y):
                    continue
                if len(surprises):
                    _forecast(row, rule, work, x, delta, y, surprises[s])
                    continue
                row[state.N_SAMPLES], row[state.UNTIL] = row[state.N_SAMPLES] + 1.0, x
                added = _share(row, rule, scenes.common[s * (len(scenes.common) > 1), t])
                if row[state.STAGE] == state.WAITING:
                    if _wait(row, rule, x, delta, y):
                        group[START, lane], cursors[s] = n_sites, t + 1
                    continue
                if row[state.STAGE] == state.READY:
                    _begin_filter(row, rule, work, x, y)
                r = scenes.r[s * (len(scenes.r) > 1), t] * variance_of(row, rule, work, x, delta)
                group[IS_DUE, lane], group[IS_TWIN, lane] = 1.0, append(row, rule, x, r + added, y)

            _take_expected(rows, rule, work)
            for lane, row in enumerate(rows):
                s = first + lane
                if group[IS_DUE, lane] and judge(
                    row, alerts[s], rule, work, not group[IS_TWIN, lane]
                ):
                    group[START, lane], cursors[s] = n_sites, t + 1
                    alerts[s, CONFIRMED_AT] = row[state.UNTIL]
