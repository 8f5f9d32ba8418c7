"""How well an explanation fits: its cost, and what its innovations say about the noise.

The cost is -2 ln(likelihood) with the scale of the noise profiled out, plus what the explanation
pays for its freedom: the prices of its events, and the log-determinant of the filter. One pass
gives it for eight widths.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import Floats, Integers, Lanes
from ..compiler.jit import inline, kernel, signed, unsigned
from ..compiler.lanes import larger, least, logarithm, pick, root, smaller, spread, where
from ..exact.kalman import Covariance, follow, observe, predict, step_of
from ..exact.problem import Sites
from .histories import BROKEN, RAMP, SKIPPED, TAKEN, fresh
from .prices import Prices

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
def innovate(
    sites: Sites, j: int, q: Lanes, flat: bool, verdict: Integers, z: Floats
) -> Innovations:
    """Filter component j. A `z` with room receives the innovations of the first lane, or NaN."""
    (x, r, y), zero = sites, spread(0.0)
    now, f, s, free = Covariance(zero, zero, zero, zero), zero, zero, 2
    taken, squares, products, prior, share, determinant = 0.0, zero, zero, zero, spread(1.0), zero
    for site in range(len(x)):
        i = unsigned(site)
        step = step_of(x[i] - x[unsigned(max(site - 1, 0))], q, r[i])
        seen, gain = observe(now, step)
        value, slope, v = follow(f, s, step.h, y[i, j], gain)
        size = v * root(gain.precision)
        if len(z):
            z[i] = np.nan if free else pick(size, 0)
        if verdict[i] == TAKEN:
            now, f, s = seen, value, slope
            if free:  # A young segment fits its site exactly.
                free -= 1
                continue
            taken, squares, products = taken + 1.0, squares + size * size, products + size * prior
            prior, share = size, share * gain.residual
            if site % 8 == 0 and least(share) < 1e-50:
                share, determinant = spread(1.0), determinant - logarithm(share)
        elif verdict[i] == BROKEN:
            a, b, c, d = fresh(r[i], flat)
            now, free = Covariance(spread(a), spread(b), spread(c), spread(d)), signed(not flat)
            f, s, prior = spread(y[i, j]), zero, zero
        else:
            now, f = predict(now, step), f + step.h * s
    return Innovations(taken, squares, products, determinant - logarithm(share))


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
        taken, squares, products, own = innovate(sites, j, q, flat, verdict, lowest[:0])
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
