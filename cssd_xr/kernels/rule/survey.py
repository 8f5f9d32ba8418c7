"""The default rule's reading of one series: its noise, outliers, season and bandwidth.

The model is a trend with jumps, plus a cycle if asked for, plus noise that is normal but for
rare outliers, may be correlated, and has a level that changes now and then. The survey guesses
the noise, finds the cheapest explanation under it, renews noise and season from that, and looks
again. It depends on the data alone, never on a given bandwidth, penalty or scalar delta. So a fit
that is given the chosen ones repeats itself.
"""

import numpy as np

from ..compiler.arrays import Floats
from ..compiler.jit import inline, kernel
from ..exact.problem import Sites
from .bursts import mute
from .deseason import first_season, renew_season
from .evidence import Evidence
from .grain import least_noise
from .ladder import NARROWEST, PATIENCE, Inquiry, calm, climb, examine, settle, stretch
from .prices import SHORT, Terms, intensity_of
from .state import Reading, Survey, standardise, start_afresh
from .weights import refine_noise

MOST_ROUNDS = 6
"""Only a season needs more than one: for up to two more while the jumps change, and for as long
as each halves the variance of the noise."""

SURPRISE = 0.15
"""If the logarithm of the noise level moves by less, the first ladder stands."""

SITES_PER_START = 50.0
"""Otherwise it is climbed again from a width of one per this many sites, or from below its best."""

SKEW = 0.15
"""One λ gives loud stretches a wider bandwidth, at which a bending trend buys jumps. So the
logarithm of the width falls by this share of the mean excess of that of the variance."""


@inline
def _first_look(clean: Sites, terms: Terms, inquiry: Inquiry) -> tuple[float, Evidence]:
    if terms.lines:
        return np.inf, calm(clean, terms, np.inf, inquiry)
    return climb(clean, terms, 1.0, 2.0, PATIENCE, inquiry)


@inline
def _second_look(
    clean: Sites, terms: Terms, width: float, changed: bool, inquiry: Inquiry
) -> tuple[float, Evidence]:
    if terms.lines:
        return np.inf, calm(clean, terms, np.inf, inquiry)
    if changed or len(clean.x) < SHORT:
        start = min(0.5 * width, max(len(clean.x) / SITES_PER_START, 1.0))
        width = climb(clean, terms, max(start, NARROWEST), 2.0, PATIENCE, inquiry)[0]
    return climb(clean, terms, width, np.sqrt(2.0), 1.0, inquiry)


@inline
def _narrowed(width: float, profile: Floats) -> float:
    excess = 0.0
    for variance in profile:
        excess += np.log(variance) if variance > 1.0 else 0.0
    return max(width * np.exp(-SKEW * excess / len(profile)), NARROWEST)


@kernel
def survey(raw: Sites, terms: Terms, local: bool, memory: Survey, period: float | None) -> Reading:
    """Read the raw sites. The `period` counts only if `terms` are seasonal."""
    m, noise, inquiry, seasonal = len(raw.x), memory.noise, memory.inquiry, memory.seasonal
    clean = Sites(raw.x, memory.clean.r[:m], memory.clean.y[:m])
    for j in range(raw.y.shape[1]):
        noise.floor[j] = least_noise(raw, j, noise.origin[j], noise.sizes)
        for i in range(m):
            seasonal[i, j] = 0.0
    changed = start_afresh(raw, seasonal, local, noise, clean, inquiry.least) | terms.seasonal
    if period is not None:  # noqa: SIM102, as Numba strips only a branch on this test alone
        if terms.seasonal:
            first_season(raw, terms, period, memory, clean)
            start_afresh(raw, seasonal, local, noise, clean, inquiry.least)

    width, found = _first_look(clean, terms, inquiry)
    for turn in range(MOST_ROUNDS):
        before, halved = examine(clean, terms, width, found.white, found.felt, inquiry), False
        if period is not None:  # noqa: SIM102
            if terms.seasonal:
                mute(clean, terms.min_size, inquiry.known, inquiry.verdict, memory.outlier)
                renew_season(raw, terms, width, period, memory, clean)
                after = examine(clean, terms, width, found.white, found.felt, inquiry)
                halved = after.white < 0.5 * before.white
        if halved:
            start_afresh(raw, seasonal, local, noise, clean, inquiry.least)
        else:
            q = intensity_of(width)
            changed |= refine_noise(clean, q, terms.flat, inquiry.verdict, local, noise)
            standardise(raw, seasonal, noise, clean, inquiry.least)
        changed |= abs(np.log(before.white)) > 2.0 * SURPRISE
        width, found = _second_look(clean, terms, width, changed, inquiry)
        if not (halved or (terms.seasonal and turn < 2 and found.n_jumps != before.n_jumps)):
            break
    width, found = stretch(clean, terms, width, found, inquiry)
    width = _narrowed(width, noise.profile[:m])
    return Reading(clean, width, settle(clean, terms, width, found, inquiry))
