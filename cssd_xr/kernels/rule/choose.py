"""The default rule for bandwidth and penalty. The sites' white noise has been scaled to 1.

The penalty is a multiple of ln N, times the variance of the noise as a jump feels it. The
bandwidth is the rung of a ladder with the best penalised likelihood. docs/choosing.md gives the
reasons and the evidence.
"""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import Flags
from ..compiler.jit import inline, kernel, signed
from ..exact.problem import Method, Sites
from ..exact.scales import Scales, intensity, p_of, penalty_of
from ..exact.search import partition
from ..exact.smooth import smooth
from .bench import Bench
from .noise_floor import noisiest_stretch, variance_at_scale
from .residuals import degrees_of_freedom, residual_moments

CURVE_PRICE, LEVEL_PRICE = 3.2, 2.5
"""Penalty per ln N, for a jump in value and slope, and for one in value alone."""

PARAMETER_PRICE = 2.5
"""More penalty for each parameter that further components add to a jump."""

FREEDOM_PRICE, SEASONAL_FREEDOM_PRICE = 3.0, 4.0
"""Cost of a degree of freedom, when bandwidths are compared. No two cycles are quite alike, and
the trend should not chase their differences."""

NARROWEST, WIDEST = 1.5, 512.0
"""The ends of the ladder, in mean spacings. Each rung doubles the bandwidth, and with it the time
of a search, for less and less in return."""

SMOOTHER_THAN_NOISE = 6.0
"""If pairs of sites wander this much more than single ones, the "noise" is the curve's own
bending. White noise gives 1, a random walk about 3 and a noiseless curve 32. Such data are
nearly interpolated."""


class Problem(NamedTuple):
    sites: Sites
    scales: Scales  # in terms of the caller's delta
    method: Method
    noise: float  # in units of that delta
    price: float  # the caller's penalty or gamma; NaN to choose
    surcharge: float  # for the new cycle that a jump may bring


@inline
def white_penalty(sites: Sites, flat: bool) -> float:
    """The penalty that white noise of variance 1 rarely pays."""
    m, n_components = sites.y.shape
    further = PARAMETER_PRICE * (n_components - 1) * (1 if flat else 2)
    # A short series knows its noise badly, which fattens the tail of a false jump's gain.
    return (LEVEL_PRICE if flat else CURVE_PRICE) * np.log(max(m, 100)) + further


@inline
def penalty_at(problem: Problem, width: float, variance: float) -> float:
    """The caller's penalty for the scaled sites, or else the rule's for noise of `variance`."""
    sites, scales, method, noise, price, surcharge = problem
    if np.isnan(price):
        return variance * white_penalty(sites, method.flat) + surcharge
    return penalty_of(method, p_of(sites, scales, method, width), price) / noise / noise


@kernel
def _try(
    problem: Problem, width: float, floor: float, n: int, known: int, bench: Bench
) -> tuple[float, float, int]:
    """Fit n sound sites; return the criterion, and the variance that a jump feels.

    Also returns the number of jumps, which the next rung takes as `known`.
    The criterion is -2 ln(likelihood), with AR(1) residuals where they pay for their
    parameter, plus prices for the degrees of freedom and the jumps.
    """
    sites, method = problem.sites, problem.method
    m = len(sites.x)
    length = min(width * (m - 1) / (sites.x[-1] - sites.x[0]), m)
    floor = max(floor, variance_at_scale(sites, int(length + 0.5) + (length < 0.5), known, bench))
    q = intensity(sites, problem.scales, width)
    n_jumps = partition(
        sites, q, method, penalty_at(problem, width, floor), bench.search, bench.curve.bounds, None
    )
    smooth(sites, q, method.flat, n_jumps, bench.curve, sites.x[:0])

    freedom = degrees_of_freedom(sites, method.flat, width, n_jumps)
    spare = max(n - freedom - 1.0, 1.0)
    price = SEASONAL_FREEDOM_PRICE if problem.surcharge else FREEDOM_PRICE
    criterion, variance = white_penalty(sites, method.flat) * n_jumps, floor
    for j in range(sites.y.shape[1]):
        squares, rho = residual_moments(sites, j, bench.curve)
        saving = -n * np.log(1.0 - rho * rho) - np.log(m)
        if saving <= 0.0:
            saving = rho = 0.0
        criterion += n * np.log(squares + 1e-4 * n) - saving + price * freedom * n / spare
        variance = max(variance, squares / spare * (1.0 + rho) / (1.0 - rho))
    return criterion, variance, n_jumps


@inline
def _climb(problem: Problem, floor: float, n: int, bench: Bench) -> tuple[float, float]:
    """The best bandwidth and its variance. Climbs until rungs fail, then tries half-rungs."""
    x = problem.sites.x
    span = x[-1] - x[0]
    width = best_width = NARROWEST * span / (len(x) - 1)
    best, best_variance, failures, half_rungs = np.inf, floor, 0, 0
    # With a surcharge, a jump pays only on later rungs, past a stretch where it is merely misfit.
    patience = 4 if problem.surcharge else 2
    widest = min(span, WIDEST * span / (len(x) - 1))
    known = signed(0)
    while True:
        criterion, variance, known = _try(problem, width, floor, n, known, bench)
        failures += 1
        if criterion < best:
            best, best_width, best_variance, failures = criterion, width, variance, 0
        if half_rungs == 0 and failures < patience and 2.0 * width < widest:
            width *= 2.0
        elif half_rungs < 2:
            width = 0.5 * width if half_rungs else np.sqrt(2.0) * best_width
            half_rungs += 1
        else:
            return best_width, best_variance


@kernel
def choose(
    problem: Problem, width: float, floor: float, outlier: Flags, bench: Bench
) -> tuple[float, float]:
    """Bandwidth and penalty for the scaled sites. `width` is NaN to choose it."""
    if not (np.isnan(width) or np.isnan(problem.price)):
        return width, penalty_at(problem, width, floor)
    sites, n = problem.sites, 0
    for i in range(len(sites.x)):
        n += not outlier[i]
    variance = floor = max(floor, noisiest_stretch(sites, outlier, bench))
    if (
        np.isnan(width)
        and variance_at_scale(sites, signed(2), signed(0), bench) > SMOOTHER_THAN_NOISE
    ):
        width = 0.5 * (sites.x[-1] - sites.x[0]) / (len(sites.x) - 1)
    if np.isnan(width):
        width, variance = _climb(problem, floor, n, bench)
    else:
        # False jumps hide some of the correlation, so each round without them reveals more.
        for _ in range(5):
            floor, variance = variance, _try(problem, width, variance, n, signed(0), bench)[1]
            if variance < 1.05 * floor:
                break
    return width, penalty_at(problem, width, variance)
