"""The filter of `exact.kalman`, without a division between one covariance and the next.

The covariance and its determinant are kept as the ratios a / w, b / w, c / w and d / w. A step is
then linear in those five numbers, and takes a third as long, since nothing waits for a quotient.
They grow as they go, by the inverse of the share of each innovation that stays unexplained.
Each function takes numbers or lanes.
"""

from typing import NamedTuple

from ..compiler.arrays import Lanes
from ..compiler.jit import inline
from ..exact.kalman import fresh
from ..exact.problem import Sites


class Ratios(NamedTuple):
    a: Lanes
    b: Lanes
    c: Lanes
    d: Lanes
    w: Lanes


class Leg(NamedTuple):
    """The way to a site."""

    h: float
    half: float  # h²/2
    third: float  # h³/3
    twelfth: float  # h⁴/12
    weight: float  # 1 / r


@inline
def leg_of(h: float, weight: float) -> Leg:
    third = (h * h) * (h * (1 / 3))
    return Leg(h, 0.5 * (h * h), third, 0.25 * h * third, weight)


@inline
def leg_to(sites: Sites, i: int) -> Leg:
    """From the site before. Past the end, it is the last one again."""
    i = min(i, len(sites.x) - 1)
    return leg_of(sites.x[i] - sites.x[i - 1], 1.0 / sites.r[i])


@inline
def fresh_ratios(r: float, flat: bool, one: Lanes) -> Ratios:
    """The same, as numbers or as lanes, like `one`."""
    a, b, c, d = fresh(r, flat)
    return Ratios(a * one, b * one, c * one, d * one, one)


@inline
def drift(now: Ratios, leg: Leg, q: Lanes) -> Ratios:
    """At the end of a leg, before its site is seen."""
    (a, b, c, d, w), (h, half, third, twelfth, _), noise = now, leg, q * now.w
    u, e = a + h * b, b + h * c
    more = third * c + twelfth * noise + h * u
    return Ratios(u + third * noise + h * e, e + half * noise, c + h * noise, d + q * more, w)


@inline
def absorb(ahead: Ratios, weight: Lanes) -> Ratios:
    """After a site of variance 1 / `weight`."""
    a, b, c, d, w = ahead
    return Ratios(a, b, c + weight * d, d, w + weight * a)


@inline
def gains(ahead: Ratios, seen: Ratios, weight: Lanes) -> tuple[Lanes, Lanes]:
    """The share of an innovation that stays unexplained, and the share that the slope takes."""
    k = 1.0 / seen.w
    return ahead.w * k, (weight * ahead.b) * k


@inline
def is_due(site: int, leg: Leg, q: float) -> bool:
    """Whether to reduce the ratios now, so that they never overflow."""
    return (site & 7 == 0) | (q * leg.third > 1e8)


@inline
def reduced(now: Ratios) -> Ratios:
    """The same ratios with w = 1."""
    k = 1.0 / now.w
    return Ratios(now.a * k, now.b * k, now.c * k, now.d * k, now.w * k)
