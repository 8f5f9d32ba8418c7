"""The jumps of a finished fit: what changes at each, and how strong that is against the noise."""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import Floats, Integers
from ..compiler.jit import flag, inline, kernel, signed
from ..exact.kalman import Covariance, predict, scan, step_of
from ..exact.problem import Sites
from ..exact.smooth import Curve, end_of
from .pvalues import NullLaw, chance, threshold

FOR_ERRORS, FOR_CHANCE = range(2)
"""Rows of the factors that turn variances under delta into those that the residuals suggest."""


class Fitted(NamedTuple):
    """A fit as `smooth` leaves it. Jump k, from 1, lies before segment k."""

    sites: Sites
    q: float
    flat: bool
    n_jumps: int
    curve: Curve
    segments: Floats
    fixed: Integers  # as in `Search`


@inline
def change_at(fitted: Fitted, k: int, j: int) -> tuple[float, float]:
    """Right limit minus left limit, of the value and of the slope of component j."""
    x, curve, after = fitted.sites.x, fitted.curve, signed(fitted.curve.bounds[k])
    size = curve.value[after, j] - curve.value[after - 1, j]
    if fitted.flat:
        return size, 0.0
    left, right = curve.slope[after - 1, j], curve.slope[after, j]
    return size - 0.5 * (x[after] - x[after - 1]) * (left + right), right - left


@kernel
def spread_at(fitted: Fitted, k: int) -> Covariance:
    """The covariance of those two changes. Beside a segment of one site, the slope's is NaN."""
    x, bounds = fitted.sites.x, fitted.curve.bounds
    to_jump = step_of(0.5 * (x[bounds[k]] - x[bounds[k] - 1]), fitted.q, 0.0)
    left = predict(end_of(fitted.segments, k - 1, flag(True)), to_jump)
    right = predict(end_of(fitted.segments, k, flag(False)), to_jump)
    determinant = left.d + right.d + left.a * right.c + right.a * left.c + 2.0 * left.b * right.b
    lonely = min(bounds[k] - bounds[k - 1], bounds[k + 1] - bounds[k]) == 1 and not fitted.flat
    slope = np.nan if lonely else left.c + right.c
    return Covariance(left.a + right.a, left.b - right.b, slope, determinant)


@kernel
def strength_of(
    fitted: Fitted, k: int, null: NullLaw, factors: Floats
) -> tuple[float, float, float]:
    """The statistic that `chance` takes, and the energy that jump k saves.

    The first two are in units of the noise that the residuals show, and the last in those of delta.
    """
    a, b, c, d = spread_at(fitted, k)
    strength = saving = plain = 0.0
    for j in range(fitted.sites.y.shape[1]):
        (size, bend), variance = change_at(fitted, k, j), factors[FOR_CHANCE, j]
        step = size * size / a
        turn = (a * bend - b * size) * (a * bend - b * size) / (a * d) if c > 0.0 else 0.0
        if step + turn > 0.0:  # An exact fit without any change would give 0 / 0.
            strength += (step + null.straight * turn) / variance
            saving, plain = saving + (step + turn) / variance, plain + step + turn
    return strength, saving, plain


@inline
def needed_penalty(fitted: Fitted, null: NullLaw, factors: Floats, alarm: float) -> float:
    """The penalty that noise pays with the chance `alarm`, or more to drop a jump that fails it."""
    variance, piece = 0.0, 1
    for factor in factors[FOR_CHANCE]:
        variance += factor / factors.shape[1]
    weakest = np.inf
    for k in range(1, fitted.n_jumps + 1):
        known = fitted.curve.bounds[k] == fitted.fixed[piece]
        piece += known
        strength, _, saving = strength_of(fitted, k, null, factors)
        if not (known or chance(strength, null, not known) <= alarm):
            weakest = min(weakest, saving)
    needed = variance * threshold(alarm, null)
    return 1.001 * weakest if needed < 1.001 * weakest < np.inf else needed


# When a jump happened: the central 95 % of the posterior of its place.
#
# With E the energy of the two segments if the jump lay in some gap, that gap weighs its length
# times exp(-E / 2). One filter each way gives E for all gaps.

TAIL = 0.025

FIRST_REACH = 12
DECISIVE = 60.0
"""A window around the jump will do once the jump saves this much in it, or nearly all it saves."""

LEAST_SHOWN = 0.7
"""The long-run variance of red noise hides how sharp a step is. So the energies are raised until
the jump saves this share of its own strength."""

NEGLIGIBLE = 14.0
"""A gap that costs this much more than the best, plus 2 ln(gaps), has no weight."""


@inline
def _central(
    x: Floats, low: int, high: int, after: int, energies: Floats, sharper: float
) -> tuple[int, int]:
    """The sites around the central gaps, among which is the one before site `after`."""
    lowest, total, cut = energies[after], 0.0, NEGLIGIBLE + 2.0 * np.log(high - low)
    for i in range(low + 1, high):
        lowest = min(lowest, energies[i])
    for i in range(low + 1, high):
        excess = (energies[i] - lowest) * sharper
        total += (x[i] - x[i - 1]) * np.exp(-0.5 * excess) if excess < cut else 0.0
        energies[i] = total
    first = last = after
    while first - 1 > low and energies[first - 1] > TAIL * total:
        first -= 1
    while last + 1 < high and energies[last] < (1.0 - TAIL) * total:
        last += 1
    return first - 1, last


@kernel
def date_jump(
    fitted: Fitted, k: int, saving: float, variances: Floats, energies: Floats
) -> tuple[int, int]:
    """The first and last site of the interval of jump k, which saves `saving` noise variances."""
    bounds = fitted.curve.bounds
    start, after, end = signed(bounds[k - 1]), signed(bounds[k]), signed(bounds[k + 1])
    if not saving < 1e15:  # Without noise there is no doubt, and without a measure of it no hint.
        return (after - 1, after) if saving > 0.0 else (start, end - 1)
    enough = max(min(DECISIVE, 0.9 * saving), NEGLIGIBLE + np.log(end - start))
    reach = FIRST_REACH if saving > enough and end - start > 6 * FIRST_REACH else end - start
    while True:
        low, high = max(start, after - reach), min(end, after + reach)
        whole = scan(fitted.sites, fitted.q, fitted.flat, low, high, variances, energies)
        saved = whole - energies[after]
        if not saved < enough or high - low == end - start:
            sharper = max(LEAST_SHOWN * min(saving, enough) / saved, 1.0) if saved > 0.0 else 1.0
            return _central(fitted.sites.x, low, high, after, energies, sharper)
        reach *= 2 if 2.0 * saved > enough else 4


SQUARE, FIRST, LAST, PVALUE, SAVING, KIND, SIZE_VARIANCE, SLOPE_VARIANCE, DURATION = range(9)
NOTE_COLUMNS = 9
"""A jump's squared size, or -1 if it gets a slot; the sites that bound its interval; and the rest
as in the result. Variances want a factor per component."""

LEVEL, SLOPE, SEASON, NOISE, KNOWN, GRADUAL = 1, 2, 4, 8, 16, 32

SURE = 5.0
"""From this z² on, a part that a jump has renewed is named in its kind."""


@kernel
def note_jumps(
    fitted: Fitted, null: NullLaw, factors: Floats, energies: Floats, notes: Floats
) -> None:
    piece, n_components = 1, factors.shape[1]
    for k in range(1, fitted.n_jumps + 1):
        after, note = signed(fitted.curve.bounds[k]), notes[k]
        known = after == fitted.fixed[piece]
        piece += known
        if not note[SQUARE] < 0.0:
            continue
        strength, saving, plain = strength_of(fitted, k, null, factors)
        note[FIRST], note[LAST] = after - 1, after
        if not known:
            note[FIRST], note[LAST] = date_jump(fitted, k, saving, factors[FOR_CHANCE], energies)
        note[PVALUE], note[SAVING] = chance(strength, null, not known), np.nan if known else plain
        spread, turn = spread_at(fitted, k), 0.0
        for j in range(n_components):
            turn += change_at(fitted, k, j)[1] ** 2 / (spread.c * factors[FOR_ERRORS, j])
        note[KIND] = LEVEL + SLOPE * (turn > SURE + 2 * (n_components - 1)) + KNOWN * known
        note[SIZE_VARIANCE], note[SLOPE_VARIANCE], note[DURATION] = spread.a, spread.c, 0.0
