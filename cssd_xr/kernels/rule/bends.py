"""Telling a step from a bend.

The model frees both value and slope at a jump, so a stiff trend can buy jumps just to turn
corners. But whoever asks for jumps means steps, so an explanation pays extra for each such bend.
"""

import numpy as np

from ..compiler.arrays import Integers
from ..compiler.jit import flag, inline, kernel
from ..exact.curve import midpoint
from ..exact.problem import Sites
from .histories import BROKEN, SKIPPED
from .prices import PARAMETER_PRICE, intensity_of
from .ratios import Ratios, absorb, drift, fresh_ratios, gains, is_due, leg_of, reduced

BEND_PRICE = 100.0
"""What a bend without any step pays. A true corner in precise data is still worth it."""

CLEAR_STEP = 5.5
"""A step with this z² pays in full, and one with twice as much pays nothing."""

LEEWAY = 0.35
"""A corner's place is known to about this many widths. A step that such a shift would close is
none."""

MEMORY = 6.0
"""The filter forgets all that lies more than this many widths away."""


@kernel
def _limit(
    sites: Sites, j: int, q: float, verdict: Integers, far: int, near: int, at: float
) -> tuple[float, float, Ratios]:
    """Value, slope and covariance at `at` of the curve through the sites from `far` to `near`."""
    x, r, y, way = sites.x, sites.r, sites.y[:, j], 1 if near > far else -1
    while far != near and verdict[far] >= SKIPPED:
        far += way
    now, f, s, place = fresh_ratios(r[far], flag(False), 1.0), y[far], 0.0, x[far]
    for i in range(far + way, near + way, way):
        weight = (verdict[i] < SKIPPED) / r[i]
        leg, place = leg_of(abs(x[i] - place), weight), x[i]
        ahead, f = drift(now, leg, q), f + leg.h * s
        now = absorb(ahead, weight)
        if weight:
            (residual, rise), v = gains(ahead, now, weight), y[i] - f
            f, s = y[i] - residual * v, s + rise * v
        now = reduced(now) if is_due(i, leg, q) else now
    return f + s * abs(at - place), way * s, reduced(drift(now, leg_of(abs(at - place), 0.0), q))


@inline
def _bend(sites: Sites, width: float, verdict: Integers, i: int, variance: float) -> float:
    """From 0 to 1, how far the jump before site i is a mere bend."""
    (m, n_components), q = sites.y.shape, intensity_of(width)
    reach = int(min(MEMORY * (width + 1.0), m))
    low, high = i - 1, i
    while low > max(i - reach, 0) and verdict[low] != BROKEN:
        low -= 1
    while high + 1 < min(i + reach, m) and verdict[high + 1] != BROKEN:
        high += 1
    leeway = LEEWAY * min(width * np.sqrt(np.sqrt(sites.r[i])), high - i, i - low)
    step, turn, middle = 0.0, 1e-9, midpoint(sites.x, i - 1)
    for j in range(n_components):
        left, left_slope, before = _limit(sites, j, q, verdict, low, i - 1, middle)
        right, right_slope, after = _limit(sites, j, q, verdict, high, i, middle)
        size = max(abs(right - left) - leeway * abs(right_slope - left_slope), 0.0)
        step += size * size / (before.a + after.a)
        turn += (right_slope - left_slope) * (right_slope - left_slope) / (before.c + after.c)
    clear = variance * (CLEAR_STEP + PARAMETER_PRICE * (n_components - 1))
    return min(2.0 - step / clear, 1.0) * turn / (turn + step) if step < 2.0 * clear else 0.0


@kernel
def cost_of_bends(
    sites: Sites, width: float, known: Integers, verdict: Integers, variance: float
) -> float:
    bends, begun = 0.0, False
    for i in range(len(verdict)):
        if verdict[i] == BROKEN:
            bends += _bend(sites, width, verdict, i, variance) if begun and not known[i] else 0.0
            begun = True
    return BEND_PRICE * bends
