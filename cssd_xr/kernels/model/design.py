"""From the sites of a series to what the filter takes: standardised values, and regressors."""

import numpy as np

from ..compiler.arrays import Flags, Floats, Integers
from ..compiler.jit import inline, kernel, signed
from ..exact.numerics import clipped_scale, quantile
from ..exact.problem import Sites
from ..exact.scales import off_line
from ..inference.residuals import effective_components
from .floor import least_noise
from .spacing import settled
from .state import HARMONICS, OWN_STATES, Memory, Scaling, Series, Terms, Variant

LOW_SHARE, LOW_OF_NORMAL = 0.35, 0.4538
"""The first guess of the noise comes from this quantile of |z|, which most jumps leave alone."""

FIRST_SITES, FAR_ABOVE = 16, 4.0
"""If the noise of so many first sites is this many times the usual, the filter starts from it."""

BUNCHED = 0.3
"""The mean resultant length of the phases above which a cycle is centred; fully at twice this."""

_LARGEST = 1e60
_COVARIATE_PRIOR = 100.0


@inline
def fill_waves(out: Floats, turns: float, n_harmonics: int) -> None:
    """The cosine and sine of each harmonic."""
    angle = 2.0 * np.pi * (turns - np.floor(turns))
    cos1, sin1 = np.cos(angle), np.sin(angle)
    cos, sin = cos1, sin1
    for k in range(n_harmonics):
        out[2 * k], out[2 * k + 1] = cos, sin
        cos, sin = cos * cos1 - sin * sin1, sin * cos1 + cos * sin1


@inline
def fill_cycles(out: Floats, x: float, periods: Floats, n_harmonics: int) -> None:
    for p in range(len(periods)):
        fill_waves(out[2 * n_harmonics * p :], x / periods[p], n_harmonics)


@inline
def _centre_waves(design: Floats, n_waves: int, means: Floats) -> None:
    """A cycle that is seen in part, as only in summers, gets the mean 0 over the phases seen.

    Otherwise level and cycle could cancel, and the level jump where the data do not.
    """
    for a in range(n_waves):
        total = 0.0
        for row in design:
            total += row[a]
        means[a] = total / len(design)
    for first in range(0, n_waves, 2 * HARMONICS):
        bunched = np.sqrt(means[first] ** 2 + means[first + 1] ** 2)
        for a in range(first, first + 2 * HARMONICS):
            means[a] *= min(max(bunched / BUNCHED - 1.0, 0.0), 1.0)
            for row in design:
                row[a] -= means[a]


@kernel
def _standardise(
    raw: Sites, origin: Floats, scaling: Scaling, sizes: Floats
) -> tuple[float, float]:
    """In place. Returns the variance of the values, and the least that their noise may have."""
    m, n_components, variance, floor = settled(len(raw.x)), raw.y.shape[1], 1.0, 0.0
    for j in range(n_components):
        y, unit = raw.y[:, j], 0.0
        least = least_noise(raw, j, origin[j], sizes)
        if m > 2:
            for i in range(1, m - 1):
                sizes[i] = abs(off_line(raw, i, j))
            unit = quantile(sizes[1 : m - 1], LOW_SHARE) / LOW_OF_NORMAL
            unit = clipped_scale(sizes[1 : m - 1], unit) if unit > 0.0 else 0.0
        unit = scaling.unit[j] = unit if unit > least else least
        for i in range(m):
            sizes[i] = y[i]
        low, high = quantile(sizes[:m], 0.05), quantile(sizes[:m], 0.95)
        scaling.centre[j] = centre = quantile(sizes[:m], 0.5)
        for i in range(len(y)):
            y[i] = min(max((y[i] - centre) / unit, -_LARGEST), _LARGEST)
        variance += min((high - low) / (3.3 * unit), 1e9) ** 2 / n_components
        floor = max(floor, (least / unit) ** 2)
    return variance, max(floor, 1e-6)


@inline
def _add_cycles(x: Floats, terms: Terms, memory: Memory) -> None:
    """Write their waves into the design, and the priors of all regressors."""
    periods, design, prior = memory.periods, memory.design[: len(x)], memory.prior
    for i in range(len(x)):
        fill_cycles(design[i], x[i], periods, signed(HARMONICS))
    n_waves = 2 * HARMONICS * len(periods)
    _centre_waves(design, n_waves, memory.means)
    for a in range(len(prior)):
        order, prior[a] = a // 2 % HARMONICS + 1, _COVARIATE_PRIOR
        if a < n_waves:  # An overtone is smaller, and needs two sites to a turn.
            shows = order == 1 or periods[a // (2 * HARMONICS)] > 1.99 * order
            prior[a] = shows * float(order) ** -terms.constants.overtone


@kernel
def as_series(raw: Sites, terms: Terms, memory: Memory, variant: Variant) -> Series:
    """`memory` has the periods, the known jumps, and the covariates at the end of its design."""
    sizes, known, room, m = memory.sizes, memory.known, memory.room, len(raw.x)
    n_independent, shared = effective_components(raw)
    variance, floor = _standardise(raw, memory.origin, memory.scaling, sizes)
    if len(variant) != OWN_STATES:
        _add_cycles(raw.x, terms, memory)
    n_first = min(m - 2, FIRST_SITES) if terms.local_noise and m > 2 * FIRST_SITES else 0
    for i in range(n_first):
        sizes[i] = abs(off_line(raw, i + 1, signed(0)))
    first = quantile(sizes[:n_first], LOW_SHARE) / LOW_OF_NORMAL if n_first else 1.0
    first = min(first * first, 1e18) if first > FAR_ABOVE else 1.0
    since = 0
    for i in range(m):
        since = 0 if known[i] else since
        room[i], since = since >= terms.min_size, since + 1
    until = 0
    for i in range(m - 1, -1, -1):
        room[i], until = room[i] and until + 1 >= terms.min_size, 0 if known[i] else until + 1
    return Series(
        raw.x,
        raw.r,
        raw.y,
        memory.design[:m],
        memory.prior,
        known[:m],
        room[:m],
        2 * HARMONICS * len(memory.periods),
        variance,
        first,
        floor,
        shared,
        n_independent,
        variant,
    )


@inline
def mark_known(fixed: Integers, owner: Integers, known: Flags) -> None:
    """From `Search.fixed`, and the site that each gathered one has gone into."""
    for k in range(owner[-1] + 1):
        known[k] = False
    piece = 1
    while fixed[piece] < len(owner):
        known[owner[fixed[piece]]], piece = owner[fixed[piece]] > 0, piece + 1
