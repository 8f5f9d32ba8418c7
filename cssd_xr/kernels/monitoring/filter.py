"""The monitor's Kalman filter, for eight readings of a series at once.

The state is the level and slope of the trend, the red noise, and the coefficients of the
regressors. Its covariance is kept in units of the variance of the white noise, which is learnt on
the way. With a conjugate prior for that, predictions follow Student's t. Components share the
covariance. The filter is a row of a table, and each of its fields is one set of lanes.
"""

from typing import NamedTuple

from ..compiler.arrays import WIDTH, Floats, Lanes
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import (
    as_bits,
    larger,
    load,
    logarithm,
    overwrite,
    rough_logarithm,
    smaller,
    spread,
    where,
)
from ..model.kalman import decay_over, long_run
from ..model.state import Setting

SPREAD, SQUARE, INCREMENT, SKIPS, PRECISION, PER_COUNT, RATE = range(7)
"""Of the coming site: the variance of its innovation, z², its cost, and whether it is skipped; then
the inverses of SPREAD, of COUNT and of COUNT + 1."""
COST, BORN, BURST, NOISE_VARIANCE, COUNT, SKIPPED = range(7, 13)
"""In a state of version 0.7 or 0.8, BURST is the trend's extra freedom since it was BORN. COUNT is
the number of sites that the noise rests on, and SKIPPED counts outliers in a row."""
P00, P01, P02, P11, P12, P22 = range(13, CROSS := 19)
"""From CROSS on follow each regressor's covariances with these three states."""

WIDEST_PRIOR = 1e6
"""In noise variances. More would cost the precision of the covariance."""


OUTLIER, FURTHER_OUTLIER = 8.8, 11.5
"""The price of skipping a site, which noise pays from about 3.2 σ, and of skipping the next too."""


class Pending(NamedTuple):
    """The site at which a series' filter stands, and the M - 1 that follow."""

    x: Floats  # (M,)
    r: Floats  # (M,), factors on the variance of the white noise
    y: Floats  # (M, D)
    design: Floats  # (M, K): the waves of the cycles
    prior: Floats  # (K,), the variances of their coefficients, in units of `variance`
    variance: float  # of the values
    floor: float  # the least variance of the noise
    shared: float  # factor on prices, for components whose noise is correlated
    memory: float  # the number of sites that the noise level rests on, at most


class Layout(NamedTuple):
    """Where the fields begin whose number depends on the regressors and the components."""

    k: int  # the number of regressors
    n_components: int
    triangle: int  # the lower one of the regressors' covariance
    mean: int  # 3 + k for each component
    innovation: int  # of the coming site, like the next
    gain: int  # 3 + k
    site: int  # its factor on the variance, its k waves, and its values
    end: int


class Leg(NamedTuple):
    """The way to a site. Its numbers are lanes too, where each lane has a series of its own."""

    d: float  # its length
    x: float  # of the site
    most: float  # that the slope's variance may gain
    q: Lanes
    decay: Lanes


@inline
def layout_of(series: Pending) -> Layout:
    return layout_for(series.design.shape[1], series.y.shape[1])


@inline
def layout_for(k: int, n_components: int) -> Layout:
    mean = CROSS + 3 * k + k * (k + 1) // 2
    innovation = mean + n_components * (3 + k)
    gain = innovation + n_components
    site = gain + 3 + k
    return Layout(
        k, n_components, CROSS + 3 * k, mean, innovation, gain, site, site + 1 + k + n_components
    )


def n_fields(k: int, n_components: int) -> int:
    return CROSS + 3 * k + k * (k + 1) // 2 + (5 + k) * (1 + n_components) + k - 1


@inline
def get(table: Floats, row: int, field: int) -> Lanes:
    return load(table, row, WIDTH * field)


@inline
def put(table: Floats, row: int, field: int, lanes: Lanes) -> None:
    overwrite(table, row, WIDTH * field, lanes)


@inline
def intensity_of(setting: Setting) -> Lanes:
    square = setting.width * setting.width
    return long_run(setting) / (square * square)


@inline
def leg_to(x: Lanes, d: Lanes, setting: Setting) -> Leg:
    most = 1e3 * WIDEST_PRIOR / (1.0 + d * d)
    return Leg(d, x, most, intensity_of(setting), decay_over(d, 1.0 / setting.time))


@kernel
def begin(table: Floats, series: Pending, level: float, count: float) -> None:
    """Row 0 becomes the prior of levels whose noise is 1, as far as `count` sites would show."""
    at, row = layout_of(series), signed(0)
    for field in range(at.end):
        put(table, row, field, 0.0)
    for a in range(at.k):
        put(
            table,
            row,
            diagonal(at, a),
            min((series.variance + 1.0) * series.prior[a], 1e3 * WIDEST_PRIOR),
        )
    put(table, row, P00, level)
    put(table, row, NOISE_VARIANCE, 1.0)
    put(table, row, COUNT, count)


@inline
def diagonal(at: Layout, a: int) -> int:
    return at.triangle + a * (a + 3) // 2


@inline
def predict(table: Floats, row: int, at: Layout, setting: Setting, leg: Leg) -> None:
    """Move on to the next site."""
    (d, x, most, q, decay), red = leg, setting.red
    age = (x + 3.0) - get(table, row, BORN)
    gained = smaller((q + get(table, row, BURST) / (age * age * age)) * d, most)
    p01, p11, p12 = get(table, row, P01), get(table, row, P11), get(table, row, P12)
    growth = setting.walk + 2.0 * p01 + d * (p11 + gained * (1 / 3))
    put(table, row, P00, get(table, row, P00) + d * growth)
    put(table, row, P01, p01 + d * (p11 + 0.5 * gained))
    put(table, row, P11, p11 + gained)
    put(table, row, P02, (get(table, row, P02) + d * p12) * decay)
    put(table, row, P12, p12 * decay)
    put(table, row, P22, red + (get(table, row, P22) - red) * (decay * decay))
    for a in range(at.k):
        _carry(table, row, CROSS + 3 * a, leg)
    for j in range(at.n_components):
        _carry(table, row, at.mean + j * (3 + at.k), leg)


@inline
def _carry(table: Floats, row: int, first: int, leg: Leg) -> None:
    """Of three fields that go with the level, the slope and the red noise."""
    put(table, row, first, get(table, row, first) + leg.d * get(table, row, first + 1))
    put(table, row, first + 2, get(table, row, first + 2) * leg.decay)


@inline
def innovate(table: Floats, row: int, at: Layout) -> None:
    """Write the gains and innovations of the site, their variance, and their sum of squares."""
    h, p02 = at.site + 1, get(table, row, P02)
    g0, g1 = get(table, row, P00) + p02, get(table, row, P01) + get(table, row, P12)
    g2, total, squares = get(table, row, P22) + p02, spread(0.0), spread(0.0)
    for a in range(at.k):
        c0, c2 = get(table, row, CROSS + 3 * a), get(table, row, CROSS + 3 * a + 2)
        g0, g2, own = g0 + get(table, row, h + a) * c0, g2 + get(table, row, h + a) * c2, c0 + c2
        g1 = g1 + get(table, row, h + a) * get(table, row, CROSS + 3 * a + 1)
        for b in range(a):
            own = own + get(table, row, h + b) * get(table, row, diagonal(at, a) - a + b)
        for b in range(a, at.k):
            own = own + get(table, row, h + b) * get(table, row, diagonal(at, b) - b + a)
        put(table, row, at.gain + 3 + a, own)
        total = total + get(table, row, h + a) * own
    put(table, row, at.gain, g0)
    put(table, row, at.gain + 1, g1)
    put(table, row, at.gain + 2, g2)
    for j in range(at.n_components):
        mean = at.mean + j * (3 + at.k)
        v = get(table, row, h + at.k + j) - get(table, row, mean) - get(table, row, mean + 2)
        for a in range(at.k):
            v = v - get(table, row, h + a) * get(table, row, mean + 3 + a)
        put(table, row, at.innovation + j, v)
        squares = squares + v * v if j else v * v
    total = g0 + g2 + total if at.k else g0 + g2
    put(table, row, SPREAD, larger(total, 0.0) + get(table, row, at.site))
    put(table, row, SQUARE, squares * (1.0 / at.n_components))


@inline
def standardise(table: Floats, row: int) -> None:
    """Turn the mean square into z². One division serves for four."""
    noise, count = get(table, row, NOISE_VARIANCE), get(table, row, COUNT)
    variance, counts = get(table, row, SPREAD) * noise, count * (count + 1.0)
    inverse = 1.0 / (variance * counts)
    put(table, row, SQUARE, (get(table, row, SQUARE) * counts) * inverse)
    put(table, row, PRECISION, (counts * noise) * inverse)
    put(table, row, RATE, (variance * count) * inverse)
    put(table, row, PER_COUNT, (variance * (count + 1.0)) * inverse)


@inline
def price_site(table: Floats, row: int, at: Layout, series: Pending) -> None:
    """What it costs to take the site, or to skip it if that is less."""
    n, square = at.n_components, get(table, row, SQUARE)
    count, per_count = get(table, row, COUNT), get(table, row, PER_COUNT)
    scale = n * logarithm(get(table, row, SPREAD) * get(table, row, NOISE_VARIANCE))
    cost = (count + 1.0) * n * logarithm(1.0 + square * per_count) + (1.0 - 0.5 * n) * per_count
    skips = spread(0.0)
    # A site costs less than 1.5 (n z² + 1/2), so most need not be priced as outliers.
    if as_bits(square * n > OUTLIER * series.shared / 1.5 - 0.5):
        skipped = get(table, row, SKIPPED)
        price = where(skipped > 0.0, FURTHER_OUTLIER, OUTLIER) + 2.5 * (n - 1)
        skip = price * series.shared + (n + 1) * rough_logarithm(1.0 + square * (1 / 9))
        skips, cost = where(skip < cost, 1.0, 0.0), smaller(skip, cost)
    put(table, row, SKIPS, skips)
    put(table, row, INCREMENT, cost + scale)


@inline
def assess(table: Floats, row: int, at: Layout, series: Pending, i: int) -> None:
    """Describe site i: its innovation, and what it costs."""
    put(table, row, at.site, series.r[i])
    for a in range(at.k):
        put(table, row, at.site + 1 + a, series.design[i, a])
    for j in range(at.n_components):
        put(table, row, at.site + 1 + at.k + j, series.y[i, j])
    innovate(table, row, at)
    standardise(table, row)
    price_site(table, row, at, series)


@inline
def update(table: Floats, row: int, at: Layout, floor: float, memory: float) -> None:
    """Take in the site that was assessed, unless it is skipped."""
    skips, noise = get(table, row, SKIPS), get(table, row, NOISE_VARIANCE)
    taken, learnt = 1.0 - skips, get(table, row, SQUARE) - 1.0
    precision, rate = taken * get(table, row, PRECISION), taken * get(table, row, RATE)
    put(table, row, NOISE_VARIANCE, larger(noise + noise * rate * learnt, floor))
    put(table, row, COUNT, smaller(get(table, row, COUNT) + taken, memory))
    put(table, row, COST, get(table, row, COST) + get(table, row, INCREMENT))
    put(table, row, SKIPPED, skips * (get(table, row, SKIPPED) + 1.0))
    g0, g1 = get(table, row, at.gain), get(table, row, at.gain + 1)
    g2 = get(table, row, at.gain + 2)
    k0, k1, k2 = g0 * precision, g1 * precision, g2 * precision
    put(table, row, P00, get(table, row, P00) - k0 * g0)
    put(table, row, P01, get(table, row, P01) - k0 * g1)
    put(table, row, P02, get(table, row, P02) - k0 * g2)
    put(table, row, P11, get(table, row, P11) - k1 * g1)
    put(table, row, P12, get(table, row, P12) - k1 * g2)
    put(table, row, P22, get(table, row, P22) - k2 * g2)
    for a in range(at.k):
        g, cross = get(table, row, at.gain + 3 + a), CROSS + 3 * a
        put(table, row, cross, get(table, row, cross) - k0 * g)
        put(table, row, cross + 1, get(table, row, cross + 1) - k1 * g)
        put(table, row, cross + 2, get(table, row, cross + 2) - k2 * g)
        g = g * precision
        for b in range(a + 1):
            field = diagonal(at, a) - a + b
            put(table, row, field, get(table, row, field) - g * get(table, row, at.gain + 3 + b))
    for j in range(at.n_components):
        v, mean = get(table, row, at.innovation + j) * precision, at.mean + j * (3 + at.k)
        for a in range(3 + at.k):
            gain = get(table, row, at.gain + a)
            put(table, row, mean + a, get(table, row, mean + a) + v * gain)
