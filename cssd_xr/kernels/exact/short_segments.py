"""The smoother for eight segments at once. Each waits on its own divisions, and on no other's.

A segment comes here by its length alone, so its curve does not depend on its company.
"""

import numpy as np

from ..compiler.arrays import WIDTH, Floats, Integers, Lanes
from ..compiler.jit import inline, kernel, signed, unsigned
from ..compiler.lanes import load, overwrite, pick, spread, where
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
from .segments import ENERGY, HEAD, HIGH, LOW, TAIL, Q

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
