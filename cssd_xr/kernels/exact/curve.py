"""Evaluating a fitted curve between and beyond its sites."""

from typing import NamedTuple

from ..compiler.arrays import Floats, Integers
from ..compiler.jit import inline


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
