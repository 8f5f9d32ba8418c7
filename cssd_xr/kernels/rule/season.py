"""A seasonal cycle of four harmonics, fitted together with the trend.

The trend's Kalman filter runs over the data and over each harmonic. Regressing the data's
innovations on those of the harmonics is then the joint least-squares fit, and doing so
recursively gives the joint energy of every prefix in one pass. The eight waves fill the lanes.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Integers, Lanes
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import load, pick, spread, store, total
from ..exact.curve import midpoint
from ..exact.kalman import Covariance, follow, fresh, observe, step_of
from ..exact.problem import Sites
from .evidence import innovate
from .histories import BROKEN
from .prices import intensity_of

N_WAVES = WIDTH
MOST_STRETCHES = 32

STIFF = 0.5
"""While a cycle is fitted, the bandwidth is at least this many periods, or it would compete."""

# `Season.regression` holds the coefficients' covariance in its first rows, then a scratch row.
# Component j has its coefficients in row STATE + 2 j, and its trend's value and slope in the next.
SCRATCH, STATE = WIDTH, WIDTH + 1


class Season(NamedTuple):
    """The cycles of one series, and the memory to fit them."""

    waves: Floats  # (N, 8): the harmonics of the period at each site
    breaks: Integers  # stretch k, which has one cycle, holds the sites breaks[k] to breaks[k+1] - 1
    cycles: Floats  # (stretches·D, 8): coefficients of the harmonics
    regression: Floats  # (9 + 2 D, 8): state of a recursive least-squares fit
    energies: Floats  # (2, N): of each prefix and each suffix, in that fit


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
def fill_all_waves(x: Floats, period: float, season: Season) -> None:
    for i in range(len(x)):
        fill_waves(season.waves, i, x[i] / period)


@kernel
def forget(season: Season, prior: float, around: int) -> None:
    """Start a regression with variance `prior` about the cycle of stretch `around`, or zero."""
    state, n_components = season.regression, (len(season.regression) - STATE) // 2
    for k in range(WIDTH):
        store(state, k, 0, 0.0)
        state[k, k] = prior
    for j in range(n_components):
        mean = load(season.cycles, around * n_components + j, 0) if around >= 0 else spread(0.0)
        store(state, STATE + 2 * j, 0, mean)


@inline
def _learn(state: Floats, waves: Lanes, variance: float) -> tuple[Lanes, float]:
    """Update the coefficients' covariance; return their gain and the innovation's precision."""
    even = odd = spread(0.0)  # Two sums wait half as long for each other as one.
    for k in range(0, WIDTH, 2):
        even = even + load(state, k, 0) * pick(waves, k)
        odd = odd + load(state, k + 1, 0) * pick(waves, k + 1)
    spreading = even + odd
    precision = 1.0 / (variance + max(total(spreading * waves), 0.0))
    for k in range(WIDTH):
        store(state, k, 0, load(state, k, 0) - spreading * pick(spreading, k) * precision)
    return spreading * precision, precision


@kernel
def regress(
    sites: Sites,
    q: float,
    flat: bool,
    verdict: Integers,
    first: int,
    final: int,
    season: Season,
    energies: Floats,
) -> float:
    """Take in the sites from `first` to `final`, either way, with the trend broken at its jumps.

    Returns the joint energy, and `energies[i]` receives that up to site i.
    """
    x, r, y = sites
    state, step = season.regression, 1 if final >= first else -1
    now, f, s = Covariance(0.0, 0.0, 0.0, 0.0), spread(0.0), spread(0.0)
    energy = 0.0
    for i in range(first, final + step, step):
        if i == first or verdict[max(i, i - step)] == BROKEN:
            now, f, s = fresh(r[i], flat), load(season.waves, i, 0), spread(0.0)
            for j in range(y.shape[1]):
                state[STATE + 2 * j + 1, 0], state[STATE + 2 * j + 1, 1] = y[i, j], 0.0
        else:
            h = abs(x[i] - x[i - step])
            now, gain = observe(now, step_of(h, q, r[i]))
            f, s, waves = follow(f, s, h, load(season.waves, i, 0), gain)
            pull, precision = _learn(state, waves, 1.0 / gain.precision)
            for j in range(y.shape[1]):
                trend, cycle = state[STATE + 2 * j + 1], load(state, STATE + 2 * j, 0)
                trend[0], trend[1], v = follow(trend[0], trend[1], h, y[i, j], gain)
                v -= total(cycle * waves)
                store(state, STATE + 2 * j, 0, cycle + pull * v)
                energy += v * v * precision
        energies[i] = energy
    return energy


@kernel
def energy_with_cycle(
    sites: Sites, q: float, flat: bool, verdict: Integers, prior: float, season: Season
) -> float:
    """With one cycle for the whole series, whose coefficients have the variance `prior`."""
    forget(season, prior, signed(-1))
    final = len(sites.x) - 1
    return regress(sites, q, flat, verdict, signed(0), final, season, season.energies[0])


@inline
def prior_variance(sites: Sites, q: float, flat: bool, verdict: Integers, season: Season) -> float:
    """A cycle may be as large as all that the trend leaves, short of what rounding would spoil."""
    energy = 0.0
    for j in range(sites.y.shape[1]):
        energy += innovate(sites, j, q, flat, verdict, season.energies[0])
    return min(2.0 * energy / len(sites.x), 1e10)


@inline
def stiff_intensity(width: float, period: float) -> float:
    return intensity_of(max(width, STIFF * period))


@inline
def season_at(x: Floats, period: float, t: float, season: Season, out: Floats) -> None:
    """The season of each component at any t, or NaN where t is not finite."""
    k = 0
    while season.breaks[k + 1] < len(x) and t >= midpoint(x, season.breaks[k + 1] - 1):
        k += 1
    fill_waves(season.regression, signed(SCRATCH), t / period)
    waves = load(season.regression, SCRATCH, 0)
    for j in range(len(out)):
        out[j] = total(load(season.cycles, k * len(out) + j, 0) * waves)
