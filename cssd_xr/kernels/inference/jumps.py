"""The jumps of a finished fit: what changes at each, and how strong that is against the noise."""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import Floats, Integers
from ..compiler.jit import flag, inline, kernel, signed
from ..exact.curve import Curve
from ..exact.kalman import Covariance, predict, step_of
from ..exact.problem import Sites
from ..exact.segments import end_of
from .chances import Null, chance, threshold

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
def strength_of(fitted: Fitted, k: int, null: Null, factors: Floats) -> tuple[float, float, float]:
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
def needed_penalty(fitted: Fitted, null: Null, factors: Floats, alarm: float) -> float:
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
