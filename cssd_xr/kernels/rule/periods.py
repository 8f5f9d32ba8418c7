"""Pinning down the period of a cycle that `find_cycle` has seen, by the season's own fit."""

import numpy as np

from ..compiler.arrays import Integers
from ..compiler.jit import kernel
from ..exact.problem import Sites
from .bursts import mute
from .cycles import FEWEST_CALENDAR_CYCLES, find_cycle
from .prices import Terms
from .season import (
    N_WAVES,
    Season,
    energy_with_cycle,
    fill_all_waves,
    prior_variance,
    stiff_intensity,
)
from .state import Reading, Survey

PEAK_WIDTH = 0.4
"""The periodogram knows a frequency to this many turns over the series."""

GOLDEN_SECTION = (3 - 5**0.5) / 2
REFINEMENTS = 24
"""Enough to leave no drift of phase that noiseless data could show."""

LONGER_GAIN = 30.0
"""What a multiple of the period must save, in noise variances, to replace it."""


@kernel
def _energy(
    clean: Sites,
    q: float,
    flat: bool,
    verdict: Integers,
    period: float,
    prior: float,
    season: Season,
) -> float:
    fill_all_waves(clean.x, period, season)
    return energy_with_cycle(clean, q, flat, verdict, prior, season)


@kernel
def find_period(reading: Reading, terms: Terms, day: float, memory: Survey) -> float:
    """The period of the series' cycle, or NaN. If there is one, the `reading` is spent."""
    clean, width, flat, season = reading.clean, reading.evidence.width, terms.flat, memory.season
    known, verdict = memory.inquiry.known, memory.inquiry.verdict
    peak, exact = find_cycle(clean, flat, width, verdict, day, memory.spectrum)
    if exact or np.isnan(peak):
        return peak
    mute(clean, terms.min_size, known, verdict, memory.outlier)
    m, q = len(clean.x), stiff_intensity(width, peak)
    fill_all_waves(clean.x, peak, season)
    prior = prior_variance(clean, q, flat, verdict, season)

    best, lowest = 1.0 / peak, _energy(clean, q, flat, verdict, peak, prior, season)
    low, high = best - PEAK_WIDTH / m, best + PEAK_WIDTH / m
    for _ in range(REFINEMENTS):
        trial = best + GOLDEN_SECTION * (
            (low if best - low > 1.01 * (high - best) else high) - best
        )
        energy = _energy(clean, q, flat, verdict, 1.0 / trial, prior, season)
        if energy < lowest:
            best, lowest, trial = trial, energy, best
        low, high = (trial, high) if trial < best else (low, trial)

    period = peak = 1.0 / best
    for order in range(2, N_WAVES // 2 + 1):
        if order * peak * FEWEST_CALENDAR_CYCLES < m:
            energy = _energy(clean, q, flat, verdict, order * peak, prior, season)
            if lowest - energy > LONGER_GAIN * max(energy / clean.y.size, 1.0):
                period, lowest = order * peak, energy
    return period
