"""From the sites of a series to what the filters take: its regressors and known jumps."""

import numpy as np

from ..compiler.arrays import Flags, Floats, Integers, Lanes
from ..compiler.jit import inline, kernel
from ..exact.problem import Sites
from ..inference.residuals import effective_components
from .constants import OVERTONE
from .floor import least_noise
from .state import HARMONICS, History, Memory, NoiseLevel, Resolution, Series, Terms

BUNCHED = 0.3
"""The mean resultant length of the phases above which a cycle is centred; fully at twice this."""

_COVARIATE_PRIOR = 100.0

_WHOLE = 1.5 * 2**52
"""Adding this rounds to a whole number, also in lanes."""


@inline
def phasor(turns: Lanes) -> tuple[Lanes, Lanes]:
    """A cosine and a sine. Taylor's series of a quarter of the angle is thrice as fast as libm."""
    angle = 0.5 * np.pi * (turns - ((turns + _WHOLE) - _WHOLE))
    cos = sin = 1.0 + 0.0 * angle
    for k in (7, 6, 5, 4, 3, 2, 1):
        cos = 1.0 - cos * (angle * angle * (1.0 / (2 * k * (2 * k - 1))))
        sin = 1.0 - sin * (angle * angle * (1.0 / (2 * k * (2 * k + 1))))
    sin = sin * angle
    for _ in (0, 1):
        cos, sin = (cos - sin) * (cos + sin), 2.0 * cos * sin
    return cos, sin


@inline
def fill_waves(out: Floats, turns: float, n_harmonics: int) -> None:
    """The cosine and sine of each harmonic."""
    cos, sin = cos1, sin1 = phasor(turns)
    for k in range(n_harmonics):
        out[2 * k], out[2 * k + 1] = cos, sin
        cos, sin = cos * cos1 - sin * sin1, sin * cos1 + cos * sin1


@inline
def mark_known(fixed: Integers, owner: Integers, known: Flags) -> None:
    """From `Search.fixed`, and the site that each gathered one has gone into."""
    for k in range(owner[-1] + 1):
        known[k] = False
    piece = 1
    while fixed[piece] < len(owner):
        known[owner[fixed[piece]]], piece = owner[fixed[piece]] > 0, piece + 1


@inline
def _centre_waves(waves: Floats, m: int, means: Floats) -> None:
    """A cycle that is seen in part, as only in summers, gets the mean 0 over the phases seen.

    Otherwise level and cycle could cancel, and the level jump where the data do not.
    """
    for a, wave in enumerate(waves):
        total = 0.0
        for i in range(m):
            total += wave[i]
        means[a] = total / m
    for first in range(0, len(waves), 2 * HARMONICS):
        bunched = np.sqrt(means[first] ** 2 + means[first + 1] ** 2)
        for a in range(first, first + 2 * HARMONICS):
            means[a] *= min(max(bunched / BUNCHED - 1.0, 0.0), 1.0)
            for i in range(m):
                waves[a, i] -= means[a]


@kernel
def history_of(scale: Resolution, m: int) -> History:
    events, skipped, shocks, strength, window, ramp, rise = scale.history
    return History(events[:m], skipped[:m], shocks, strength, window, ramp, rise)


@kernel
def series_of(scale: Resolution, m: int, prior: Floats, terms: Terms) -> Series:
    """Its noise is still to be measured."""
    (x, r, y) = scale.sites
    noise = NoiseLevel(scale.level[:m], scale.changes[:m], 0.0, m - 1.0, 1.0)
    columns = scale.columns[: y.shape[1] + len(prior)]
    return Series(x[:m], r[:m], scale.known[:m], columns, prior, y.shape[1], noise, terms)


@kernel
def as_series(raw: Sites, n_covariates: int, terms: Terms, memory: Memory) -> Series:
    """`memory` has the periods, the known jumps, and the columns of the waves and covariates."""
    (m, n), periods, n_waves = raw.y.shape, memory.periods, 2 * HARMONICS * len(memory.periods)
    waves, prior = memory.fine.columns[n : n + n_waves], memory.prior[: n_waves + n_covariates]
    for j in range(n):
        memory.fine.scaling.least[j] = least_noise(raw, j, memory.origin[j], memory.sizes[0])
    _centre_waves(waves, m, memory.means)
    for a in range(len(prior)):
        order, prior[a] = a // 2 % HARMONICS + 1, _COVARIATE_PRIOR
        if a < n_waves:  # An overtone is smaller, and needs two sites to a turn.
            shows = order == 1 or periods[a // (2 * HARMONICS)] > 1.99 * order
            prior[a] = float(order) ** -OVERTONE if shows else 1e-20
    flat, lines, min_size, robust, local, changes, _, constants = terms
    terms = Terms(
        flat, lines, min_size, robust, local, changes, effective_components(raw)[0], constants
    )
    return series_of(memory.fine, m, prior, terms)
