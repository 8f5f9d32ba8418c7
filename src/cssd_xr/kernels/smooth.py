"""The best curve for a given partition, as value and slope at every site."""

import numpy as np

from .jit import inline, kernel
from .kalman import begin, follow, observe, predict
from .records import Sites, Workspace


@inline
def _level(sites: Sites, low: int, high: int, work: Workspace) -> float:
    _, r, y = sites
    energy = 0.0
    for j in range(y.shape[1]):
        weight = total = 0.0
        for i in range(low, high):
            w = 1.0 / r[i]
            weight += w
            total += w * (y[i, j] - y[low, j])
        mean = y[low, j] + total / weight
        for i in range(low, high):
            work.value[i, j] = mean
            energy += (y[i, j] - mean) * (y[i, j] - mean) / r[i]
    return energy


@inline
def _curve(sites: Sites, q: float, low: int, high: int, j: int, work: Workspace) -> float:
    """Filter component j forwards, then run the cubic pieces backwards from the last site.

    On each piece, (u, w) = P⁻¹·(smoothed - predicted state) holds the third and second
    derivative up to the factor q. Taking it afresh from the states damps rounding errors, and
    it never multiplies by the huge covariance that follows two close sites.
    """
    x, r, y = sites
    value, slope, inverse = work.value, work.slope, work.rows
    h = x[low + 1] - x[low]
    now = begin(h, q, r[low], r[low + 1])
    f, s = y[low + 1, j], (y[low + 1, j] - y[low, j]) / h
    energy = 0.0
    for i in range(low + 2, high):
        value[i - 1, j], slope[i - 1, j] = f, s
        h = x[i] - x[i - 1]
        ahead = predict(now, h, q)
        scale = q * h / ahead.d
        k = i - low
        inverse[0, k], inverse[1, k] = ahead.c * scale, ahead.b * scale
        inverse[2, k] = ahead.a * scale
        now, gain = observe(now, h, q, r[i])
        f, s, v = follow(f, s, h, y[i, j], gain)
        energy += v * v * gain.precision

    for i in range(high - 1, low + 1, -1):
        value[i, j], slope[i, j] = f, s
        h, k = x[i] - x[i - 1], i - low
        df, ds = f - (value[i - 1, j] + h * slope[i - 1, j]), s - slope[i - 1, j]
        u = inverse[0, k] * df - inverse[1, k] * ds
        w = inverse[2, k] * ds - inverse[1, k] * df
        f, s = (f - h * s) + h * h * (1 / 6) * u + 0.5 * h * w, s - w - 0.5 * h * u

    value[low + 1, j], slope[low + 1, j] = f, s
    h = x[low + 1] - x[low]
    pull = (y[low, j] - (f - h * s)) / (r[low] + q * h * h * h * (1 / 3))
    value[low, j], slope[low, j] = y[low, j] - r[low] * pull, s - 0.5 * q * h * h * pull
    return energy


@kernel
def smooth(sites: Sites, q: float, flat: bool, n_jumps: int, work: Workspace) -> float:
    """Fill `work.value` and, unless `flat`, `work.slope`. Returns the energy of all segments."""
    energy = 0.0
    for k in range(n_jumps + 1):
        low, high = np.int64(work.bounds[k]), np.int64(work.bounds[k + 1])
        if flat:
            energy += _level(sites, low, high, work)
            continue
        for j in range(sites.y.shape[1]):
            if high - low > 1:
                energy += _curve(sites, q, low, high, j, work)
            else:
                work.value[low, j], work.slope[low, j] = sites.y[low, j], 0.0
    return energy
