"""The best curve for a given partition, as value and slope at every site."""

import numpy as np

from ..compiler.arrays import Floats
from ..compiler.jit import inline, kernel, unsigned
from .curve import Curve
from .kalman import Covariance, begin, follow, observe, predict, step_of
from .problem import Sites


@inline
def _level(r: Floats, y: Floats, value: Floats) -> tuple[float, Covariance]:
    weight = total = squares = 0.0
    for i in range(len(y)):
        w = 1.0 / r[i]
        weight += w
        total += w * (y[i] - y[0])
    mean = y[0] + total / weight
    for i in range(len(y)):
        value[i] = mean
        squares += (y[i] - mean) * (y[i] - mean) / r[i]
    return squares, Covariance(1.0 / weight, 0.0, 0.0, 0.0)


@inline
def _curve(
    x: Floats,
    r: Floats,
    y: Floats,
    q: float,
    value: Floats,
    slope: Floats,
    inverse: Floats,
    mirrored: bool,
) -> tuple[float, Covariance, Covariance]:
    """Filter one segment forwards, then run its cubic pieces backwards from the last site.

    On each piece, q·P⁻¹·(smoothed - predicted state) holds the third and second derivative.
    Taking them afresh from the states damps rounding errors, and never multiplies by the huge
    covariance that follows two close sites.

    Returns the energy, and the covariance at the first and the last site. The first comes from
    a `mirrored` filter, which runs while the other waits for its division.
    """
    first = step_of(x[1] - x[0], q, r[1])
    now = begin(r[0], first)
    f, s = y[1], (y[1] - y[0]) / first.h
    energy, end = 0.0, len(x) - 1
    mirror = begin(r[end], step_of(x[end] - x[end - 1], q, r[end - 1]))
    for i in range(2, len(x)):
        if mirrored:
            k = unsigned(end - i)
            mirror = observe(mirror, step_of(x[unsigned(end - i + 1)] - x[k], q, r[k]))[0]
        step = step_of(x[i] - x[i - 1], q, r[i])
        value[i], slope[i] = f + step.h * s, s  # the prediction, until the way back
        ahead = predict(now, step)
        scale = step.q1 / ahead.d
        inverse[0, i], inverse[1, i] = ahead.c * scale, ahead.b * scale
        inverse[2, i] = ahead.a * scale
        now, gain = observe(now, step)
        f, s, v = follow(f, s, step.h, y[i], gain)
        energy += v * v * gain.precision

    for i in range(len(x) - 1, 1, -1):
        here = unsigned(i)
        df, ds = f - value[here], s - slope[here]
        value[here], slope[here] = f, s
        h = x[here] - x[unsigned(i - 1)]
        ff, fs, ss = inverse[0, here], inverse[1, here], inverse[2, here]
        half, sixth = 0.5 * h, h * h * (1 / 6)
        f = (f - h * s) + (sixth * ff - half * fs) * df + (half * ss - sixth * fs) * ds
        s = s + (fs - half * ff) * df + (half * fs - ss) * ds

    value[1], slope[1] = f, s
    pull = (y[0] - (f - first.h * s)) / (r[0] + first.q3)
    value[0], slope[0] = y[0] - r[0] * pull, s - first.q2 * pull
    return energy, mirror, now


@inline
def end_of(ends: Floats, k: int, last: bool) -> Covariance:
    """The covariance at the first or last site of segment k, with x running out of it."""
    row = ends[k, 4:] if last else ends[k]
    return Covariance(row[0], row[1], row[2], row[3])


@kernel
def smooth(sites: Sites, q: float, flat: bool, n_jumps: int, curve: Curve, ends: Floats) -> float:
    """Fill `curve.value` and, unless `flat`, `curve.slope`. Returns the energy of all segments.

    If `ends` has rows, they receive what `end_of` reads at the jumps, for white noise as large as
    delta. A segment of one site has no slope, and so no variance of it.
    """
    total = 0.0
    for k in range(n_jumps + 1):
        low, high = curve.bounds[k], curve.bounds[k + 1]
        x, r, wanted = sites.x[low:high], sites.r[low:high], k > 0 and len(ends) > 0
        head = tail = Covariance(r[0], 0.0, 0.0, 0.0)
        for j in range(sites.y.shape[1]):
            y, value = sites.y[low:high, j], curve.value[low:high, j]
            slope = curve.slope[low:high, j]
            if flat:
                energy, head = _level(r, y, value)
                tail = head
            elif len(x) > 1:
                energy, head, tail = _curve(x, r, y, q, value, slope, curve.inverse, wanted)
            else:
                energy, value[0], slope[0] = 0.0, y[0], 0.0
            # An overflow on the way back ends up in the first value.
            total += energy if abs(value[0]) < np.inf else np.nan
        for field in range(len(head) if len(ends) else 0):
            ends[k, field], ends[k, 4 + field] = head[field], tail[field]
    return total
