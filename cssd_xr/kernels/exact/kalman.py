"""The Kalman filter whose squared innovations add up to a segment's energy.

A smoothing spline is the posterior mean of an integrated Wiener process of intensity q = 1 / λ,
observed with variance r = δ², under a flat prior on value f and slope s. Their covariance is
[[a, b], [b, c]] with determinant d, and h is the step to the next site. Carrying d makes every
covariance a sum of non-negative terms, so nothing cancels where sites nearly coincide.
q = 0 gives least-squares lines. Each function takes numbers or lanes.
"""

from typing import NamedTuple

from ..compiler.arrays import Floats, Lanes
from ..compiler.jit import inline, kernel, unsigned
from .problem import Sites

UNKNOWN = 1e20
"""The variance of a new segment's slope, in units of its first site's."""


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


class Step(NamedTuple):
    """All that the filter needs to know of the way to the next site. Candidates share it."""

    h: Lanes
    r: Lanes
    q1: Lanes  # q·h
    q2: Lanes  # q·h²/2
    q3: Lanes  # q·h³/3
    q4: Lanes  # q²·h⁴/12
    slack: Lanes  # r - q·h³/6


@inline
def step_of(h: Lanes, q: Lanes, r: Lanes) -> Step:
    q1 = q * h
    q3 = q1 * (h * h * (1 / 3))
    return Step(h, r, q1, q1 * (0.5 * h), q3, 0.25 * q1 * q3, r - 0.5 * q3)


@inline
def fresh(r: float, flat: bool) -> Covariance:
    """After the first site of a segment, of variance r."""
    slope = 0.0 if flat else UNKNOWN * r
    return Covariance(r, 0.0, slope, r * slope)


@inline
def begin(r_first: Lanes, step: Step) -> Covariance:
    """Covariance after a segment's first two sites, where the mean is the line through both."""
    r0, r, g = r_first + step.q3, step.r, 1.0 / step.h
    return Covariance(r, r * g, (r + r0) * (g * g), r * r0 * (g * g))


@inline
def predict(now: Covariance, step: Step) -> Covariance:
    """Covariance a step further on, before that site is seen."""
    a, b, c, d = now
    h, _, q1, q2, q3, q4, _ = step
    u, w = a + h * b, b + h * c
    return Covariance(u + q3 + h * w, w + q2, c + q1, d + q4 + q3 * c + q1 * u)


@inline
def observe(now: Covariance, step: Step) -> tuple[Covariance, Gain]:
    """Covariance after the next site, and the gain for its value."""
    a, b, c, d = predict(now, step)
    k = 1.0 / (a + step.r)
    g = step.r * k
    # This is 1 - h·b·k without the subtraction, which would wipe out the new slope after two
    # sites so close that the old one is huge.
    keep = (now.a + step.h * now.b + step.slack) * k
    return Covariance(a * g, b * g, (c * step.r + d) * k, d * g), Gain(k, g, keep, b * k)


@inline
def follow(f: Lanes, s: Lanes, h: float, y: Lanes, gain: Gain) -> tuple[Lanes, Lanes, Lanes]:
    """Value, slope and innovation after seeing y. The energy grows by innovation² · precision."""
    rise = y - f
    v = rise - h * s
    return y - gain.residual * v, gain.keep * s + gain.rise * rise, v


@inline
def smoothing_gain(now: Covariance, step: Step) -> tuple[Lanes, Lanes, Lanes]:
    """q·h times the inverse of the predicted covariance, but for the sign off its diagonal."""
    ahead = predict(now, step)
    scale = step.q1 / ahead.d
    return ahead.c * scale, ahead.b * scale, ahead.a * scale


@inline
def step_back(
    f: Lanes, s: Lanes, df: Lanes, ds: Lanes, h: Lanes, gain: tuple[Lanes, Lanes, Lanes]
) -> tuple[Lanes, Lanes]:
    """The smoothed state a site earlier, from this one and its excess over the prediction.

    On each cubic piece, q·P⁻¹ times that excess holds the third and second derivative. Taking them
    afresh from the states damps rounding errors, and never multiplies by the huge covariance that
    follows two close sites.
    """
    (ff, fs, ss), half, sixth = gain, 0.5 * h, h * h * (1 / 6)
    value = (f - h * s) + (sixth * ff - half * fs) * df + (half * ss - sixth * fs) * ds
    return value, s + (fs - half * ff) * df + (half * fs - ss) * ds


@inline
def first_state(f: Lanes, s: Lanes, step: Step, r: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    """The smoothed state at a segment's first site, of variance r, from that at its second."""
    pull = (y - (f - step.h * s)) / (r + step.q3)
    return y - r * pull, s - step.q2 * pull


@kernel
def scan(
    sites: Sites, q: float, flat: bool, low: int, high: int, variances: Floats, energies: Floats
) -> float:
    """Write the energy of sites `low` to `high` - 1 with a jump before each but the first.

    Returns their energy without a jump. Component j counts in units of `variances[j]`.
    The two filters run in one loop, so that each computes while the other divides.
    """
    (x, r, y), whole = sites, 0.0
    for n in range(low, high):
        energies[n] = 0.0
    for j in range(y.shape[1]):
        shrink = 1.0 / variances[j] if variances[j] > 0.0 else 0.0
        ahead, f, s, prefix = fresh(r[low], flat), y[low, j], 0.0, 0.0
        behind, g, t, suffix = fresh(r[high - 1], flat), y[high - 1, j], 0.0, 0.0
        for n in range(1, high - low):
            i, k, later = unsigned(low + n), unsigned(high - 1 - n), unsigned(high - n)
            energies[i] += shrink * prefix
            energies[later] += shrink * suffix
            step = step_of(x[i] - x[unsigned(low + n - 1)], q, r[i])
            ahead, gain = observe(ahead, step)
            f, s, v = follow(f, s, step.h, y[i, j], gain)
            prefix += v * v * gain.precision
            step = step_of(x[later] - x[k], q, r[k])
            behind, gain = observe(behind, step)
            g, t, v = follow(g, t, step.h, y[k, j], gain)
            suffix += v * v * gain.precision
        whole += shrink * prefix
    return whole
