"""A seasonal cycle of four harmonics, fitted together with the trend.

The trend's Kalman filter runs over the data and over each harmonic. Regressing the data's
innovations on those of the harmonics is then the joint least-squares fit, and doing so
recursively gives the joint energy of every prefix in one pass. The eight waves fill the lanes.
"""

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Lanes
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import load, spread, store, total
from ..exact.curve import midpoint
from ..exact.kalman import Covariance, begin, follow, observe, step_of
from ..exact.problem import Sites
from .bench import Bench

N_WAVES = WIDTH
MOST_STRETCHES = 32
LEAST_SITES = 2 * N_WAVES
"""A stretch with fewer sites, or shorter than the period, shares the cycle of the series."""

# `Bench.regression` holds the coefficients' covariance in its first rows, then a scratch row.
# Component j has its coefficients in row STATE + 2 j, and its trend's value and slope in the next.
SCRATCH, STATE = WIDTH, WIDTH + 1


@kernel
def fill_waves(waves: Floats, row: int, turns: float) -> None:
    """Cosine and sine of each harmonic, scaled by its prior size, which falls with its order."""
    angle = 2.0 * np.pi * (turns - np.floor(turns))
    cos1, sin1 = np.cos(angle), np.sin(angle)
    cos, sin = cos1, sin1
    for k in range(WIDTH // 2):
        waves[row, 2 * k], waves[row, 2 * k + 1] = cos / (k + 1), sin / (k + 1)
        cos, sin = cos * cos1 - sin * sin1, sin * cos1 + cos * sin1


@kernel
def _forget(bench: Bench, prior: float, around: int) -> None:
    """Start a regression with variance `prior` about the cycle of stretch `around`, or zero."""
    state, n_components = bench.regression, bench.y.shape[1]
    for k in range(WIDTH):
        store(state, k, 0, 0.0)
        state[k, k] = prior
    for j in range(n_components):
        mean = load(bench.cycles, around * n_components + j, 0) if around >= 0 else spread(0.0)
        store(state, STATE + 2 * j, 0, mean)


@inline
def _learn(state: Floats, waves: Lanes, variance: float) -> tuple[Lanes, float]:
    """Update the coefficients' covariance; return their gain and the innovation's precision."""
    store(state, SCRATCH, 0, waves)
    spreading = spread(0.0)
    for k in range(WIDTH):
        spreading = spreading + load(state, k, 0) * state[SCRATCH, k]
    precision = 1.0 / (variance + max(total(spreading * waves), 0.0))
    store(state, SCRATCH, 0, spreading)
    for k in range(WIDTH):
        store(state, k, 0, load(state, k, 0) - spreading * state[SCRATCH, k] * precision)
    return spreading * precision, precision


@kernel
def _regress(
    sites: Sites, q: float, flat: bool, first: int, final: int, bench: Bench, energies: Floats
) -> None:
    """Take in one segment of the trend, from site `first` to site `final`, either way.

    `energies[i]` receives the joint energy up to site i.
    """
    x, r, y = sites
    state, step = bench.regression, 1 if final >= first else -1
    i = first if flat or first == final else first + step
    h = abs(x[i] - x[first]) if i != first else 1.0
    now = begin(r[first], step_of(h, q, r[i])) if i != first else Covariance(r[i], 0.0, 0.0, 0.0)
    f = load(bench.waves, i, 0)
    s = (f - load(bench.waves, first, 0)) / h
    for j in range(y.shape[1]):
        trend = state[STATE + 2 * j + 1]
        trend[0] = y[i, j] + bench.season[i, j]
        trend[1] = (trend[0] - (y[first, j] + bench.season[first, j])) / h
    energy = energies[first] = energies[i] = 0.0

    while i != final:
        i += step
        h = abs(x[i] - x[i - step])
        now, gain = observe(now, step_of(h, q, r[i]))
        f, s, waves = follow(f, s, h, load(bench.waves, i, 0), gain)
        pull, precision = _learn(state, waves, 1.0 / gain.precision)
        for j in range(y.shape[1]):
            trend, cycle = state[STATE + 2 * j + 1], load(state, STATE + 2 * j, 0)
            value = y[i, j] + bench.season[i, j]
            trend[0], trend[1], v = follow(trend[0], trend[1], h, value, gain)
            v -= total(cycle * waves)
            store(state, STATE + 2 * j, 0, cycle + pull * v)
            energy += v * v * precision
        energies[i] = energy


@kernel
def prior_variance(sites: Sites, q: float, flat: bool, bench: Bench) -> float:
    """A cycle may be as large as all that the trend leaves unexplained."""
    m = len(sites.x)
    _forget(bench, 0.0, signed(-1))
    _regress(sites, q, flat, signed(0), m - 1, bench, bench.energies[0])
    return 2.0 * bench.energies[0, m - 1] / m


@kernel
def find_stretches(
    sites: Sites, q: float, flat: bool, prior: float, price: float, bench: Bench
) -> int:
    """Split the series where trend and cycle together break, best split first, and count parts.

    A split must save `price` times the energy per value that remains. Cycles differ a little
    from year to year in any record, so the splits stand only if they save half of all energy.
    """
    breaks, forward, backward = bench.breaks, bench.energies[0], bench.energies[1]
    breaks[0], breaks[1] = 0, len(sites.x)
    n, k, whole, remaining = 1, 0, np.nan, 0.0
    while k < n < MOST_STRETCHES:
        low, high = signed(breaks[k]), signed(breaks[k + 1])
        _forget(bench, prior, signed(-1))
        _regress(sites, q, flat, low, high - 1, bench, forward)
        whole = forward[high - 1] if n == 1 else whole
        _forget(bench, prior, signed(-1))
        _regress(sites, q, flat, high - 1, low, bench, backward)
        lowest, split = np.inf, 0
        for i in range(low + 2, high - 1):
            if forward[i - 1] + backward[i] < lowest:
                lowest, split = forward[i - 1] + backward[i], i
        values = (high - low) * sites.y.shape[1]
        if high - low >= LEAST_SITES and forward[high - 1] - lowest > price * lowest / values:
            for later in range(n, k, -1):
                breaks[later + 1] = breaks[later]
            breaks[k + 1] = split
            n += 1
        else:
            remaining += forward[high - 1]
            k += 1
    if remaining > 0.5 * whole:
        breaks[1], n = len(sites.x), 1
    return n


@kernel
def _fit_stretch(sites: Sites, q: float, flat: bool, k: int, into: int, bench: Bench) -> None:
    """Take in stretch k, its trend broken at `Curve.bounds`, and save the cycle as `into`'s."""
    first, high, segment = signed(bench.breaks[k]), signed(bench.breaks[k + 1]), 0
    while first < high:
        while bench.curve.bounds[segment] <= first:
            segment += 1
        stop = min(high, signed(bench.curve.bounds[segment]))
        _regress(sites, q, flat, first, stop - 1, bench, bench.energies[0])
        first = stop
    n_components = sites.y.shape[1]
    for j in range(n_components):
        store(bench.cycles, into * n_components + j, 0, load(bench.regression, STATE + 2 * j, 0))


@kernel
def fit_cycles(
    sites: Sites,
    q: float,
    flat: bool,
    period: float,
    prior: float,
    n_stretches: int,
    bench: Bench,
) -> None:
    """Fit one cycle to the series, then let each long stretch depart from it; fill the season."""
    x, n_components = sites.x, sites.y.shape[1]
    shared = n_stretches - 1  # the last stretch's place holds the shared cycle until its turn
    _forget(bench, prior, signed(-1))
    for k in range(n_stretches):
        _fit_stretch(sites, q, flat, k, shared, bench)
    for k in range(n_stretches if shared else 0):
        low, high = bench.breaks[k], bench.breaks[k + 1]
        long_enough = high - low >= LEAST_SITES and x[high - 1] - x[low] >= period
        _forget(bench, prior if long_enough else 0.0, shared)
        _fit_stretch(sites, q, flat, k, k, bench)
    for k in range(n_stretches):
        for i in range(bench.breaks[k], bench.breaks[k + 1]):
            for j in range(n_components):
                cycle = load(bench.cycles, k * n_components + j, 0)
                bench.season[i, j] = total(cycle * load(bench.waves, i, 0))


@inline
def season_at(sites: Sites, period: float, t: float, bench: Bench, out: Floats) -> None:
    """The season of each component at any t, or NaN where t is not finite."""
    k = 0
    while bench.breaks[k + 1] < len(sites.x) and t >= midpoint(sites.x, bench.breaks[k + 1] - 1):
        k += 1
    fill_waves(bench.regression, signed(SCRATCH), (t - sites.x[0]) / period)
    waves = load(bench.regression, SCRATCH, 0)
    for j in range(len(out)):
        out[j] = total(load(bench.cycles, k * len(out) + j, 0) * waves)
