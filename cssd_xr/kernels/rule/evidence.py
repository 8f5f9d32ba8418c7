"""How well an explanation fits: its cost, and what its innovations say about the noise.

The cost is -2 ln(likelihood) with the scale of the noise profiled out, plus what the explanation
pays for its freedom: the prices of its events, and the log-determinant of the filter.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import Flags, Floats, Integers
from ..compiler.jit import inline, kernel, signed
from ..exact.kalman import Covariance, Step, follow, observe, predict, step_of
from ..exact.problem import Sites
from .histories import BROKEN, RAMP, SKIPPED, TAKEN, fresh
from .prices import Prices, Terms

THRIFT = 0.9
"""The weight of what is paid for freedom. At full weight, short series settle for no jumps."""

SEASONAL_STIFFNESS = 2.0
"""Factor on the determinant with a cycle. The trend should not chase the differences of years."""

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


class Evidence(NamedTuple):
    cost: float
    white: float  # variance of the noise
    felt: float  # its long-run variance, which is what a jump feels
    n_jumps: int


class Run(NamedTuple):
    """The filter of one component on its way, and the sums over the innovations it has taken."""

    covariance: Covariance
    f: float
    s: float
    free: int  # sites that the young segment can still fit exactly
    z: float  # the last standardised innovation
    taken: float
    squares: float
    products: float  # at lag one


@inline
def _start() -> Run:
    return Run(Covariance(0.0, 0.0, 0.0, 0.0), 0.0, 0.0, signed(2), 0.0, 0.0, 0.0, 0.0)


@inline
def _advance(run: Run, step: Step, y: float, flat: bool, verdict: int) -> tuple[Run, float, float]:
    """Also returns the site's innovation, NaN if there is none, and its unexplained share."""
    now, f, s, free, prior, count, squares, products = run
    seen, gain = observe(now, step)
    value, slope, v = follow(f, s, step.h, y, gain)
    z = np.nan if free else v * np.sqrt(gain.precision)
    if verdict == BROKEN:
        now, f, s, free, prior = fresh(step.r, flat), y, 0.0, signed(not flat), 0.0
    elif verdict != TAKEN:
        now, f = predict(now, step), f + step.h * s
    elif free:
        now, f, s, free = seen, value, slope, free - 1
    else:
        sums = count + 1.0, squares + z * z, products + z * prior
        return Run(seen, value, slope, free, z, *sums), z, gain.residual
    return Run(now, f, s, free, prior, count, squares, products), z, 1.0


@kernel
def innovate(sites: Sites, j: int, q: float, flat: bool, verdict: Integers, z: Floats) -> None:
    """Write the standardised innovation of component j at each site."""
    (x, r, y), run = sites, _start()
    for i in range(len(x)):
        step = step_of(x[i] - x[max(i - 1, 0)], q, r[i])
        run, z[i], _ = _advance(run, step, y[i, j], flat, signed(verdict[i]))


@inline
def _profiled(n: float, count: float, found: float, least: float) -> float:
    variance = max(found, least)
    return n * np.log(variance) + count * found / variance


@kernel
def _judge(run: Run, n: float, q: float, least: float) -> tuple[float, float, float]:
    """One component's share of the cost, and its two variances, which are at least `least`."""
    found = (run.squares + GUESS_WEIGHT) / (run.taken + GUESS_WEIGHT)
    rho = min(max(run.products / (run.squares + GUESS_WEIGHT), 0.0), HIGHEST_CORRELATION)
    rho = rho if -run.taken * np.log(1.0 - rho * rho) > CORRELATION_PRICE else 0.0
    credited = min(rho, CREDITED_CORRELATION) if q > 0.0 else rho
    whitened = found * (1.0 - credited * (2.0 * rho - credited))
    correlated = _profiled(n, run.taken, whitened, least) + CORRELATION_PRICE
    cost = min(_profiled(n, run.taken, found, least), correlated)
    return cost, max(found, least), max(found * (1.0 + rho) / (1.0 - rho), least)


@inline
def _cost_of_events(known: Flags, verdict: Integers, prices: Prices) -> tuple[float, int]:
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


@kernel
def weigh(
    sites: Sites,
    q: float,
    terms: Terms,
    prices: Prices,
    known: Flags,
    verdict: Integers,
    least: Floats,
) -> tuple[Evidence, Evidence]:
    """The evidence for the verdicts, and for the plain explanation that takes every site.

    Both count the determinant of the plain one. Either filter runs while the other divides.
    """
    (x, r, y), flat = sites, terms.flat
    share, n = 1.0 / y.shape[1], len(x) - (1.0 if flat else 2.0)
    cost, n_jumps = _cost_of_events(known, verdict, prices)
    found, bare = Evidence(THRIFT * cost, 0.0, 0.0, n_jumps), Evidence(0.0, 0.0, 0.0, signed(0))
    for j in range(y.shape[1]):
        run = plain = _start()
        product, determinant = 1.0, 0.0
        for i in range(len(x)):
            step = step_of(x[i] - x[max(i - 1, 0)], q, r[i])
            run = _advance(run, step, y[i, j], flat, signed(verdict[i]))[0]
            event = signed(BROKEN if known[i] else TAKEN)
            plain, _, rest = _advance(plain, step, y[i, j], flat, event)
            product *= rest
            if product < 1e-100 or i == len(x) - 1:
                product, determinant = 1.0, determinant - np.log(product)
        determinant *= THRIFT * (SEASONAL_STIFFNESS if terms.seasonal else 1.0)
        found = _add(found, _judge(run, n, q, least[j]), determinant, share)
        bare = _add(bare, _judge(plain, n, q, least[j]), determinant, share)
    return found, bare


@inline
def _add(to: Evidence, part: tuple[float, float, float], more: float, share: float) -> Evidence:
    cost, white, felt = part
    return Evidence(
        to.cost + cost + more, to.white + share * white, to.felt + share * felt, to.n_jumps
    )
