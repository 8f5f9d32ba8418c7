"""The filters and smoothers of the bank. Each lane has a setting and shocks of its own.

A shock adds variance to the state before a site, or to the sample itself if that is an outlier.
Regressors go through the same gains as the data, and are integrated out at the end.
"""

import numpy as np

from ..compiler.arrays import SINGLES, Lanes
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import (
    as_bits,
    larger,
    logarithm,
    pick,
    smaller,
    spread_singles,
    where,
)
from . import kalman
from .constants import FEW, SHORTEST_LAG, WORTH_A_LOOK
from .kalman import PRECISION, Gains, Symmetric, Vector
from .settings import derive
from .spacing import step_to
from .state import Bank, Series
from .tables import (
    ACTIVE,
    COST,
    COUNT,
    ERROR,
    FADING,
    HOPE,
    INFORMATION,
    KIND,
    PAID,
    PEAK,
    PRICE,
    RATE,
    RED,
    ROUGHNESS,
    SAVING,
    SCORES,
    SQUARE,
    SQUARES,
    STEP,
    STEP_RATE,
    SUM,
    TURN,
    TURN_RATE,
    TURNS,
    WALK,
    WEIGHT,
    WHITE,
    add_to,
    get,
    get_vector,
    put,
    put_vector,
    setting,
)

BLOCK = 32
"""After so many sites, sums go into double precision."""


@inline
def _variance(series: Series, bank: Bank, i: int) -> tuple[Lanes, Lanes]:
    """Of the white noise at site i, and what an outlier adds to it."""
    added = get(bank.shocks, i, ERROR) if bank.has_shock[i] else spread_singles(0.0)
    return setting(bank, WHITE) * (series.noise.level[i] * series.r[i]), added


@inline
def relief(count: Lanes, crowd: float) -> Lanes:
    """By how much the price of a jump falls in a series that has so many."""
    return 2.0 * logarithm(1.0 + crowd * count * count / (count + FEW))


@inline
def _follow(series: Series, bank: Bank, i: int, decay: Lanes, gain: Gains) -> None:
    """Take site i of each column through the gains."""
    values, d = bank.innovations, step_to(series.x, i)
    for c in range(len(series.columns)):
        change = series.columns[c, i] - series.columns[c, max(i - 1, 0)]
        mean, innovation = kalman.follow(get_vector(bank.states, c, 0), d, decay, change, gain)
        put_vector(bank.states, c, 0, mean)
        put(values, i, c, innovation)


@kernel
def _add_products(series: Series, bank: Bank, low: int, high: int) -> None:
    """Add some sites to the normal equations. Three sums at once need not wait for each other."""
    n, k, values = series.n, len(series.prior), bank.innovations
    for c in range(n + k):
        for a in range(k - 1, max(c - n, 0) - 1, -3):
            b, e = max(a - 1, 0), max(a - 2, 0)
            first, second, third = (
                get(bank.normal, c, a),
                get(bank.normal, c, b),
                get(bank.normal, c, e),
            )
            for i in range(low, high):
                weighted = get(values, i, c) * get(bank.gains, i, WEIGHT)
                first = first + weighted * get(values, i, n + a)
                second = second + weighted * get(values, i, n + b)
                third = third + weighted * get(values, i, n + e)
            put(bank.normal, c, e, third)
            put(bank.normal, c, b, second)
            put(bank.normal, c, a, first)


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
            rest = get(values, i, j)
            for a in range(k):
                rest = rest - get(normal, j, a) * get(values, i, n + a)
            put(values, i, j, rest)


@kernel
def run_filters(series: Series, bank: Bank) -> None:
    """Leave the gains, the innovations, and the COST of each lane."""
    x, noise, c = series.x, series.noise, series.terms.constants
    shocks, gains = bank.shocks, bank.gains
    zero = count = spread_singles(0.0)
    paid = derive(series, bank)
    for lane in range(SINGLES):
        bank.totals[COST, lane] = bank.totals[SUM, lane] = 0.0
    for column in range(len(series.columns)):
        put_vector(bank.states, column, 0, Vector(zero, zero, zero))
        for a in range(len(series.prior)):
            put(bank.normal, column, a, zero)
    m, red = len(x), setting(bank, RED) * noise.level[0]
    slope = setting(bank, ROUGHNESS) * m + setting(bank, TURNS) * (12.0 * noise.variance / m**2)
    p = Symmetric(zero + PRECISION**-2, zero, red, slope, zero, red)
    for low in range(0, m, BLOCK):
        logs = zero
        for i in range(low, min(low + BLOCK, m)):
            d, level = step_to(x, i), noise.level[i]
            lag = max(d, SHORTEST_LAG)
            decay = kalman.decay_over(lag, setting(bank, RATE))
            step, turn = setting(bank, WALK) * (lag * level), setting(bank, ROUGHNESS) * (d * level)
            red = setting(bank, RED) * level * (1.0 - decay * decay)
            white, added = _variance(series, bank, i)
            if bank.has_shock[i]:
                step, red = step + get(shocks, i, STEP), red + get(shocks, i, FADING)
                turn = turn + get(shocks, i, TURN) * setting(bank, TURNS)
                paid = paid + get(shocks, i, PAID) + where(added > 0.0, c.outlier, 0.0)
                count = count + where(get(shocks, i, KIND) > 0.0, 1.0, 0.0)
            p = kalman.predict(p, d, decay, Vector(step, turn, red))
            p, gain = kalman.update(p, white + added, PRECISION)
            put_vector(gains, i, 0, Vector(gain.k0, gain.k1, gain.k2))
            put(gains, i, WEIGHT, gain.precision)
            logs = logs - logarithm(gain.precision)
            _follow(series, bank, i, decay, gain)
        add_to(bank, signed(COST), logs)
        _add_products(series, bank, low, min(low + BLOCK, m))
    if len(series.prior):
        _remove_regressors(series, bank)
    for low in range(0, m, BLOCK):
        squares = zero
        for j in range(series.n):
            for i in range(low, min(low + BLOCK, m)):
                innovation = get(bank.innovations, i, j)
                squares = squares + innovation * innovation * get(gains, i, WEIGHT)
        add_to(bank, signed(SUM), squares)

    paid = paid + count * (setting(bank, PRICE) - relief(count / np.e, c.crowd))
    put(bank.settings, COUNT, 0, count)
    for lane in range(SINGLES):
        square = bank.totals[SUM, lane] / (series.n * noise.dof)
        factor = max(square, noise.floor)
        cost = bank.totals[COST, lane] + noise.dof * (np.log(factor) + square / factor)
        cost = series.terms.n_independent * cost + pick(paid, lane)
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
    n, row = Symmetric(zero, zero, zero, zero, zero, zero), signed(0)
    for field in range(INFORMATION):
        put(out, row, field, -np.inf if field == SAVING else 0.0)
    unit = setting(bank, SQUARES) * (series.n / (series.noise.dof * weight))
    least = where(setting(bank, ACTIVE) > 0.0, (WORTH_A_LOOK + (weight - 1)) * unit, np.inf)
    outlier, rarer = outlier_square(series) * unit, series.terms.constants.pulse * unit
    for i in range(len(x) - 1, -1, -1):
        (k0, k1, k2), precision = get_vector(bank.gains, i, 0), get(bank.gains, i, WEIGHT)
        (white, added), d = _variance(series, bank, i), step_to(x, i)
        gain = Gains(k0, k1, k2, (white + added) * precision, precision)
        decay = kalman.decay_over(max(d, SHORTEST_LAG), setting(bank, RATE))
        n, alone = kalman.inform(n, gain)
        errors = steps = turns = pulses = zero
        for j in range(series.n):
            r, error = kalman.score(get_vector(states, j, 0), get(bank.innovations, i, j), gain)
            put_vector(states, j, 3, r)
            put_vector(states, j, 0, kalman.score_before(r, d, decay))
            errors, steps = errors + error * error, steps + r.a0 * r.a0
            turns, pulses = turns + r.a1 * r.a1, pulses + (r.a0 + r.a2) * (r.a0 + r.a2)
        turns = turns * setting(bank, TURNS) / n.a11 - rarer
        steps = larger(pulses / (n.a00 + 2.0 * n.a02 + n.a22) - rarer, steps / n.a00)
        square, own = larger(turns, steps), where(turns > steps, 0.0 - turns, steps)
        if bank.has_shock[i]:
            had = get(bank.shocks, i, KIND) > 0.0
            square, peak = where(had, 0.0, square), where(had, 0.0, peak)
        is_peak = square > larger(larger(swayed(peak, age, bank), later), least)
        peak, age, later = where(is_peak, own, peak), where(is_peak, d, age + d), square
        is_listed = bank.has_shock[i] or as_bits(is_peak | (errors > outlier * alone)) > 0
        bank.rows[i], row = (row + 1) * is_listed, row + is_listed
        if is_listed:
            variance = alone * alone * unit * larger(1.0 / alone - added, white)
            put_vector(out, row, SAVING, Vector(zero - np.inf, zero, zero))
            put(out, row, SQUARE, errors / variance)
            put(out, row, PEAK, where(is_peak, own / unit * min(i, 1), 0.0))
            put_vector(out, row, INFORMATION, Vector(n.a00, n.a01, n.a02))
            put_vector(out, row, INFORMATION + 3, Vector(n.a11, n.a12, n.a22))
            for j in range(series.n):
                put_vector(out, row, SCORES + 3 * j, get_vector(states, j, 3))
        n = kalman.information_before(n, d, decay)
