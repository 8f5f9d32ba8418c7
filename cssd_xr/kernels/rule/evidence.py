"""How well an explanation fits: its cost, and what its innovations say about the noise.

The cost is -2 ln(likelihood) with the scale of the noise profiled out, plus what the explanation
pays for its freedom: the prices of its events, and the log-determinant of the filter. One pass
gives it for eight widths.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import Floats, Integers, Lanes
from ..compiler.jit import inline, kernel, signed
from ..compiler.lanes import as_bits, larger, least, logarithm, rough_mean, smaller, spread, where
from ..exact.problem import Sites
from .histories import BROKEN, RAMP, SKIPPED, TAKEN
from .prices import Prices
from .ratios import absorb, drift, fresh_ratios, gains, is_due, leg_to, reduced

RAMP_PRICE = 9.0
"""Of a site within a step, which is likelier than an outlier elsewhere."""

CROWD = 2.5
"""Each jump makes the next likelier: the k-th costs this times ln k less."""

GUESS_WEIGHT = 3.0
"""The guess of the noise, which is 1, counts as this many sites. It steadies short series."""

CORRELATION_PRICE = 8.0
HIGHEST_CORRELATION = 0.95
"""The noise is AR(1) if that saves this much, with a correlation up to this."""

CREDITED_CORRELATION = 0.3
"""The most that the cost credits, if there is a bandwidth. More is the trend's to follow."""


class Innovations(NamedTuple):
    """Sums over the standardised innovations of one component, with a width in each lane."""

    taken: float
    squares: Lanes
    products: Lanes  # at lag one
    determinant: Lanes  # the logarithm


class Scores(NamedTuple):
    cost: Lanes  # without the events and the determinant
    white: Lanes  # variance of the noise
    felt: Lanes  # its long-run variance, which is what a jump feels
    determinant: Lanes


@kernel
def innovate(sites: Sites, j: int, q: float, flat: bool, verdict: Integers, z: Floats) -> float:
    """Write the innovations of component j, which are NaN where a young segment fits exactly.

    Returns the sum of the squares of those that are taken.
    """
    (x, r, y), f, s, squares, free = sites, 0.0, 0.0, 0.0, 2
    now, upcoming = fresh_ratios(1.0, flat, 1.0), leg_to(sites, signed(1))
    for i in range(len(x)):
        leg, upcoming, weight = upcoming, leg_to(sites, i + 1), upcoming.weight
        now, f = drift(now, leg, q), f + leg.h * s
        seen, v = absorb(now, weight), y[i, j] - f
        residual, rise = gains(now, seen, weight)
        z[i] = size = np.nan if free else v * np.sqrt(residual * weight)
        if verdict[i] == TAKEN:
            now, f, s = seen, y[i, j] - residual * v, s + rise * v
            squares, free = squares + (0.0 if free else size * size), max(free - 1, 0)
        elif verdict[i] == BROKEN:
            now, f, s, free = fresh_ratios(r[i], flat, 1.0), y[i, j], 0.0, signed(not flat)
        now = reduced(now) if is_due(i, leg, q) else now
    return squares


@inline
def _sum_up(sites: Sites, j: int, q: Lanes, flat: bool, verdict: Integers) -> Innovations:
    """The like of `innovate`, for eight widths."""
    (x, r, y), zero, one, loosest = sites, spread(0.0), spread(1.0), -least(0.0 - q)
    now, f, s, free, upcoming = (
        fresh_ratios(1.0, flat, one),
        zero,
        zero,
        2,
        leg_to(sites, signed(1)),
    )
    taken, squares, products, growth, determinant = 0, zero, zero, one, zero
    prior, prior_precision = zero, one
    for i in range(len(x)):
        leg, upcoming, weight = upcoming, leg_to(sites, i + 1), upcoming.weight
        now, f = drift(now, leg, q), f + leg.h * s
        if verdict[i] == TAKEN:
            seen, v = absorb(now, weight), y[i, j] - f
            residual, rise = gains(now, seen, weight)
            now, f, s = seen, y[i, j] - residual * v, s + rise * v
            if free:
                now, free = reduced(now), free - 1
                continue
            precision, taken = residual * weight, taken + 1
            squares = squares + v * v * precision
            products = products + v * prior * rough_mean(precision, prior_precision)
            prior, prior_precision = v, precision
        elif verdict[i] == BROKEN:
            now, growth = fresh_ratios(r[i], flat, one), growth * now.w
            f, s, prior, free = spread(y[i, j]), zero, zero, signed(not flat)
        if is_due(i, leg, loosest):
            now, growth = reduced(now), growth * now.w
            if as_bits(growth > 1e150):
                growth, determinant = one, determinant + logarithm(growth)
    return Innovations(float(taken), squares, products, determinant + logarithm(growth * now.w))


@inline
def _profiled(n: float, count: float, found: Lanes, lowest: float) -> Lanes:
    variance = larger(found, lowest)
    return n * logarithm(variance) + count * found / variance


@kernel
def score(sites: Sites, q: Lanes, flat: bool, verdict: Integers, lowest: Floats) -> Scores:
    """How the sites fit under the verdicts. The variance of component j is at least `lowest[j]`."""
    n, share = len(sites.x) - (1.0 if flat else 2.0), 1.0 / sites.y.shape[1]
    cost = white = felt = determinant = spread(0.0)
    for j in range(sites.y.shape[1]):
        taken, squares, products, own = _sum_up(sites, j, q, flat, verdict)
        found = (squares + GUESS_WEIGHT) / (taken + GUESS_WEIGHT)
        rho = smaller(larger(products / (squares + GUESS_WEIGHT), 0.0), HIGHEST_CORRELATION)
        rho = where(1.0 - rho * rho < np.exp(-CORRELATION_PRICE / taken), rho, 0.0)
        credited = where(q > 0.0, smaller(rho, CREDITED_CORRELATION), rho)
        whitened = found * (1.0 - credited * (2.0 * rho - credited))
        correlated = _profiled(n, taken, whitened, lowest[j]) + CORRELATION_PRICE
        cost = cost + smaller(_profiled(n, taken, found, lowest[j]), correlated)
        white = white + share * larger(found, lowest[j])
        felt = felt + share * larger(found * (1.0 + rho) / (1.0 - rho), lowest[j])
        determinant = determinant + own
    return Scores(cost, white, felt, determinant)


@kernel
def cost_of_events(known: Integers, verdict: Integers, prices: Prices) -> tuple[float, int]:
    """Also counts the jumps that were found."""
    cost, n_jumps, run = 0.0, -1, 0
    for i in range(len(verdict)):
        run = run + 1 if verdict[i] == SKIPPED else 0
        if verdict[i] == BROKEN and not (known[i] and n_jumps >= 0):
            n_jumps += 1
            cost += prices.jump - CROWD * np.log(n_jumps) if n_jumps else 0.0
        elif verdict[i] == RAMP:
            cost += RAMP_PRICE
        elif run:
            later = prices.further if run <= prices.burst else prices.beyond
            cost += later if run > 1 else prices.outlier
    return cost, n_jumps
