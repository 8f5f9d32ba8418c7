"""The model's reading of one series: its noise, its jumps, its setting and its trend."""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import SINGLES
from ..compiler.jit import inline, kernel, signed
from ..inference.jumps import GRADUAL, KNOWN, SEASON
from . import regimes
from .bank import search
from .constants import LINES
from .design import history_of
from .gradual import Disturbance, find_ramps, ramp_less_step
from .kalman import variances_of
from .noise import measure_noise
from .passes import run_filters
from .selection import (
    add_noise_changes,
    choose_setting,
    default_penalty,
    drop_faint,
    drop_weak,
    join_short_levels,
)
from .settings import cheapest, set_bank, setting_of
from .smoother import smooth
from .start import start_at_edges
from .state import HARMONICS, Bank, History, Memory, NoiseLevel, Series, Setting
from .tables import COST


class Reading(NamedTuple):
    series: Series  # with the waves of every change of the cycle
    history: History
    setting: Setting
    n_regimes: int  # the changes of the cycle
    factor: float  # on the level of the noise, and on all variances of the setting


@inline
def _with(series: Series, k: int, noise: NoiseLevel, memory: Memory) -> Series:
    """With k regressors, and this noise."""
    columns, prior = memory.fine.columns[: series.n + k], memory.prior[:k]
    return Series(series.x, series.r, series.known, columns, prior, series.n, noise, series.terms)


@kernel
def _subtract_regressors(series: Series, bank: Bank, lane: int) -> None:
    """As a lane has just estimated them. What is left is estimated again later."""
    for j in range(series.n):
        for a in range(len(series.prior)):
            size, regressor = bank.normal[j, SINGLES * a + lane], series.columns[series.n + a]
            for i in range(len(series.x) if abs(size) < np.inf else 0):
                series.columns[j, i] -= size * regressor[i]


@kernel
def standardise(series: Series, memory: Memory) -> Series:
    """Measure the noise. A first filter takes out any regressors, which would hide it."""
    scaling, bank = memory.fine.scaling, memory.bank
    for j in range(series.n):
        scaling.centre[j], scaling.unit[j] = 0.0, 1.0
        for i in range(len(series.x)):
            series.columns[j, i] = memory.fine.sites.y[i, j]
    series = measure_noise(series, scaling, memory)
    if not len(series.prior):
        return series
    set_bank(series, bank, np.nan)
    start_at_edges(series, bank)
    run_filters(series, bank)
    _subtract_regressors(series, bank, cheapest(bank.totals[COST]))
    before = series.noise.variance * scaling.unit[0] ** 2
    level, changes, floor, dof, variance = measure_noise(series, scaling, memory).noise
    noise = NoiseLevel(level, changes, floor, dof, max(variance, before / scaling.unit[0] ** 2))
    return _with(series, len(series.prior), noise, memory)


@kernel
def find_history(series: Series, fixed: float, memory: Memory) -> Reading:
    """Search, for a `fixed` bandwidth unless it is NaN, and again for each change of the cycle."""
    m, n, n_waves = len(series.x), series.n, 2 * HARMONICS * len(memory.periods)
    history, count = history_of(memory.fine, m), signed(0)
    first = len(series.prior)
    while True:
        lane, factor = search(series, memory.bank, fixed, history)
        join_short_levels(series, history)
        setting = setting_of(memory.bank, lane)
        penalty = default_penalty(series, setting)
        if count == len(memory.regimes) or not (
            n_waves and regimes.find_regime(series, history, lane, count, penalty, memory)
        ):
            break
        k, site = first + count * n_waves, int(memory.regimes[count, regimes.SITE])
        series = _with(series, k + n_waves, series.noise, memory)
        for a in range(n_waves):
            series.prior[k + a] = series.prior[a]
            for i in range(m):
                series.columns[n + k + a, i] = series.columns[n + a, i] if i < site else 0.0
        series.known[site], count = True, count + 1  # The level may change too.
    _subtract_regressors(series, memory.bank, lane)
    for regime in memory.regimes[:count]:
        site = int(regime[regimes.SITE])
        series.known[site] = regime[regimes.WAS_KNOWN] > 0.0
        history.events[site] = history.events[site] & ~KNOWN | SEASON | KNOWN * series.known[site]
        history.strength[site] = regime[regimes.STRENGTH]
        history.window[site] = regime[regimes.WINDOW]
    if count:
        join_short_levels(series, history)
    return Reading(series, history, setting, count, factor)


@inline
def _write_values(series: Series, history: History, memory: Memory) -> None:
    """Standardise the values anew, as single precision has clipped them, and straighten ramps."""
    centre, unit, _ = memory.fine.scaling
    for j in range(series.n):
        for i in range(len(series.x)):
            value = (memory.fine.sites.y[i, j] - centre[j]) / unit[j]
            memory.values[i, j] = min(max(value, -1e60), 1e60)
        for middle, event in enumerate(history.events):
            start, end = history.ramp[middle, 0], history.ramp[middle, 1]
            for i in range(start + 1, end if event & GRADUAL else start + 1):
                share = ramp_less_step(series.x, i, start, end, middle)
                memory.values[i, j] -= history.rise[middle, j] * share


@kernel
def conclude(
    found: Reading, fixed: float, penalty: float, inflation: float, memory: Memory
) -> Reading:
    """Keep the jumps that stand at the penalty if variances are so inflated, and smooth."""
    series, history, setting, count, factor = found
    plain, own = _with(series, signed(0), series.noise, memory), variances_of(setting)
    is_stale = drop_weak(series, history, penalty, inflation)
    is_quiet = setting.width >= LINES and own.white == 1.0 and not is_stale
    for event in history.events:
        is_quiet = is_quiet and not event
    if penalty < np.inf and not is_quiet:  # A quiet line in white noise has no room for a ramp.
        noise = Disturbance(factor * (own.white + own.red), factor * own.walk)
        largest = len(series.x) if series.terms.changes & GRADUAL else 1
        is_stale |= find_ramps(plain, history, noise, penalty, inflation, largest, memory)
    add_noise_changes(series, history, penalty)
    if is_stale:
        setting = choose_setting(plain, memory.bank, fixed, history, setting)
    while True:
        _write_values(series, history, memory)
        factor = smooth(series, memory.values, setting, history, memory.smoothed)
        if not drop_faint(series, history, memory.smoothed.errors, penalty, factor * inflation):
            break
    scaling = memory.fine.scaling
    for j in range(series.n):
        factor = max(factor, (scaling.least[j] / scaling.unit[j]) ** 2)
    return Reading(series, history, setting, count, factor)
