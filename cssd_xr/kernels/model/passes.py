"""The filters and smoothers of the bank. Each lane has a setting and shocks of its own.

A shock adds variance to the state before a site, or to the sample itself if that is an outlier.
Regressors go through the same gains as the data, and are integrated out at the end.
"""

import numpy as np

from ..compiler.arrays import SINGLES, Lanes, Singles
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import (
    as_bits,
    larger,
    load,
    logarithm,
    overwrite,
    pick,
    smaller,
    spread_singles,
    where,
)
from . import kalman
from .constants import FEW, WORTH_A_LOOK
from .kalman import PRECISION, Gains, Symmetric, Vector
from .spacing import step_to
from .state import Bank, Series

WHITE, RED, RATE, ROUGHNESS, WALK, TURNS, PRICE, STEP_RATE, TURN_RATE, ACTIVE = range(10)
"""Of `Bank.settings`: the `Variances`; 1 if the trend has a slope; the price of a jump; the rates
at which a step and a turn cease to sway the scores; and 1 if the lane may add shocks."""
SQUARES, COUNT, NUMBER, SETTING_ROWS = range(10, 14)
"""The squared innovations of the last filter, the number of its shocks, and that of the lane."""
COST, HOPE, PRIOR, SUM, SETTING, TOTAL_ROWS = 0, 1, 2, 3, 4, 8
"""-2 ln of the posterior; the same as expected of the revised shocks; the setting's own price."""
REST, WEIGHT, DECAY, GAIN_FIELDS = range(3, 7)
"""After the gains on the state: the rest of the `Gains`, and the decay of the red noise."""
STEP, TURN, FADING, KIND, PAID, ERROR = range(SHOCK_FIELDS := 6)
"""The variances of a shock to the level, the slope and the red noise; its kind and price; and the
variance that is added to an outlier."""
SQUARE, PEAK, INFORMATION, SCORES = 0, 1, 2, 8
"""Of `Bank.evidence`: the sample's z²; that of a shock if no later site has more; N; and each r."""
NOTHING, SCREENED, PROPOSED = range(3)

BLOCK = 32
"""So many sites stay in the fastest cache. After them, sums go into double precision."""


@inline
def get(table: Singles, row: int, field: int) -> Lanes:
    return load(table, row, SINGLES * field)


@inline
def put(table: Singles, row: int, field: int, lanes: Lanes) -> None:
    overwrite(table, row, SINGLES * field, lanes)


@inline
def get_vector(table: Singles, row: int, at: int) -> Vector:
    return Vector(get(table, row, at), get(table, row, at + 1), get(table, row, at + 2))


@inline
def put_vector(table: Singles, row: int, at: int, vector: Vector) -> None:
    for k in range(3):
        put(table, row, at + k, vector[k])


@inline
def setting(bank: Bank, row: int) -> Lanes:
    return get(bank.settings, row, 0)


@inline
def _gain_at(gains: Singles, i: int) -> Gains:
    k0, k1, k2 = get_vector(gains, i, 0)
    return Gains(k0, k1, k2, get(gains, i, REST), get(gains, i, WEIGHT))


@kernel
def add_to(bank: Bank, row: int, lanes: Lanes) -> None:
    for lane in range(SINGLES):
        bank.totals[row, lane] += pick(lanes, lane)


@inline
def relief(count: Lanes, crowd: float) -> Lanes:
    """By how much the price of a jump falls in a series that has so many."""
    return 2.0 * logarithm(1.0 + crowd * count * count / (count + FEW))


@inline
def _follow(series: Series, bank: Bank, c: int, low: int, high: int) -> None:
    """Take a block of column c through the gains, and add it to the normal equations."""
    mean, y = get_vector(bank.states, c, 0), series.columns[c]
    values, gains = bank.innovations, bank.gains
    for i in range(low, high):
        way = step_to(series.x, i), get(gains, i, DECAY), y[i] - y[max(i - 1, 0)]
        mean, innovation = kalman.follow(mean, way[0], way[1], way[2], _gain_at(gains, i))
        put(values, c, i, innovation)
    put_vector(bank.states, c, 0, mean)
    n_later = len(series.columns) - max(c, series.n)
    for a in range(len(series.prior) - 1, len(series.prior) - 1 - n_later, -2):
        ours, theirs = get(bank.normal, c, a), get(bank.normal, c, max(a - 1, 0))
        for i in range(low, high):
            weighted = get(values, c, i) * get(gains, i, WEIGHT)
            ours = ours + weighted * get(values, series.n + a, i)
            theirs = theirs + weighted * get(values, max(series.n + a - 1, c), i)
        put(bank.normal, c, max(a - 1, 0), theirs)
        put(bank.normal, c, a, ours)


@kernel
def _remove_regressors(series: Series, bank: Bank) -> None:
    """Solve the normal equations. Each component's row of them becomes its coefficients."""
    normal, values, n, k = bank.normal, bank.innovations, series.n, len(series.prior)
    for a in range(k):
        prior = series.prior[a] * series.noise.variance
        pivot = larger(get(normal, n + a, a), 0.0) * (1.0 + PRECISION) + 1.0 / prior
        add_to(bank, signed(COST), logarithm(pivot * prior))
        put(normal, n + a, a, 1.0 / pivot)
        for c in range(n + k):
            share = get(normal, c if c < n else n + a, a if c < n else c - n) / pivot
            for b in range(max(a + 1, c - n), k if c < n or c > n + a else 0):
                put(normal, c, b, get(normal, c, b) - share * get(normal, n + a, b))
    for j in range(n):
        for a in range(k - 1, -1, -1):
            size = get(normal, j, a)
            for b in range(a + 1, k):
                size = size - get(normal, n + a, b) * get(normal, j, b)
            size = size * get(normal, n + a, a)
            put(normal, j, a, size)
            add_to(bank, signed(SUM), size * size / (series.prior[a] * series.noise.variance))
        for i in range(len(series.x)):
            rest = get(values, j, i)
            for a in range(k):
                rest = rest - get(normal, j, a) * get(values, n + a, i)
            put(values, j, i, rest)


@kernel
def run_filters(series: Series, bank: Bank) -> None:
    """Leave the gains, the innovations, and the COST of each lane."""
    x, noise, c = series.x, series.noise, series.terms.constants
    shocks, gains = bank.shocks, bank.gains
    zero = paid = count = decay = spread_singles(0.0)
    for lane in range(SINGLES):
        bank.totals[COST, lane] = bank.totals[SUM, lane] = 0.0
    for column in range(len(series.columns)):
        put_vector(bank.states, column, 0, Vector(zero, zero, zero))
        for a in range(len(series.prior)):
            put(bank.normal, column, a, zero)
    m, red, last = len(x), setting(bank, RED) * noise.level[0], -1.0
    slope = setting(bank, ROUGHNESS) * m + setting(bank, TURNS) * (12.0 * noise.variance / m**2)
    p = Symmetric(zero + PRECISION**-2, zero, red, slope, zero, red)
    for low in range(0, m, BLOCK):
        logs, high = zero, min(low + BLOCK, m)
        for i in range(low, high):
            d, level = step_to(x, i), noise.level[i]
            if d != last:
                decay, last = kalman.decay_over(d, setting(bank, RATE)), d
            step, turn = setting(bank, WALK) * (d * level), setting(bank, ROUGHNESS) * (d * level)
            red = setting(bank, RED) * level * (1.0 - decay * decay)
            variance = setting(bank, WHITE) * (level * series.r[i])
            if bank.has_shock[i]:
                step, red = step + get(shocks, i, STEP), red + get(shocks, i, FADING)
                turn = turn + get(shocks, i, TURN) * setting(bank, TURNS)
                variance = variance + get(shocks, i, ERROR)
                paid = (
                    paid + get(shocks, i, PAID) + where(get(shocks, i, ERROR) > 0.0, c.outlier, 0.0)
                )
                count = count + where(get(shocks, i, KIND) > 0.0, 1.0, 0.0)
            p = kalman.predict(p, d, decay, Vector(step, turn, red))
            p, gain = kalman.update(p, variance, PRECISION)
            put_vector(gains, i, 0, Vector(gain.k0, gain.k1, gain.k2))
            put_vector(gains, i, REST, Vector(gain.rest, gain.precision, decay))
        for i in range(low, high, 2):
            second = get(gains, i + 1, WEIGHT) if i + 1 < high else zero + 1.0
            logs = logs - logarithm(get(gains, i, WEIGHT) * second)
        add_to(bank, signed(COST), logs)
        for column in range(len(series.columns) - 1, -1, -1):
            _follow(series, bank, column, low, high)
    if len(series.prior):
        _remove_regressors(series, bank)
    for low in range(0, m, BLOCK):
        squares = zero
        for j in range(series.n):
            for i in range(low, min(low + BLOCK, m)):
                innovation = get(bank.innovations, j, i)
                squares = squares + innovation * innovation * get(gains, i, WEIGHT)
        add_to(bank, signed(SUM), squares)

    paid = paid + count * (setting(bank, PRICE) - relief(count / np.e, c.crowd))
    put(bank.settings, COUNT, 0, count)
    for lane in range(SINGLES):
        square = bank.totals[SUM, lane] / (series.n * noise.dof)
        factor = max(square, noise.floor)
        cost = bank.totals[COST, lane] + noise.dof * (np.log(factor) + square / factor)
        cost = series.terms.n_independent * cost + pick(paid, lane) + bank.totals[PRIOR, lane]
        bank.totals[COST, lane] = bank.totals[HOPE, lane] = cost if cost < np.inf else np.inf
        bank.settings[SQUARES, lane] = factor * noise.dof


@inline
def outlier_square(series: Series) -> float:
    """The sum of z² from which a sample is cheaper as an outlier."""
    price, n = series.terms.constants.outlier, series.terms.n_independent
    return price + n * (1.0 + np.log(3.0 + price / n)) if series.terms.robust else np.inf


@inline
def swayed(peak: Lanes, distance: Lanes, bank: Bank) -> Lanes:
    """The z² that a shock may cause at a distance. The `peak` of a turn is given as negative."""
    rate = where(peak > 0.0, setting(bank, STEP_RATE), setting(bank, TURN_RATE))
    return larger(peak, 0.0 - peak) * smaller(2.0 - distance * rate, 1.0)


@kernel
def run_smoothers(series: Series, bank: Bank) -> None:
    """Write the evidence of the sites that have a shock, or might use one in some lane."""
    x, states, out, weight = series.x, bank.states, bank.evidence, series.terms.n_independent
    zero = peak = age = later = spread_singles(0.0)
    for j in range(series.n):
        put_vector(states, j, 0, Vector(zero, zero, zero))
    n = Symmetric(zero, zero, zero, zero, zero, zero)
    unit = setting(bank, SQUARES) * (series.n / (series.noise.dof * weight))
    least = where(setting(bank, ACTIVE) > 0.0, (WORTH_A_LOOK + (weight - 1)) * unit, np.inf)
    outlier, rarer = outlier_square(series) * unit, series.terms.constants.pulse * unit
    for i in range(len(x) - 1, -1, -1):
        gain, d, decay = _gain_at(bank.gains, i), step_to(x, i), get(bank.gains, i, DECAY)
        n, alone = kalman.inform(n, gain)
        errors = steps = turns = pulses = added = zero
        for j in range(series.n):
            r, error = kalman.score(get_vector(states, j, 0), get(bank.innovations, j, i), gain)
            put_vector(states, j, 3, r)
            put_vector(states, j, 0, kalman.score_before(r, d, decay))
            errors, steps = errors + error * error, steps + r.a0 * r.a0
            turns, pulses = turns + r.a1 * r.a1, pulses + (r.a0 + r.a2) * (r.a0 + r.a2)
        turns = turns * setting(bank, TURNS) / n.a11 - rarer
        steps = larger(pulses / (n.a00 + 2.0 * n.a02 + n.a22) - rarer, steps / n.a00)
        square, own = larger(turns, steps), where(turns > steps, 0.0 - turns, steps)
        if bank.has_shock[i]:
            had, added = get(bank.shocks, i, KIND) > 0.0, get(bank.shocks, i, ERROR)
            square, peak = where(had, 0.0, square), where(had, 0.0, peak)
        is_peak = square > larger(larger(swayed(peak, age, bank), later), least)
        peak, age, later = where(is_peak, own, peak), where(is_peak, d, age + d), square
        bank.stage[i] = bank.has_shock[i] or as_bits(is_peak | (errors > outlier * alone)) > 0
        if bank.stage[i]:
            white = setting(bank, WHITE) * (series.noise.level[i] * series.r[i])
            put(
                out, i, SQUARE, errors / (alone * alone * unit * larger(1.0 / alone - added, white))
            )
            put(out, i, PEAK, where(is_peak, own / unit * min(i, 1), 0.0))
            put_vector(out, i, INFORMATION, Vector(n.a00, n.a01, n.a02))
            put_vector(out, i, INFORMATION + 3, Vector(n.a11, n.a12, n.a22))
            for j in range(series.n):
                put_vector(out, i, SCORES + 3 * j, get_vector(states, j, 3))
        n = kalman.information_before(n, d, decay)
