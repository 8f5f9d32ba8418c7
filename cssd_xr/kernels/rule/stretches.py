"""Where the cycle changes, and the cycle of each stretch between."""

import numpy as np

from ..compiler.arrays import Integers
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import load, store
from ..exact.problem import Sites
from .histories import BROKEN, TAKEN
from .prices import CURVE_PRICE
from .season import (
    MOST_STRETCHES,
    N_WAVES,
    STATE,
    Season,
    energy_with_cycle,
    forget,
    prior_variance,
    regress,
    stiff_intensity,
)

LEAST_SITES = 2 * N_WAVES
"""A stretch with fewer sites, or shorter than the period, shares the cycle of the series."""

WAVE_PRICE = 3.5
"""What each coefficient of a new cycle must save."""

CYCLE_SHARE = 0.05
"""No two cycles are quite alike. Away from a jump, a new one must save this share of the energy."""

_DOUBTED = -1
"""For a moment, the verdict on a jump that may only make up for a wrong cycle."""


@kernel
def _best_split(
    sites: Sites,
    q: float,
    flat: bool,
    verdict: Integers,
    low: int,
    high: int,
    prior: float,
    season: Season,
) -> tuple[int, float, float]:
    """Where to break trend and cycle of the sites `low` to `high` - 1; the energy then, and now."""
    forward, backward = season.energies[0], season.energies[1]
    forget(season, prior, signed(-1))
    whole = regress(sites, q, flat, verdict, low, high - 1, season, forward)
    forget(season, prior, signed(-1))
    regress(sites, q, flat, verdict, high - 1, low, season, backward)
    lowest, split = np.inf, low
    for i in range(low + 2, high - 1):
        parts = forward[i - 1] + backward[i]
        if parts < lowest and (verdict[i] == BROKEN or parts < (1.0 - CYCLE_SHARE) * whole):
            lowest, split = parts, i
    return split, lowest, whole


@inline
def _find_stretches(
    sites: Sites,
    q: float,
    flat: bool,
    verdict: Integers,
    period: float,
    prior: float,
    season: Season,
) -> int:
    """Split the series where the cycle changes, best split first, and count the parts.

    The trend breaks there too, so a split is noted in `verdict`. It may replace the jumps within
    a period of it, since a short segment can stand in for part of a cycle.
    """
    x, breaks, n_components = sites.x, season.breaks, sites.y.shape[1]
    breaks[0], breaks[1], jump = 0, len(x), CURVE_PRICE * np.log(len(x))
    n, k = 1, 0
    while k < n < MOST_STRETCHES:
        low, high = signed(breaks[k]), signed(breaks[k + 1])
        split, lowest, whole = _best_split(sites, q, flat, verdict, low, high, prior, season)
        price = WAVE_PRICE * N_WAVES * n_components + (0.0 if verdict[split] == BROKEN else jump)
        variance = max(lowest / ((high - low) * n_components), 1e-6)
        if not (high - low >= LEAST_SITES and whole - lowest > price * variance):
            k += 1
            continue
        verdict[split], n_spare = BROKEN, -1
        for i in range(low + 1, high):
            if verdict[i] == BROKEN and abs(x[i] - x[split]) < period:
                verdict[i], n_spare = _DOUBTED, n_spare + 1
        alone, energy = split, np.inf
        if n_spare:
            alone, energy, _ = _best_split(sites, q, flat, verdict, low, high, prior, season)
        better = energy < lowest + n_spare * jump * variance
        for i in range(low + 1, high):
            verdict[i] = verdict[i] if verdict[i] != _DOUBTED else TAKEN if better else BROKEN
        for later in range(n, k, -1):
            breaks[later + 1] = breaks[later]
        breaks[k + 1] = split = alone if better else split
        verdict[split], n = BROKEN, n + 1
    return n


@inline
def _keep(season: Season, k: int, n_components: int) -> None:
    for j in range(n_components):
        store(season.cycles, k * n_components + j, 0, load(season.regression, STATE + 2 * j, 0))


@kernel
def fit_cycles(
    sites: Sites, width: float, flat: bool, verdict: Integers, period: float, season: Season
) -> int:
    """Fit one cycle to the series, then let each long stretch depart from it. Counts them."""
    x, n_components, q = sites.x, sites.y.shape[1], stiff_intensity(width, period)
    prior = prior_variance(sites, q, flat, verdict, season)
    n_stretches = _find_stretches(sites, q, flat, verdict, period, prior, season)
    shared = n_stretches - 1  # the last stretch's place holds the shared cycle until its turn
    if shared:  # Otherwise the search for a split has just left it.
        energy_with_cycle(sites, q, flat, verdict, prior, season)
    _keep(season, shared, n_components)
    for k in range(n_stretches if shared else 0):
        low, high = signed(season.breaks[k]), signed(season.breaks[k + 1])
        long_enough = high - low >= LEAST_SITES and x[high - 1] - x[low] >= 0.999 * period
        forget(season, prior if long_enough else 0.0, shared)
        regress(sites, q, flat, verdict, low, high - 1, season, season.energies[0])
        _keep(season, k, n_components)
    return n_stretches
