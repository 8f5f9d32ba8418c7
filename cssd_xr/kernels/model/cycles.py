"""Looking for a cycle that the trend has had to follow, or has left in the noise.

A trend that is too stiff to follow a cycle leaves it in the innovations, while the explanation's
jumps and outliers are gone. There it must stand out from AR(1) noise.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH, Floats
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import lane_numbers, load, pick, spread, store, where
from ..exact.kalman import follow, fresh, observe, step_of
from ..exact.problem import MUTED, Sites
from .design import fill_waves
from .periodogram import Colour, above_flanks, background, centre, highest_peak
from .spacing import LONGEST_GAP
from .state import HARMONICS, History, Spectrum

CALENDAR = 365.25, 7.0, 1.0
"""The cycles that are tried first along dates, in days."""

FEWEST_CALENDAR_CYCLES = 1.9
FEWEST_CYCLES = 3.7
"""Any other must repeat more often, since many a smooth trend has a few waves."""

CALENDAR_POWER = 6.0
PEAK_POWER = 7.0
"""The power that a cycle needs; plus ln N, if its period was sought. For noise it is about 1."""

PEAK_WORTH_A_LOOK = 3.0
"""Plus ln N, the least power of the highest peak. Nineteen in twenty noise series have none."""

ABOVE_FLANKS = 12.0
"""Beside a fitted cycle, a further one needs this many times the power of the frequencies around
it. Noise reaches that at about one frequency in 5000."""

HARMONIC_PRICE = 2.0
"""Overtones add their power, at this price each."""

SITES_PER_HARMONIC = 12
"""With fewer, a harmonic would fit the noise, and leave no background."""

FEW_SITES = 30.0
"""With this many sites the power counts half, since the background is known badly. A period that
was sought needs more still."""

LEAST_SHARE = 0.04
"""A cycle with less of the variance does no harm, however certain it is."""

STIFFER = 8.0
"""The periodogram looks through a trend this much stiffer than the chosen one."""

_DATA, _SCRATCH = 2 * HARMONICS, WIDTH - 1
"""The lane after the harmonics, and the row after their equations."""

_GOLDEN_SECTION = (3 - 5**0.5) / 2


class View(NamedTuple):
    """How a series is seen."""

    flat: bool
    history: History
    breaks: int  # the events at which its trend starts afresh


@kernel
def _innovate(
    sites: Sites, j: int, width: float, view: View, period: float, spectrum: Spectrum
) -> None:
    """Write the innovations of component j under a trend of this width, with NaN for none.

    The harmonics of a finite `period` pass the same filter, and leave their normal equations.
    """
    (x, r, y), (flat, history, breaks), z, normal = sites, view, spectrum.z, spectrum.normal
    now, young, q = fresh(1.0, flat), 0, 0.0 if flat else r[0] / width**4
    f = s = spread(0.0)
    for a in range(WIDTH):
        store(normal, a, 0, f)
    for i in range(len(x)):
        variance, z[i] = r[i] * (MUTED if history.skipped[i] else 1.0), np.nan
        if period < np.inf:
            fill_waves(normal[_SCRATCH], x[i] / period, signed(HARMONICS))
        values = where(lane_numbers() < _DATA, load(normal, _SCRATCH, 0), y[i, j])
        if i == 0 or history.events[i] & breaks:
            now, f, s = fresh(variance, flat), values, spread(0.0)
            young = signed(not flat) + history.skipped[i]
            continue
        step = step_of(x[i] - x[i - 1], q, variance)
        now, gain = observe(now, step)
        f, s, v = follow(f, s, step.h, values, gain)
        if young or history.skipped[i]:
            young -= not history.skipped[i]
            continue
        v = v * np.sqrt(gain.precision)
        z[i] = pick(v, _DATA)
        for a in range(_DATA if period < np.inf else 0):
            store(normal, a, 0, load(normal, a, 0) + pick(v, a) * v)


@inline
def _eliminate(normal: Floats, a: int, least: float) -> float:
    """Take regressor a out of the later ones. Returns the sum of squares that it explains."""
    if not normal[a, a] > least:
        return 0.0
    for b in range(a + 1, _DATA):
        store(normal, b, 0, load(normal, b, 0) - (normal[b, a] / normal[a, a]) * load(normal, a, 0))
    return normal[a, _DATA] ** 2 / normal[a, a]


@kernel
def _power(sites: Sites, view: View, width: float, period: float, spectrum: Spectrum) -> float:
    """The evidence for a cycle of this period, in the component that shows it best."""
    (m, n_components), normal, strongest = sites.y.shape, spectrum.normal, 0.0
    for j in range(n_components):
        _innovate(sites, j, max(width, 0.5 * period), view, period, spectrum)
        squares, products, uneven = centre(sites.x, spectrum.z[:m])
        rest, least, energies = squares, 1e-6 * (normal[0, 0] + normal[1, 1]), normal[_SCRATCH]
        for k in range(1, min(HARMONICS, m // SITES_PER_HARMONIC, int(0.501 * period - 1e-9)) + 1):
            energies[k] = _eliminate(normal, 2 * k - 2, least) + _eliminate(
                normal, 2 * k - 1, least
            )
            rest = max(rest - energies[k], (0.02 + 2.0 / m) * squares)  # It gives the background.
            products -= energies[k] * np.cos(2.0 * np.pi * k / period)
            total, colour = -HARMONIC_PRICE * (k - 1), Colour(rest, products, uneven)
            for order in range(1, k + 1):
                total += 0.5 * m * energies[order] / background(colour, order / period)
            if rest < (1.0 - LEAST_SHARE) * squares:
                strongest = max(strongest, total)
    return strongest / (1.0 + FEW_SITES / m) - np.log(n_components)


@kernel
def calendar_cycle(
    sites: Sites, view: View, width: float, day: float, fitted: Floats, spectrum: Spectrum
) -> float:
    """The period of the clearest that is not `fitted`, or NaN. `day` is NaN but along dates."""
    x, m = sites.x, len(sites.x)
    best, highest = np.nan, CALENDAR_POWER
    for k in range(len(CALENDAR)):
        days, is_new = CALENDAR[k], True
        for period in fitted:
            is_new = is_new and abs(period / (days * day) - 1.0) > 1e-6
        if is_new and 2.0 < days * day < min(x[-1], LONGEST_GAP * m) / FEWEST_CALENDAR_CYCLES:
            power = _power(sites, view, width, days * day, spectrum)
            best, highest = (days * day, power) if power > highest else (best, highest)
    return best


@kernel
def find_cycle(
    sites: Sites, view: View, width: float, day: float, fitted: Floats, spectrum: Spectrum
) -> tuple[float, bool]:
    """The period of a cycle or of its overtone, or NaN; and whether it is one of the calendar."""
    x, m = sites.x, len(sites.x)
    best = calendar_cycle(sites, view, width, day, fitted, spectrum)
    if best > 0.0:
        return best, True

    peak, highest, least = np.nan, 0.0, PEAK_WORTH_A_LOOK + np.log(sites.y.size)
    for j in range(sites.y.shape[1]):
        _innovate(sites, j, STIFFER * width, view, np.inf, spectrum)
        colour = centre(x, spectrum.z[:m])
        period, power = highest_peak(x, colour, m / FEWEST_CYCLES, least, highest, spectrum)
        peak, highest = (period, power) if period > 0.0 else (peak, highest)
    needed = PEAK_POWER * (1.0 + 0.5 * FEW_SITES / m) + np.log(m)
    for order in range(1, HARMONICS + 1):  # The peak may be an overtone.
        period = order * peak
        if period * FEWEST_CYCLES < m and (_power(sites, view, width, period, spectrum) > needed):
            return peak, False
    return np.nan, False


@kernel
def stands_out(sites: Sites, view: View, width: float, peak: float, spectrum: Spectrum) -> bool:
    """Whether a peak is narrow in some component. Noise with a long memory has broad ones."""
    for j in range(sites.y.shape[1]):
        _innovate(sites, j, STIFFER * width, view, np.inf, spectrum)
        centre(sites.x, spectrum.z[: len(sites.x)])
        if above_flanks(sites.x, spectrum.z, peak) > ABOVE_FLANKS:
            return True
    return False


@kernel
def pin_down(sites: Sites, view: View, width: float, peak: float, spectrum: Spectrum) -> float:
    """The period with the most power near a peak of the periodogram, or near a multiple of it."""
    m, period, highest, width = len(sites.x), peak, -np.inf, max(width, 0.5 * HARMONICS * peak)
    for order in range(1, HARMONICS + 1):
        if order > 1 and order * peak * FEWEST_CALENDAR_CYCLES > m:
            break
        best, reach = 1.0 / (order * peak), 0.4 / (order * sites.x[-1])
        low, high, power = best - reach, best + reach, -np.inf
        for turn in range(20):
            trial = best + (turn > 0) * _GOLDEN_SECTION * (
                (low if best - low > 1.01 * (high - best) else high) - best
            )
            found = _power(sites, view, width, 1.0 / trial, spectrum)
            if found > power:
                best, power, trial = trial, found, best
            if turn:
                low, high = (trial, high) if trial < best else (low, trial)
        if power > 1.3 * highest + PEAK_POWER:
            period, highest = 1.0 / best, power
    return period
