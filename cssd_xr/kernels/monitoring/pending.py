"""A series' pending samples: adding one, reading them, and taking them into its filter.

They are run through the filter under several readings at once, one in each lane. The best step
stays pending while it is cheaper than no step, as in a CUSUM test, and all before it is taken in.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH as LANES
from ..compiler.arrays import Floats, Lanes
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import lane_numbers, larger, logarithm, pick, smaller, spread, where
from ..model.design import fill_waves
from ..model.floor import count_variance
from ..model.spacing import TWIN, step_to
from ..model.state import HARMONICS, Setting
from . import state
from .filter import (
    COST,
    OUTLIER,
    P00,
    SKIPS,
    SPREAD,
    SQUARE,
    WIDEST_PRIOR,
    Pending,
    assess,
    get,
    layout_of,
    leg_to,
    predict,
    put,
    update,
)
from .state import N_STATES, Parts, load_filter, own, save_filter

NORMAL, LOGNORMAL, POISSON, BINOMIAL = range(4)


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
    relearn: float = 8.0  # and the most that it counts as after a step
    deepening: float = 400.0  # the variance of a large step's second part, which goes the same way
    doubt: float = 0.5  # signs of louder noise before a step raise its price by this share each
    carried: float = 0.5  # the share of its saving that a sample keeps once it is no longer pending


class Rule(NamedTuple):
    """What makes an alert."""

    periods: Floats  # (P,), in the units of the sites; NaN for each series' own
    clocks: Floats  # (1 + P, K): ascending sites, and what each cycle adds to those from there on
    span: float  # of a year in those units, or 0 for a hundred samples
    horizon: float  # a site beyond it may be a mistake
    false_alarms: float  # within that span, either way
    sign: float  # of the change, or 0 for any
    min_change: float
    is_relative: bool  # that is a share of the forecast
    parts: Parts
    flat: bool
    family: int
    is_history: bool  # the samples may share their sites
    holds: bool  # a step stays pending, and raises no alert
    tuning: Tuning


START, IS_DUE, IS_TWIN = range(GROUP_ROWS := 3)


class FilterWorkspace(NamedTuple):
    """Memory for the filter. Site 0 is where it stands, and the pending ones follow."""

    table: Floats
    x: Floats  # (1 + MOST_PENDING,)
    r: Floats
    y: Floats
    design: Floats
    prior: Floats
    group: Floats  # (GROUP_ROWS, LANES), for the series that are taken together


# From the caller's samples to pending ones, and back.


@inline
def fill_design(out: Floats, row: Floats, rule: Rule, site: float) -> None:
    """The waves at a site of the filter. They are 0 for a series that has no cycle."""
    place = len(rule.clocks[0]) - 1
    while place and rule.clocks[0, place] > row[state.ORIGIN] + row[state.GAP] * site:
        place -= 1
    for p, length in enumerate(rule.periods):
        period = length if length > 0.0 else row[state.PERIOD]
        turns = (site * row[state.GAP] + rule.clocks[1 + p, place]) / period
        fill_waves(out[2 * HARMONICS * p :], turns, signed(HARMONICS))
        for a in range(2 * HARMONICS * p, 2 * HARMONICS * (p + 1)):
            out[a] = out[a] - row[rule.parts.means + a] if period < np.inf else 0.0


@inline
def means_of(rule: Rule, work: FilterWorkspace, j: int) -> int:
    """Where a row has the filter's level, slope, red noise and coefficients of component j."""
    return rule.parts.pending - (work.y.shape[1] - j) * (N_STATES + len(work.prior))


@inline
def value_at(row: Floats, rule: Rule, j: int, level: float) -> float:
    """A value of the filter in the units of y, with the shared signal."""
    its = row[own(j) :]
    value = its[state.CENTRE] + its[state.UNIT] * level + its[state.WEIGHT] * its[state.COMMON]
    if rule.family == POISSON:  # The mean of ln(1 + count) lies below that of the mean count.
        count = max(np.expm1(value), 0.0)
        return count + 0.44 * count / (1.0 + count)
    return np.exp(value) if rule.family == LOGNORMAL else value


@kernel
def _count_variance(
    row: Floats, rule: Rule, work: FilterWorkspace, x: float, delta: float
) -> float:
    """It follows from the forecast."""
    waves, total, n = work.design[0], 0.0, work.y.shape[1]
    fill_design(waves, row, rule, (x - row[state.ORIGIN]) / row[state.GAP])
    for j in range(n):
        means = row[means_of(rule, work, j) :]
        level = means[0]
        for a, wave in enumerate(waves):
            level += wave * means[N_STATES + a]
        mean = value_at(row, rule, signed(j), level)
        variance, excess = count_variance(mean, delta, rule.family == BINOMIAL)
        total += variance + row[state.OVERDISPERSION] * excess
    return total / n


@inline
def variance_of(row: Floats, rule: Rule, work: FilterWorkspace, x: float, delta: float) -> float:
    """Of a sample, against the usual one."""
    its = delta * delta if rule.family < POISSON else _count_variance(row, rule, work, x, delta)
    return its / row[state.USUAL]


_LARGEST = 1e30

UNSURE = 3.0
"""Noise that has just changed counts as known from so many samples."""

SHARP = 100.0
"""A component that leaves a constant has noise of at least its first change over this."""


@inline
def _set_unit(row: Floats, rule: Rule, size: int, j: int, change: float) -> None:
    """A component that has been constant gets its unit from its next two samples."""
    its, stored = row[own(j) :], row[rule.parts.filter :]
    if its[state.UNIT] == 0.0:
        stored[state.NOISE_PLACE] = max(stored[state.NOISE_PLACE], 1.0)
        its[state.UNIT] = -abs(change) / SHARP
        return
    first = change / its[state.UNIT] - its[state.MISS]
    factor = -max(abs(first), 1.0)
    its[state.UNIT], its[state.MISS] = its[state.UNIT] * factor, its[state.MISS] / factor
    stored[state.COUNT_PLACE] = min(stored[state.COUNT_PLACE], UNSURE)
    for i in range(int(row[state.N_PENDING])):
        row[rule.parts.pending + size * i + 2 + j] /= factor


@inline
def append(row: Floats, rule: Rule, x: float, r: float, y: Floats) -> bool:
    """Make a sample pending. If it is the twin of one that is, it says so, and averages them."""
    size, n, site = 2 + len(y), int(row[state.N_PENDING]), (x - row[state.ORIGIN]) / row[state.GAP]
    is_twin = n > 0 and not site > TWIN + row[rule.parts.pending + size * (n - 1)]
    sample = row[rule.parts.pending + size * (n - is_twin) :]
    share = sample[1] / (sample[1] + r) if is_twin else 1.0
    for j, value in enumerate(y):
        its = row[own(j) :]
        change = value - its[state.WEIGHT] * its[state.COMMON] - its[state.CENTRE]
        if its[state.UNIT] < 0.0 or (its[state.UNIT] == 0.0 and change != 0.0):
            _set_unit(row, rule, size, signed(j), change)
        change = min(max(change / its[state.UNIT], -_LARGEST), _LARGEST) if change else 0.0
        sample[2 + j] += share * (change - sample[2 + j])
    if not is_twin:
        sample[0], sample[1], row[state.N_PENDING] = max(site, row[state.LAST]), r, n + 1
    return is_twin


@kernel
def pending_series(row: Floats, rule: Rule, work: FilterWorkspace) -> Pending:
    n_components = work.y.shape[1]
    work.x[0] = row[state.LAST]
    for i in range(1, int(row[state.N_PENDING]) + 1):
        sample = row[rule.parts.pending + (i - 1) * (2 + n_components) :]
        work.x[i], work.r[i] = sample[0], sample[1]
        for j in range(n_components):
            work.y[i, j] = sample[2 + j]
        fill_design(work.design[i], row, rule, sample[0])
    head = row[state.VARIANCE], row[state.FLOOR], row[state.SHARED], row[state.MEMORY]
    return Pending(work.x, work.r, work.y, work.design, work.prior, *head)


# Whether they show a step, and where it began.

NO_STEP, _BEFORE, _NEWEST, FROZEN = 0, 4, 5, 7
"""The lanes. Those from 1 have a step before the first pending site, _BEFORE one before the last
but one, and those from _NEWEST one before the last. FROZEN takes no sample, and so forecasts."""

FAINT, MIDDLING, LARGE = 2.0, 12.0, 50.0
"""The prior variances of a step, in those of the innovation. A large one is at least that."""

SUMS = 1
"""The table's row for each lane's samples since its step: their count, and the sums of their z² and
of their errors, against the forecast."""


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


@inline
def _deepens(table: Floats, series: Pending) -> bool:
    """Whether site 1, which was just assessed, is far out, and site 2 further on the same side."""
    miss = table[0, LANES * layout_of(series).innovation + FROZEN]
    is_far = table[0, LANES * SQUARE + FROZEN] > OUTLIER
    return is_far and (series.y[2, 0] - series.y[1, 0]) * miss > 0.0


@kernel
def replay(table: Floats, series: Pending, setting: Setting, n: int, deepening: float) -> None:
    """Run row 0 from site 0 to site n."""
    at, row, sums, lane = layout_of(series), signed(0), signed(SUMS), lane_numbers()
    put(table, row, COST, spread(0.0))
    for field in range(2 + series.y.shape[1]):
        put(table, sums, field, spread(0.0))
    for i in range(1, n + 1):
        predict(table, row, at, setting, leg_to(series.x[i], step_to(series.x, i), setting))
        if i == 2 and _deepens(table, series):
            added = where((lane > 2.5) & (lane < _BEFORE), deepening, 0.0)
            put(table, row, P00, get(table, row, P00) + added)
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


@kernel
def read_pending(row: Floats, series: Pending, rule: Rule, work: FilterWorkspace, n: int) -> None:
    load_filter(row[rule.parts.filter : rule.parts.pending], work.table)
    setting = Setting(row[state.WIDTH], row[state.RED], row[state.TIME], row[state.WALK])
    replay(work.table, series, setting, n, rule.tuning.deepening)


@kernel
def take_in(
    row: Floats, series: Pending, rule: Rule, work: FilterWorkspace, n: int, lane: int
) -> None:
    """The lane has just run through n pending samples, and becomes the filter."""
    save_filter(work.table, lane, row[rule.parts.filter : rule.parts.pending])
    pending, size = row[rule.parts.pending :], 2 + series.y.shape[1]
    row[state.LAST], row[state.N_PENDING] = series.x[n], row[state.N_PENDING] - n
    for k in range(size * (int(row[state.N_PENDING]) + n)):
        pending[k] = pending[k + size * n] if k < size * row[state.N_PENDING] else 0.0
