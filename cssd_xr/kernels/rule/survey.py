"""The default rule's reading of one series: its noise, outliers, season and bandwidth.

The model is a trend with jumps, plus a cycle if asked for, plus noise that is normal but for
rare outliers, may be correlated, and has a level that changes now and then. The survey guesses
the noise, finds the cheapest explanation under it, renews noise and season from that, and looks
again. It depends on the data alone, never on a given bandwidth, penalty or scalar delta. So a fit
that is given the chosen ones repeats itself.
"""

import numpy as np

from ..compiler.arrays import Floats
from ..compiler.jit import flag, inline, kernel
from ..exact.problem import Sites
from .bursts import mute
from .deseason import first_season, renew_season
from .grain import least_noise
from .ladder import (
    Evidence,
    Inquiry,
    calm,
    climb,
    confirm,
    examine,
    guess_at,
    settle,
    stretch,
)
from .prices import SHORT, Terms, intensity_of
from .rungs import NARROWEST
from .state import Reading, Survey, standardise, start_afresh
from .weights import refine_noise

MOST_ROUNDS = 6
"""Only a season needs more than one: for up to two more while the jumps change, and for as long
as each halves the variance of the noise."""

SURPRISE = 0.15
"""If the logarithm of the noise level moves by less, the first ladder stands."""

SKEW = 0.15
"""One λ gives loud stretches a wider bandwidth, at which a bending trend buys jumps. So the
logarithm of the width falls by this share of the mean excess of that of the variance."""


@inline
def _look(clean: Sites, terms: Terms, inquiry: Inquiry) -> Evidence:
    return calm(clean, terms, np.inf, inquiry) if terms.lines else climb(clean, terms, inquiry)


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
    changed = start_afresh(raw, seasonal, local, noise, clean, inquiry.rungs) | terms.seasonal
    if period is not None:  # noqa: SIM102, as Numba strips only a branch on this test alone
        if terms.seasonal:
            first_season(raw, terms, period, memory, clean)
            start_afresh(raw, seasonal, local, noise, clean, inquiry.rungs)

    found = _look(clean, terms, inquiry)
    changed |= m < SHORT or raw.y.shape[1] > 1 or abs(np.log(found.white)) > 2.0 * SURPRISE
    for turn in range(MOST_ROUNDS):
        before = confirm(clean, terms, found, inquiry) if changed and not turn else found
        halved, level = False, noise.level[0]
        if period is not None:  # noqa: SIM102
            if terms.seasonal:
                mute(clean, terms.min_size, inquiry.known, inquiry.verdict, memory.outlier)
                renew_season(raw, terms, found.width, period, memory, clean)
                halved = (
                    examine(clean, terms, found, flag(False), inquiry).white < 0.5 * before.white
                )
        if halved:
            start_afresh(raw, seasonal, local, noise, clean, inquiry.rungs)
        else:
            q = intensity_of(found.width)
            changed |= refine_noise(clean, q, terms.flat, inquiry.verdict, local, noise)
        if not changed:
            noise.level[0] = level
            break
        standardise(raw, seasonal, noise, clean, inquiry.rungs)
        found = _look(clean, terms, inquiry)
        if not (halved or (terms.seasonal and turn < 2 and found.n_jumps != before.n_jumps)):
            break
    found, stands = stretch(clean, terms, found, inquiry)
    width = _narrowed(found.width, noise.profile[:m])
    if width < found.width or not stands:
        found = settle(clean, terms, guess_at(width, found.white, found.felt), inquiry)
    return Reading(clean, found)
