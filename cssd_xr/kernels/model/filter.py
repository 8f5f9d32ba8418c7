"""The Kalman filter of the model, for eight settings at once.

The state is the level and slope of the trend, the red noise, and the coefficients of the
regressors. Its covariance is kept in units of the variance of the white noise, which is learnt on
the way. With a conjugate prior for that, predictions follow Student's t. Components share the
covariance. A history is a row of a table, and each of its fields is one set of lanes.
"""

from typing import Any, NamedTuple

import numpy as np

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
from ..inference.jumps import LEVEL, NOISE, SEASON, SLOPE
from .spacing import settled
from .state import (
    FAINT,
    HARMONICS,
    LEVELS,
    LINES,
    OWN_STATES,
    PULSE,
    Series,
    Setting,
    Terms,
    Variant,
)

SPREAD, SQUARE, INCREMENT, SKIPS, PRECISION, PER_COUNT, RATE = range(7)
"""Of the coming site: the variance of its innovation, z², its cost, and whether it is skipped; then
the inverses of SPREAD, of COUNT and of COUNT + 1."""
COST, NODE, N_JUMPS, LAST_JUMP, BORN, BURST, NOISE_VARIANCE, COUNT, SKIPPED = range(7, 16)
"""NODE is the latest event, and LAST_JUMP a site. BURST is the trend's extra freedom since it was
BORN. COUNT is the number of sites that the noise rests on, and SKIPPED counts outliers in a row."""
P00, P01, P02, P11, P12, P22 = range(16, CROSS := 22)
"""From CROSS on follow each regressor's covariances with these three states."""

WIDEST_PRIOR = 1e6
"""In noise variances. More would cost the precision of the covariance."""

_WAVES = tuple(range(2 * HARMONICS))


class Layout(NamedTuple):
    """Where the fields begin whose number depends on the regressors and the components."""

    regressors: Any  # their numbers, as a range or a tuple
    k: int  # how many they are
    n_components: int
    triangle: int  # the lower one of the regressors' covariance
    mean: int  # 3 + k for each component
    innovation: int  # of the coming site, like the next
    gain: int  # 3 + k
    end: int


class Leg(NamedTuple):
    """The way to a site, which all histories share."""

    d: float  # its length
    x: float  # of the site
    most: float  # that the slope's variance may gain
    q: Lanes
    decay: Lanes


@inline
def _sizes(series: Series, variant: Variant) -> tuple[Any, int, int]:
    if len(variant) == 0:
        return range(series.design.shape[1]), series.design.shape[1], series.y.shape[1]
    if len(variant) == OWN_STATES:
        return range(0), 0, 1
    return _WAVES, len(_WAVES), 1


@inline
def layout_of(series: Series) -> Layout:
    regressors, k, n_components = _sizes(series, series.variant)
    mean = CROSS + 3 * k + k * (k + 1) // 2
    innovation = mean + n_components * (3 + k)
    gain = innovation + n_components
    return Layout(regressors, k, n_components, CROSS + 3 * k, mean, innovation, gain, gain + 3 + k)


def n_fields(k: int, n_components: int) -> int:
    return CROSS + 3 * k + k * (k + 1) // 2 + (3 + k) * (1 + n_components) + n_components


@inline
def get(table: Floats, row: int, field: int) -> Lanes:
    return load(table, row, WIDTH * field)


@inline
def put(table: Floats, row: int, field: int, lanes: Lanes) -> None:
    overwrite(table, row, WIDTH * field, lanes)


@inline
def long_run(setting: Setting) -> Lanes:
    """The variance that the trend feels, in units of that of the white noise."""
    ratio = setting.time / setting.width
    return 1.0 + setting.red * (2.0 * setting.time + 0.5) / (1.0 + ratio * ratio)


@inline
def bandwidth_of(setting: Setting) -> float:
    """That of the spline which follows the data about as closely as the level does."""
    width = setting.width if setting.width < LINES else np.inf
    return min(width, np.sqrt(long_run(setting) / setting.walk))


@inline
def intensity_of(setting: Setting) -> Lanes:
    square = setting.width * setting.width
    return long_run(setting) / (square * square)


@inline
def step_to(x: Floats, i: int) -> float:
    """A stray site comes no further than the covariance can bear."""
    return min(x[i] - x[i - 1], 30.0 * len(x)) if i else 0.0


@inline
def decay_over(step: float, setting: Setting) -> Lanes:
    """Close to exp(-step / time)."""
    ratio = step / setting.time
    return 1.0 / (1.0 + ratio * (1.0 + ratio * (0.5 + ratio * (1 / 6))))


@inline
def leg_to(x: Floats, i: int, q: Lanes, decay: Lanes) -> Leg:
    d = step_to(x, i)
    return Leg(d, x[i], 1e3 * WIDEST_PRIOR / (1.0 + d * d), q, decay)


@inline
def _middle(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@inline
def first_noise(series: Series, terms: Terms, setting: Setting) -> Lanes:
    """The prior's variance of the white noise. Neighbours differ by part of the red noise too."""
    return terms.constants.guess * series.first / (1.0 + setting.red / setting.time)


@kernel
def begin(table: Floats, series: Series, setting: Setting, noise: Lanes) -> None:
    """Row 0 becomes the prior. Its level and slope go by the middle one of the first few values."""
    at, m, row = layout_of(series), len(series.x), signed(0)
    for field in range(at.end):
        put(table, row, field, spread(0.0))
    b, c, d, steepness = min(1, m - 1), min(2, m - 1), min(3, m - 1), 0.0
    for j in range(series.y.shape[1]):
        y = series.y[:, j]
        put(table, row, at.mean + j * (3 + at.k), spread(_middle(y[0], y[b], y[c])))
        steepness += _middle(y[b] - y[0], y[c] - y[b], y[d] - y[c]) ** 2 / series.y.shape[1]
    span, wide = float(settled(m)), (series.variance + series.first) / noise
    steepness *= steepness / (steepness + 30.0 * series.first)  # Noise alone gives a little.
    slope = intensity_of(setting) * span + 12.0 * wide / (span * span) + steepness / noise
    put(table, row, P00, smaller(wide, 1e3 * WIDEST_PRIOR))
    put(table, row, P11, where(setting.width < LEVELS, smaller(slope, 1e3 * WIDEST_PRIOR), 0.0))
    put(table, row, P22, setting.red)
    for a in at.regressors:
        put(table, row, diagonal(at, a), smaller(wide * series.prior[a], 1e3 * WIDEST_PRIOR))
    put(table, row, NOISE_VARIANCE, noise)
    put(table, row, COUNT, spread(2.0))
    put(table, row, NODE, spread(-1.0))


@inline
def diagonal(at: Layout, a: int) -> int:
    return at.triangle + a * (a + 3) // 2


@inline
def variance_of(table: Floats, at: Layout, state: int) -> Lanes:
    """In row 0."""
    field = P00 if state == 0 else P11 if state == 1 else P22
    return get(table, signed(0), diagonal(at, state - 3) if state > 2 else field)


@inline
def predict(table: Floats, row: int, at: Layout, setting: Setting, leg: Leg) -> Lanes:
    """Move on to the next site. Returns the variance that the slope has gained."""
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
    for a in at.regressors:
        _carry(table, row, CROSS + 3 * a, leg)
    for j in range(at.n_components):
        _carry(table, row, at.mean + j * (3 + at.k), leg)
    return gained


@inline
def _carry(table: Floats, row: int, first: int, leg: Leg) -> None:
    """Of three fields that go with the level, the slope and the red noise."""
    put(table, row, first, get(table, row, first) + leg.d * get(table, row, first + 1))
    put(table, row, first + 2, get(table, row, first + 2) * leg.decay)


@inline
def innovate(table: Floats, row: int, at: Layout, series: Series, i: int) -> None:
    """Write the gains and innovations of site i, their variance, and their sum of squares."""
    h, p02 = series.design[i], get(table, row, P02)
    g0, g1 = get(table, row, P00) + p02, get(table, row, P01) + get(table, row, P12)
    g2, total, squares = get(table, row, P22) + p02, spread(0.0), spread(0.0)
    for a in at.regressors:
        c0, c2 = get(table, row, CROSS + 3 * a), get(table, row, CROSS + 3 * a + 2)
        g0, g2, own = g0 + h[a] * c0, g2 + h[a] * c2, c0 + c2
        g1 = g1 + h[a] * get(table, row, CROSS + 3 * a + 1)
        for b in range(a):
            own = own + h[b] * get(table, row, diagonal(at, a) - a + b)
        for b in range(a, at.k):
            own = own + h[b] * get(table, row, diagonal(at, b) - b + a)
        put(table, row, at.gain + 3 + a, own)
        total = total + h[a] * own
    put(table, row, at.gain, g0)
    put(table, row, at.gain + 1, g1)
    put(table, row, at.gain + 2, g2)
    for j in range(at.n_components):
        mean = at.mean + j * (3 + at.k)
        v = series.y[i, j] - get(table, row, mean) - get(table, row, mean + 2)
        for a in at.regressors:
            v = v - h[a] * get(table, row, mean + 3 + a)
        put(table, row, at.innovation + j, v)
        squares = squares + v * v if j else v * v
    total = g0 + g2 + total if at.k else g0 + g2
    put(table, row, SPREAD, larger(total, 0.0) + series.r[i])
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
def price_site(table: Floats, row: int, at: Layout, series: Series, terms: Terms) -> None:
    """What it costs to take the site, or to skip it if that is less."""
    n, c, square = at.n_components, terms.constants, get(table, row, SQUARE)
    count, per_count = get(table, row, COUNT), get(table, row, PER_COUNT)
    scale = n * logarithm(get(table, row, SPREAD) * get(table, row, NOISE_VARIANCE))
    cost = (count + 1.0) * n * logarithm(1.0 + square * per_count) + (1.0 - 0.5 * n) * per_count
    skips = spread(0.0)
    # A site costs less than 1.5 (n z² + 1/2), so most need not be priced as outliers.
    if terms.robust and as_bits(square * n > min(c.outlier, c.further) * series.shared / 1.5 - 0.5):
        skipped = get(table, row, SKIPPED)
        price = where(skipped > 0.0, c.further, c.outlier) + 2.5 * (n - 1)
        skip = price * series.shared + (n + 1) * rough_logarithm(1.0 + square * (1 / 9))
        if terms.min_size > 1:  # So many in a row are a level.
            skip = skip + where(skipped + 1.5 > terms.min_size, 4.0 * c.further, 0.0)
        skips, cost = where(skip < cost, 1.0, 0.0), smaller(skip, cost)
    put(table, row, SKIPS, skips)
    put(table, row, INCREMENT, cost + scale)


@inline
def assess(table: Floats, row: int, at: Layout, series: Series, terms: Terms, i: int) -> None:
    """Describe site i: its innovation, and what it costs."""
    innovate(table, row, at, series, i)
    standardise(table, row)
    price_site(table, row, at, series, terms)


@inline
def update(table: Floats, row: int, at: Layout, floor: float, memory: Lanes) -> None:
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
    for a in at.regressors:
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


@inline
def change_noise(table: Floats, row: int, at: Layout, factor: Lanes) -> None:
    """Multiply the noise variance, while what is known of the trend and the cycle stays."""
    shrink = 1.0 / factor
    put(table, row, NOISE_VARIANCE, get(table, row, NOISE_VARIANCE) * factor)
    for field in range(P00, at.mean):
        put(table, row, field, get(table, row, field) * shrink)


@inline
def usual_size(table: Floats, row: int, series: Series, terms: Terms) -> Lanes:
    """The prior variance of an event's size, unless the innovation is larger still."""
    variance = get(table, row, SPREAD) * get(table, row, NOISE_VARIANCE)
    return 4.0 * variance + terms.constants.spread * series.variance


@inline
def _mean_square(table: Floats, row: int, at: Layout, state: int) -> Lanes:
    total, n_components = spread(0.0), at.n_components
    for j in range(n_components):
        mean = get(table, row, at.mean + j * (3 + at.k) + state)
        total = total + mean * mean
    return total / (n_components * get(table, row, NOISE_VARIANCE))


@inline
def renew(
    table: Floats, row: int, series: Series, terms: Terms, event: int, size: Lanes, x: float
) -> None:
    """Add variance to the slope and the cycle, as far as the `event` renews them."""
    at, c = layout_of(series), terms.constants
    size = smaller(size / get(table, row, NOISE_VARIANCE), WIDEST_PRIOR)
    if event & SLOPE:
        over = c.recovery if event & PULSE else c.turn
        slope = smaller(
            _mean_square(table, row, at, signed(1)) + size / (over * over), WIDEST_PRIOR
        )
        put(table, row, P11, get(table, row, P11) + slope)
    for a in range(series.n_waves if event & SEASON else 0):
        added = smaller(
            series.prior[a] ** 2 * size + _mean_square(table, row, at, 3 + a), WIDEST_PRIOR
        )
        put(table, row, diagonal(at, a), get(table, row, diagonal(at, a)) + added)
    if event & (LEVEL | SLOPE):
        put(table, row, BURST, size * (c.relaxation if event & PULSE else 0.0))
        put(table, row, BORN, spread(x))


@inline
def start_event(table: Floats, row: int, series: Series, terms: Terms, event: int, i: int) -> Lanes:
    """Let an event happen before site i, which was assessed without it. Returns its size.

    The prior of the size has heavy tails: it is as wide as the innovation, whose logarithm is paid.
    """
    at, square, usual = (
        layout_of(series),
        get(table, row, SQUARE),
        usual_size(table, row, series, terms),
    )
    noise = get(table, row, NOISE_VARIANCE)
    size = larger(square * get(table, row, SPREAD) * noise, usual)
    paid = size / usual
    if event & FAINT:
        size, paid = terms.constants.small * get(table, row, SPREAD) * noise, spread(1.0)
    if (
        event & (NOISE | LEVEL) == NOISE
    ):  # With a jump, the innovation says nothing of the new noise.
        change_noise(table, row, at, larger(larger(square / 2.0, 1 / 16), series.floor / noise))
    if event & NOISE:
        put(table, row, COUNT, spread(1.0))
    if event & LEVEL:
        added = smaller(size / noise, WIDEST_PRIOR)
        put(table, row, P00, get(table, row, P00) + added)
        for j in range(at.n_components):
            v, level = get(table, row, at.innovation + j), at.mean + j * (3 + at.k)
            put(table, row, level, get(table, row, level) + where(added < WIDEST_PRIOR, 0.0, v))
        paid = paid * larger(size / (noise * WIDEST_PRIOR), 1.0)
    elif event & SLOPE:  # The corner lies at the site before, so that this one feels it.
        size = usual + (size - usual) * (terms.constants.turn * terms.constants.turn)
    before = get(table, row, P11)
    renew(table, row, series, terms, event, size, series.x[i])
    if not event & LEVEL:
        lean(table, row, get(table, row, P11) - before, step_to(series.x, i))
    put(table, row, COST, get(table, row, COST) + at.n_components * logarithm(paid))
    return size


@inline
def lean(table: Floats, row: int, added: Lanes, lever: float) -> None:
    """The slope that gained this variance has acted for the length `lever` already."""
    put(table, row, P00, get(table, row, P00) + added * (lever * lever))
    put(table, row, P01, get(table, row, P01) + added * lever)
