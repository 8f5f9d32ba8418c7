"""The best curve for a given partition, as value and slope at every site, and between them."""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Integers, Lanes
from ..compiler.jit import flag, inline, kernel, signed, unsigned
from ..compiler.lanes import load, overwrite, pick, spread, where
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


class Curve(NamedTuple):
    """A fit at its sites. A search sets the bounds, and `smooth` the rest."""

    bounds: Integers  # (N + 1,): segment k holds the sites bounds[k] to bounds[k + 1] - 1
    value: Floats  # (N, D)
    slope: Floats
    inverse: Floats  # (3, N): the inverse covariances, between the smoother's two passes
    lanes: Floats  # the same for short segments, with their sites
    queue: Integers  # (8,): the short segments that wait for more


@inline
def midpoint(x: Floats, k: int) -> float:
    """Where a jump between sites k and k + 1 lies."""
    return 0.5 * (x[k] + x[k + 1])


@inline
def _line(f: float, s: float, distance: float, nu: int) -> float:
    return f + s * distance if nu == 0 else s if nu == 1 else 0.0


@inline
def curve_at(
    x: Floats, value: Floats, slope: Floats, j: int, k: int, broken: bool, t: float, nu: int
) -> float:
    """Derivative `nu` of component j at t, where k is the last site up to t, or -1.

    `broken` says that a jump lies after site k. A `slope` without rows stands for zeros.
    """
    left, right = max(k, 0), min(k + 1, len(x) - 1)
    f0, f1 = value[left, j], value[right, j]
    if f0 == f1 and not len(slope):
        return 0.0 if nu else f0
    s0, s1 = (slope[left, j], slope[right, j]) if len(slope) else (0.0, 0.0)
    if left == right or broken:
        from_left = _line(f0, s0, t - x[left], nu)
        from_right = _line(f1, s1, t - x[right], nu)
        if left == right or t < midpoint(x, k):
            return from_left
        return from_right if t > midpoint(x, k) else 0.5 * (from_left + from_right)

    h = x[right] - x[left]
    u, chord = (t - x[left]) / h, (f1 - f0) / h
    square, cube = 3.0 * chord - 2.0 * s0 - s1, s0 + s1 - 2.0 * chord
    if nu == 0:
        return f0 + h * u * (s0 + u * (square + u * cube))
    if nu == 1:
        return s0 + u * (2.0 * square + 3.0 * u * cube)
    if nu == 2:
        return (2.0 * square + 6.0 * u * cube) / h
    return 6.0 * cube / (h * h) if nu == 3 else 0.0


@inline
def locate(x: Floats, bounds: Integers, t: float, k: int, segment: int) -> tuple[int, int, bool]:
    """Walk on from site k to the last site up to t: it, its segment, and if a jump follows."""
    while k + 1 < len(x) and x[k + 1] <= t:
        k += 1
        segment += k == bounds[segment + 1]
    return k, segment, k + 1 < len(x) and k + 1 == bounds[segment + 1]


HEAD, TAIL, LOW, HIGH, Q, MIRRORED, ENERGY, SEGMENT_COLUMNS = 0, 4, 8, 9, 10, 11, 12, 13
"""The covariances at the first and the last site, for white noise as large as delta. Then the first
site and the one after the last, the intensity, whether HEAD is wanted, and the energy."""


@inline
def list_segments(
    bounds: Integers, n_jumps: int, offset: int, q: float, with_ends: bool, segments: Floats
) -> None:
    """Of a series whose sites begin at `offset`."""
    for k in range(n_jumps + 1):
        row = segments[k]
        row[LOW], row[HIGH] = offset + bounds[k], offset + bounds[k + 1]
        row[Q], row[MIRRORED], row[ENERGY] = q, with_ends and k > 0, 0.0


@inline
def energy_of(segments: Floats) -> float:
    total = 0.0
    for k in range(len(segments)):
        total += segments[k, ENERGY]
    return total


@inline
def end_of(segments: Floats, k: int, last: bool) -> Covariance:
    """The covariance at the first or last site of segment k, with x running out of it.

    A segment of one site has no slope, and so no variance of it.
    """
    row = segments[k, TAIL if last else HEAD :]
    return Covariance(row[0], row[1], row[2], row[3])


# The smoother for eight segments at once. Each waits on its own divisions, and on no other's.
#
# A segment comes here by its length alone, so its curve does not depend on its company.

LONGEST = 1024

# Rows of `Curve.lanes`. All but the last are by site. FF to SS hold the smoothing gain.
X, R, Y, F, S, FF, FS, SS, EACH = range(LANE_ROWS := 9)

# What row EACH holds of each segment.
LENGTH, INTENSITY, LAST_STEP, LAST_R, PRIOR_R = range(0, 5 * WIDTH, WIDTH)


@inline
def _either(flags: Lanes, yes: Covariance, no: Covariance) -> Covariance:
    a, b = where(flags, yes.a, no.a), where(flags, yes.b, no.b)
    return Covariance(a, b, where(flags, yes.c, no.c), where(flags, yes.d, no.d))


@inline
def _step_before(rows: Floats, i: int) -> Lanes:
    return load(rows, X, WIDTH * i) - load(rows, X, WIDTH * (i - 1))


@inline
def _smooth_lanes(
    rows: Floats, longest: int, mirrored: bool
) -> tuple[Lanes, Covariance, Covariance]:
    """As `smooth._curve`, into the rows F and S."""
    length, q, r0, y0 = (
        load(rows, EACH, LENGTH),
        load(rows, EACH, INTENSITY),
        load(rows, R, 0),
        load(rows, Y, 0),
    )
    first = step_of(_step_before(rows, signed(1)), q, load(rows, R, WIDTH))
    now, f, energy = begin(r0, first), load(rows, Y, WIDTH), spread(0.0)
    s = (f - y0) / first.h
    last = step_of(load(rows, EACH, LAST_STEP), q, load(rows, EACH, PRIOR_R))
    mirror = begin(load(rows, EACH, LAST_R), last)
    for i in range(2, longest):
        if mirrored:
            k = longest - 1 - i
            step = step_of(_step_before(rows, k + 1), q, load(rows, R, WIDTH * k))
            mirror = _either(length > k + 2.0, observe(mirror, step)[0], mirror)
        step, inside = step_of(_step_before(rows, i), q, load(rows, R, WIDTH * i)), length > i
        ff, fs, ss = smoothing_gain(now, step)
        for row, value in enumerate((f + step.h * s, s, ff, fs, ss)):
            overwrite(rows, F + row, WIDTH * i, value)
        seen, gain = observe(now, step)
        new_f, new_s, v = follow(f, s, step.h, load(rows, Y, WIDTH * i), gain)
        now, f, s = _either(inside, seen, now), where(inside, new_f, f), where(inside, new_s, s)
        energy = where(inside, energy + v * v * gain.precision, energy)

    for i in range(longest - 1, 1, -1):
        df, ds, inside = f - load(rows, F, WIDTH * i), s - load(rows, S, WIDTH * i), length > i
        overwrite(rows, F, WIDTH * i, f)
        overwrite(rows, S, WIDTH * i, s)
        ff, fs, ss = load(rows, FF, WIDTH * i), load(rows, FS, WIDTH * i), load(rows, SS, WIDTH * i)
        new_f, new_s = step_back(f, s, df, ds, _step_before(rows, i), (ff, fs, ss))
        f, s = where(inside, new_f, f), where(inside, new_s, s)
    overwrite(rows, F, WIDTH, f)
    overwrite(rows, S, WIDTH, s)
    f, s = first_state(f, s, first, r0, y0)
    overwrite(rows, F, 0, f)
    overwrite(rows, S, 0, s)
    return energy, mirror, now


@kernel
def smooth_short(
    sites: Sites, curve: Curve, segments: Floats, chosen: Integers, j: int, mirrored: bool
) -> None:
    """Component j of up to eight `chosen` segments, of two to LONGEST sites."""
    rows, longest = curve.lanes, 2
    overwrite(rows, EACH, LENGTH, 0.0)
    for lane, k in enumerate(chosen):
        low, high = int(segments[k, LOW]), int(segments[k, HIGH])
        x, r, y = sites.x[low:high], sites.r[low:high], sites.y[low:high, j]
        to_x, to_r, to_y, each = rows[X, lane:], rows[R, lane:], rows[Y, lane:], rows[EACH, lane:]
        for i in range(len(x)):
            to = unsigned(WIDTH * i)
            to_x[to], to_r[to], to_y[to] = x[i], r[i], y[i]
        each[LENGTH], each[INTENSITY], each[LAST_STEP] = len(x), segments[k, Q], x[-1] - x[-2]
        each[LAST_R], each[PRIOR_R], longest = r[-1], r[-2], max(longest, len(x))
    energy, head, tail = _smooth_lanes(rows, longest, mirrored)
    for lane, k in enumerate(chosen):
        row, from_f, from_s = segments[k], rows[F, lane:], rows[S, lane:]
        low, high = int(row[LOW]), int(row[HIGH])
        value, slope = curve.value[low:high, j], curve.slope[low:high, j]
        for i in range(len(value)):
            value[i], slope[i] = from_f[WIDTH * i], from_s[WIDTH * i]
        row[ENERGY] += pick(energy, lane) if abs(value[0]) < np.inf else np.nan
        for field in range(len(head)):
            row[HEAD + field], row[TAIL + field] = pick(head[field], lane), pick(tail[field], lane)


# The smoother for one segment at a time, and the choice between the two.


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
