"""Finished fits: their curves at new sites, their variances, their cycles and their residuals."""

from typing import NamedTuple

import numpy as np

from .compiler.arrays import Flags, Floats, Integers
from .compiler.jit import entry, signed
from .compiler.lanes import larger, smaller, where
from .exact.kalman import fresh, observe, predict, step_of
from .exact.smooth import curve_at


class Knots(NamedTuple):
    """Memory for the distinct valid sites of one fit, in order."""

    x: Floats  # (N,)
    segment: Integers
    value: Floats  # (N, D)
    slope: Floats


@entry
def evaluate_block(
    x: Floats,
    order: Integers,
    fitted: Floats,
    slope: Floats,
    segment: Integers,
    valid: Flags,
    targets: Floats,
    nu: int,
    x_unit: float,
    knots: Knots,
    out: Floats,
) -> None:
    """Evaluate finished fits at `targets` (1 or S, T), in any order, into `out` (S, T, D)."""
    for s in range(len(fitted)):
        row = s if len(x) > 1 else 0
        m = 0
        for rank in range(x.shape[1]):
            i = order[row, rank] if order.shape[1] else rank
            if valid[s, i] and (m == 0 or x[row, i] > knots.x[m - 1]):
                knots.x[m], knots.segment[m] = x[row, i], segment[s, i]
                for j in range(out.shape[2]):
                    knots.value[m, j], knots.slope[m, j] = fitted[s, i, j], slope[s, i, j] * x_unit
                m += 1

        scale = 1.0
        for _ in range(min(nu, 3)):
            scale /= x_unit
        for n in range(out.shape[1]):
            t = targets[s if len(targets) > 1 else 0, n]
            k, beyond = signed(-1), m
            while beyond - k > 1:
                middle = (k + beyond) // 2
                k, beyond = (middle, beyond) if knots.x[middle] <= t else (k, middle)
            broken = 0 <= k < m - 1 and knots.segment[k] != knots.segment[k + 1]
            for j in range(out.shape[2]):
                out[s, n, j] = (
                    scale * curve_at(knots.x[:m], knots.value, knots.slope, j, k, broken, t, nu)
                    if m and abs(t) < np.inf
                    else np.nan
                )


@entry
def trend_variances(
    x: Floats, r: Floats, segment: Integers, q: float, flat: bool, ahead: Floats, out: Floats
) -> None:
    """For ascending sites of variance r. `ahead` (M, 4) is scratch.

    What a filter knows after each site joins what a second one knows from the sites beyond it.
    """
    m, now = len(x), fresh(r[0], flat)
    for i in range(m):
        if i and segment[i] == segment[i - 1]:
            now = observe(now, step_of(x[i] - x[i - 1], q, r[i]))[0]
        else:
            now = fresh(r[i], flat)
        for field in range(len(now)):
            ahead[i, field] = now[field]
    for i in range(m - 1, -1, -1):
        a, b, c, d = ahead[i, 0], ahead[i, 1], ahead[i, 2], ahead[i, 3]
        if i + 1 < m and segment[i] == segment[i + 1]:
            step = step_of(x[i + 1] - x[i], q, r[i])
            rest, now = predict(now, step), observe(now, step)[0]
            joint = d + rest.d + a * rest.c + rest.a * c + 2.0 * b * rest.b
            out[i] = a * rest.a / (a + rest.a) if flat else (a * rest.d + rest.a * d) / joint
        else:
            now, out[i] = fresh(r[i], flat), a


# Solving with the covariance of white noise plus a sum of Ornstein–Uhlenbeck processes.


@entry
def solve_covariance(
    x: Floats,
    levels: Floats,
    white: float,
    variances: Floats,
    times: Floats,
    decays: Floats,
    gains: Floats,
    covariance: Floats,
    states: Floats,
    columns: Floats,
) -> None:
    """Replace `columns` (N, M) by C⁻¹ columns, where C is the noise's covariance at the sites x.

    The K processes have these `variances` and correlation `times`. At each site, the white noise
    and what is new in each process have their variance multiplied by `levels`. A Kalman filter runs
    forwards, and the smoother of de Jong (1989) backwards. `decays` and `gains` (N, K),
    `covariance` (K, K) and `states` (K, M) are scratch, and must come as zeros.
    """
    (n, m), n_states, last_step = columns.shape, len(times), -1.0
    for i in range(n):
        step = x[i] - x[i - 1] if i else np.inf
        for k in range(n_states):
            decays[i, k] = decays[i - 1, k] if step == last_step else np.exp(-step / times[k])
        last_step, total = step, white * levels[i]
        for k in range(n_states):
            decay, row_sum = decays[i, k], 0.0
            for other in range(n_states):
                covariance[k, other] *= decay * decays[i, other]
                row_sum += covariance[k, other]
            new = levels[i] * variances[k] * (1.0 - decay * decay)
            covariance[k, k] += new
            gains[i, k] = row_sum + new
            total += row_sum + new
            for c in range(m):
                states[k, c] *= decay
                columns[i, c] -= states[k, c]
        precision = 1.0 / total
        for k in range(n_states):
            for other in range(n_states):
                covariance[k, other] -= gains[i, k] * gains[i, other] * precision
        for k in range(n_states):
            gains[i, k] *= precision
            for c in range(m):
                states[k, c] += gains[i, k] * columns[i, c]
        for c in range(m):
            columns[i, c] *= precision

    for k in range(n_states):
        for c in range(m):
            states[k, c] = 0.0
    for i in range(n - 1, -1, -1):
        for k in range(n_states):
            for c in range(m):
                columns[i, c] -= gains[i, k] * states[k, c]
        for k in range(n_states):
            for c in range(m):
                states[k, c] = decays[i, k] * (states[k, c] + columns[i, c])


@entry
def limit_block(season: Floats, valid: Flags, margin: float, limits: Floats, out: Floats) -> None:
    """Clip each cycle (S, N, D) to the range of its `valid` values, widened by a share of that.

    `limits` (2, S, 1, D) receives the ends. Without a valid value they are NaN, as is the cycle.
    """
    for s in range(len(season)):
        for j in range(season.shape[2]):
            low, high = np.inf, -np.inf
            for i in range(season.shape[1]):
                seen = where(valid[s, i], season[s, i, j], np.nan)
                low, high = smaller(seen, low), larger(seen, high)
            room = margin * (high - low) if low <= high else np.nan
            low, high = limits[0, s, 0, j], limits[1, s, 0, j] = low - room, high + room
            for i in range(season.shape[1]):
                out[s, i, j] = smaller(high, larger(low, season[s, i, j])) if room >= 0.0 else room


@entry
def residuals_block(
    y: Floats, explained: Floats, fitted: Floats, valid: Flags, out: Floats
) -> None:
    """Of each fit in `fitted` (S·K, N, D), or NaN. `explained` is as y, or has no samples."""
    n_fits = len(fitted) // len(y)
    for row in range(len(fitted)):
        s = row // n_fits
        for j in range(y.shape[2]):
            for i in range(y.shape[1]):
                rest = y[s, i, j] - explained[s, i, j] if explained.shape[1] else y[s, i, j]
                out[row, i, j] = where(valid[row, i], rest - fitted[row, i, j], np.nan)
