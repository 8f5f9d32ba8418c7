"""The best curve for a given partition, as value and slope at every site."""

import numpy as np

from ..compiler.arrays import WIDTH, Floats
from ..compiler.jit import flag, inline, kernel, signed, unsigned
from .curve import Curve
from .kalman import (
    Covariance,
    begin,
    first_state,
    follow,
    observe,
    smoothing_gain,
    step_back,
    step_of,
)
from .problem import Sites
from .segments import ENERGY, HEAD, HIGH, LOW, MIRRORED, TAIL, Q, energy_of, list_segments
from .short_segments import LONGEST, smooth_short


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
        inverse[0, i], inverse[1, i], inverse[2, i] = smoothing_gain(now, step)
        now, gain = observe(now, step)
        f, s, v = follow(f, s, step.h, y[i], gain)
        energy += v * v * gain.precision

    for i in range(len(x) - 1, 1, -1):
        here = unsigned(i)
        df, ds = f - value[here], s - slope[here]
        value[here], slope[here] = f, s
        h = x[here] - x[unsigned(i - 1)]
        f, s = step_back(f, s, df, ds, h, (inverse[0, here], inverse[1, here], inverse[2, here]))
    value[1], slope[1] = f, s
    value[0], slope[0] = first_state(f, s, first, r[0], y[0])
    return energy, mirror, now


@kernel
def smooth_one(sites: Sites, flat: bool, curve: Curve, segment: Floats) -> None:
    """A row of the table of segments."""
    low, high, q = int(segment[LOW]), int(segment[HIGH]), segment[Q]
    x, r, mirrored = sites.x[low:high], sites.r[low:high], segment[MIRRORED] > 0.0
    head = tail = Covariance(r[0], 0.0, 0.0, 0.0)
    for j in range(sites.y.shape[1]):
        y, value, slope = sites.y[low:high, j], curve.value[low:high, j], curve.slope[low:high, j]
        if flat:
            energy, head = _level(r, y, value)
            tail = head
        elif len(x) > 1:
            energy, head, tail = _curve(x, r, y, q, value, slope, curve.inverse, mirrored)
        else:
            energy, value[0], slope[0] = 0.0, y[0], 0.0
        # An overflow on the way back ends up in the first value.
        segment[ENERGY] += energy if abs(value[0]) < np.inf else np.nan
    for field in range(len(head)):
        segment[HEAD + field], segment[TAIL + field] = head[field], tail[field]


@kernel
def smooth_segments(sites: Sites, flat: bool, curve: Curve, segments: Floats) -> None:
    """Fill `curve.value`, the rest of the table and, unless `flat`, `curve.slope`."""
    n, mirrored, left, longest = 0, False, 0, LONGEST
    for segment in segments:
        if flat or not 2 <= segment[HIGH] - segment[LOW] <= LONGEST:
            smooth_one(sites, flat, curve, segment)
        else:
            left += 1
    while left:  # Lanes are the fuller, the more alike their lengths are.
        for k, segment in enumerate(segments):
            if max(longest // 2, 1) < segment[HIGH] - segment[LOW] <= longest:
                curve.queue[n], mirrored = k, mirrored or segment[MIRRORED] > 0.0
                n, left = n + 1, left - 1
                if n == WIDTH or not left:
                    for j in range(sites.y.shape[1]):
                        smooth_short(sites, curve, segments, curve.queue[:n], j, mirrored)
                    n, mirrored = 0, False
        longest //= 2


@inline
def smooth(
    sites: Sites, q: float, flat: bool, n_jumps: int, curve: Curve, segments: Floats
) -> float:
    """One series, without the covariances at its jumps. Returns its energy."""
    list_segments(curve.bounds, n_jumps, signed(0), q, flag(False), segments)
    smooth_segments(sites, flat, curve, segments[: n_jumps + 1])
    return energy_of(segments[: n_jumps + 1])
