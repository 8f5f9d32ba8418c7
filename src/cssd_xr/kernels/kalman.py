"""The Kalman filter whose squared innovations add up to a segment's energy.

A smoothing spline is the posterior mean of an integrated Wiener process of intensity q = 1 / λ,
observed with variance r = δ², under a flat prior on value f and slope s. Their covariance is
[[a, b], [b, c]] with determinant d, and h is the step to the next site. Carrying d makes every
covariance a sum of non-negative terms, so nothing cancels where sites nearly coincide.
q = 0 gives least-squares lines. Each function takes numbers or lanes.
"""

from typing import NamedTuple

from .jit import inline
from .lanes import Lanes


class Covariance(NamedTuple):
    a: Lanes
    b: Lanes
    c: Lanes
    d: Lanes


class Gain(NamedTuple):
    """How one observation moves the mean. The components of vector data share it."""

    precision: Lanes  # 1 / variance of the innovation
    residual: Lanes  # share of the innovation that stays unexplained
    keep: Lanes  # weight of the old slope in the new one
    rise: Lanes  # weight of y - f in the new slope


@inline
def begin(h: float, q: float, r_first: float, r: float) -> Covariance:
    """Covariance after a segment's first two sites, where the mean is the line through both."""
    r0 = r_first + q * h * h * h * (1 / 3)
    b = r / h
    return Covariance(r, b, (r + r0) / (h * h), b * r0 / h)


@inline
def predict(now: Covariance, h: float, q: Lanes) -> Covariance:
    """Covariance a step further on, before that site is seen."""
    a, b, c, d = now
    q1 = q * h
    q3 = q1 * (h * h * (1 / 3))
    u = a + h * b
    w = b + h * c
    return Covariance(
        u + q3 + h * w, w + q1 * (0.5 * h), c + q1, d + 0.25 * q1 * q3 + q1 * u + q3 * c
    )


@inline
def observe(now: Covariance, h: float, q: Lanes, r: float) -> tuple[Covariance, Gain]:
    """Covariance after the next site, and the gain for its value."""
    a, b, c, d = predict(now, h, q)
    k = 1.0 / (a + r)
    g = r * k
    # This is 1 - h·b·k without the subtraction, which would wipe out the new slope after two
    # sites so close that the old one is huge.
    keep = (now.a + h * now.b + (r - q * (h * h * h * (1 / 6)))) * k
    return Covariance(a * g, b * g, (c * r + d) * k, d * g), Gain(k, g, keep, b * k)


@inline
def follow(f: Lanes, s: Lanes, h: float, y: Lanes, gain: Gain) -> tuple[Lanes, Lanes, Lanes]:
    """Value, slope and innovation after seeing y. The energy grows by innovation² · precision."""
    rise = y - f
    v = rise - h * s
    return y - gain.residual * v, gain.keep * s + gain.rise * rise, v
