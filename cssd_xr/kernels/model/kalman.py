"""The equations of the Kalman filter and of de Jong's smoother, for numbers or for lanes.

The state is the signal, the slope and the red noise, where the signal is the level plus the red
noise. A sample sees the signal alone, so an update takes no difference of large variances. That
lets single precision bear steps of 10⁵ noise levels.
"""

from typing import NamedTuple

from ..compiler.arrays import Lanes
from ..compiler.jit import inline
from ..compiler.lanes import larger
from .state import Setting

PRECISION = 1e-6
"""Of single precision, with a margin. A difference is taken to keep this share of its terms."""


class Symmetric(NamedTuple):
    """The covariance P of the state, or the information N about a shock to it."""

    a00: Lanes
    a01: Lanes
    a02: Lanes
    a11: Lanes
    a12: Lanes
    a22: Lanes


class Vector(NamedTuple):
    """The mean of the state, or the score r: the gradient of the log-likelihood in a shock."""

    a0: Lanes
    a1: Lanes
    a2: Lanes


class Gains(NamedTuple):
    k0: Lanes  # on the signal
    k1: Lanes  # on the slope
    k2: Lanes  # on the red noise
    rest: Lanes  # 1 - k0, without its rounding
    precision: Lanes  # of the innovation


class Variances(NamedTuple):
    """Of a setting. They are scaled so that neighbouring sites show a noise of about 1."""

    white: Lanes
    red: Lanes
    rate: Lanes  # at which red noise fades
    slope: Lanes  # gained per gap
    walk: Lanes


@inline
def decay_over(step: float, rate: Lanes) -> Lanes:
    """Close to exp(-step · rate)."""
    ratio = step * rate
    return 1.0 / (1.0 + ratio * (1.0 + ratio * (0.5 + ratio * (1 / 6))))


@inline
def long_run(setting: Setting) -> Lanes:
    """The variance that the trend feels, in units of that of the white noise."""
    ratio = setting.time / setting.width
    return 1.0 + setting.red * (2.0 * setting.time + 0.5) / (1.0 + ratio * ratio)


@inline
def variances_of(setting: Setting) -> Variances:
    decay, square = decay_over(1.0, 1.0 / setting.time), setting.width * setting.width
    white = 3.0 / (3.0 + setting.red * (1.0 - decay) * (3.0 - decay) + setting.walk)
    slope = white * long_run(setting) / (square * square)
    return Variances(white, white * setting.red, 1.0 / setting.time, slope, white * setting.walk)


@inline
def predict(p: Symmetric, d: float, decay: Lanes, gained: Vector) -> Symmetric:
    """T P Tᵀ + Q over the distance d, on which the level, slope and red noise gain variance."""
    level, slope, red = gained
    lost = decay - 1.0
    b1, b2 = p.a01 + d * p.a11 + lost * p.a12, p.a02 + d * p.a12 + lost * p.a22
    b0 = p.a00 + d * p.a01 + lost * p.a02 + (level + red + slope * (d * d / 3.0))
    a01, a02 = b1 + slope * (0.5 * d), decay * b2 + red
    return Symmetric(
        b0 + d * b1 + lost * b2, a01, a02, p.a11 + slope, decay * p.a12, decay * decay * p.a22 + red
    )


@inline
def update(p: Symmetric, variance: Lanes, rounding: float) -> tuple[Symmetric, Gains]:
    """Take in a sample of this variance."""
    precision = 1.0 / (larger(p.a00, 0.0) + variance)
    k0, k1, k2, rest = p.a00 * precision, p.a01 * precision, p.a02 * precision, variance * precision
    a11 = larger(p.a11 - k1 * p.a01, rounding * p.a11)
    a12, a22 = p.a12 - k1 * p.a02, larger(p.a22 - k2 * p.a02, rounding * p.a22)
    after = Symmetric(k0 * variance, k1 * variance, k2 * variance, a11, a12, a22)
    return after, Gains(k0, k1, k2, rest, precision)


@inline
def follow(
    mean: Vector, d: float, decay: Lanes, change: float, gain: Gains
) -> tuple[Vector, Lanes]:
    """The next mean, and the innovation. The signal counts from the latest value of its column."""
    innovation = change - mean.a0 - d * mean.a1 + (1.0 - decay) * mean.a2
    signal, red = (0.0 - gain.rest) * innovation, decay * mean.a2 + gain.k2 * innovation
    return Vector(signal, mean.a1 + gain.k1 * innovation, red), innovation


@inline
def inform(n: Symmetric, gain: Gains) -> tuple[Symmetric, Lanes]:
    """Add a sample to N. Also returns the information about an error of that sample alone."""
    k0, k1, k2, rest, precision = gain
    b0 = n.a00 * rest - n.a01 * k1 - n.a02 * k2
    b1 = n.a01 * rest - n.a11 * k1 - n.a12 * k2
    b2 = n.a02 * rest - n.a12 * k1 - n.a22 * k2
    alone = precision + k0 * (n.a00 - b0) + k1 * (n.a01 - b1) + k2 * (n.a02 - b2)
    return Symmetric(precision + rest * b0 - k1 * b1 - k2 * b2, b1, b2, n.a11, n.a12, n.a22), alone


@inline
def score(r: Vector, innovation: Lanes, gain: Gains) -> tuple[Vector, Lanes]:
    """Add a sample to r. Also returns the score of an error of that sample alone."""
    shared = innovation * gain.precision - gain.k1 * r.a1 - gain.k2 * r.a2
    return Vector(shared + gain.rest * r.a0, r.a1, r.a2), shared - gain.k0 * r.a0


@inline
def score_before(r: Vector, d: float, decay: Lanes) -> Vector:
    """Tᵀ r."""
    return Vector(r.a0, r.a1 + d * r.a0, decay * r.a2 + (decay - 1.0) * r.a0)


@inline
def information_before(n: Symmetric, d: float, decay: Lanes) -> Symmetric:
    """Tᵀ N T."""
    lost = decay - 1.0
    a01, a02 = n.a01 + d * n.a00, decay * n.a02 + lost * n.a00
    a12 = decay * n.a12 + lost * n.a01 + d * a02
    a22 = decay * (decay * n.a22 + lost * n.a02) + lost * a02
    return Symmetric(n.a00, a01, a02, n.a11 + d * (n.a01 + a01), a12, a22)


@inline
def scores_of_shocks(r: Vector, d: float) -> Vector:
    """Of a step, of a turn midway between the sites, and of a pulse."""
    return Vector(r.a0, r.a1 + 0.5 * d * r.a0, r.a0 + r.a2)


@inline
def information_of_shocks(n: Symmetric, d: float) -> Symmetric:
    a01, a02 = n.a01 + 0.5 * d * n.a00, n.a00 + n.a02
    a11, a12 = n.a11 + 0.5 * d * (n.a01 + a01), a01 + n.a12 + 0.5 * d * n.a02
    return Symmetric(n.a00, a01, a02, a11, a12, a02 + n.a02 + n.a22)
