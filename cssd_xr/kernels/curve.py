"""Evaluating a fitted curve between and beyond its sites."""

import numpy as np

from .jit import entry, inline, signed
from .records import Flags, Floats, Integers, Workspace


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
    work: Workspace,
    out: Floats,
) -> None:
    """Evaluate finished fits at `targets` (1 or S, T), in any order, into `out` (S, T, D)."""
    for s in range(len(fitted)):
        row = s if len(x) > 1 else 0
        m = 0
        for rank in range(x.shape[1]):
            i = order[row, rank] if order.shape[1] else rank
            if valid[s, i] and (m == 0 or x[row, i] > work.x[m - 1]):
                work.x[m], work.bounds[m] = x[row, i], segment[s, i]
                for j in range(out.shape[2]):
                    work.value[m, j], work.slope[m, j] = fitted[s, i, j], slope[s, i, j] * x_unit
                m += 1

        scale = 1.0
        for _ in range(min(nu, 3)):
            scale /= x_unit
        for n in range(out.shape[1]):
            t = targets[s if len(targets) > 1 else 0, n]
            k, beyond = signed(-1), m
            while beyond - k > 1:
                middle = (k + beyond) // 2
                k, beyond = (middle, beyond) if work.x[middle] <= t else (k, middle)
            broken = 0 <= k < m - 1 and work.bounds[k] != work.bounds[k + 1]
            for j in range(out.shape[2]):
                out[s, n, j] = (
                    scale * curve_at(work.x[:m], work.value, work.slope, j, k, broken, t, nu)
                    if m and abs(t) < np.inf
                    else np.nan
                )
