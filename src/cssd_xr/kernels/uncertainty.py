"""Standard errors of jump sizes, given the partition."""

import numpy as np

from .curve import midpoint
from .jit import inline, kernel, signed
from .kalman import begin, observe, predict, step_of
from .records import Floats, Sites, Workspace

REACH, LEAST_SITES = 5.0, 8
"""Sites beyond this many bandwidths, and this count, change a limit's variance by under 1 %."""

MOST_CORRELATION = 0.9


@kernel
def _limit_variance(
    sites: Sites, q: float, flat: bool, reach: float, near: int, far: int, t: float
) -> float:
    """Posterior variance at t of the segment that runs from site `near` away to site `far`."""
    x, r, _ = sites
    step = 1 if far < near else -1
    if flat or near == far:
        weight = 0.0
        for i in range(min(near, far), max(near, far) + 1):
            weight += 1.0 / r[i]
        return 1.0 / weight
    i = near
    while i != far and (abs(x[i] - x[near]) < reach or abs(i - near) < LEAST_SITES):
        i -= step
    now = begin(r[i], step_of(abs(x[i + step] - x[i]), q, r[i + step]))
    i += step
    while i != near:
        now = observe(now, step_of(abs(x[i + step] - x[i]), q, r[i + step]))[0]
        i += step
    return predict(now, step_of(abs(t - x[near]), q, 0.0)).a


@inline
def jump_variance(
    sites: Sites, q: float, flat: bool, width: float, k: int, work: Workspace
) -> float:
    """Variance of the size of jump k, from 1, if the noise were white and as large as delta."""
    first, after = signed(work.bounds[k - 1]), signed(work.bounds[k])
    t, reach = midpoint(sites.x, after - 1), REACH * width
    left = _limit_variance(sites, q, flat, reach, after - 1, first, t)
    return left + _limit_variance(sites, q, flat, reach, after, work.bounds[k + 1] - 1, t)


@kernel
def residual_moments(sites: Sites, j: int, work: Workspace) -> tuple[float, float]:
    """Sum of squares of component j's standardised residuals, and their lag-one correlation."""
    y, value = sites.y[:, j], work.value[:, j]
    squares = products = prior = prior_weight = 0.0
    for i in range(len(y)):
        miss, weight = y[i] - value[i], 1.0 / sites.r[i]
        squares += miss * miss * weight
        products += miss * prior * min(weight, prior_weight)
        prior, prior_weight = miss, weight
    return squares, min(max(products / squares, 0.0), MOST_CORRELATION) if squares > 0 else 0.0


@inline
def degrees_of_freedom(sites: Sites, flat: bool, width: float, n_jumps: int) -> float:
    """Trace of the hat matrix, from the spline's equivalent kernel (Silverman)."""
    m, segments = len(sites.x), n_jumps + 1.0
    if flat:
        return segments
    bends = (sites.x[-1] - sites.x[0]) / (np.sqrt(8.0) * width)
    return min(max(segments + bends, 2.0 * segments), m)


@inline
def error_scales(
    sites: Sites,
    flat: bool,
    width: float,
    n_jumps: int,
    energy: float,
    work: Workspace,
    out: Floats,
) -> None:
    """For each component, the factor on `jump_variance` that the fit itself suggests.

    It is the residuals' long-run variance, as AR(1) noise. A quarter of the posterior variance
    is smoothing bias, if the roughness per degree of freedom equals the noise variance; a rougher
    curve gets more in proportion.
    """
    n_components = sites.y.shape[1]
    freedom = degrees_of_freedom(sites, flat, width, n_jumps)
    spare, bends = len(sites.x) - freedom, freedom - 2.0 * (n_jumps + 1)
    for j in range(n_components):
        squares, rho = residual_moments(sites, j, work)
        out[j] = squares / spare * (1.0 + rho) / (1.0 - rho) if spare > 0.0 else np.nan
        energy -= squares
    for j in range(n_components):
        out[j] += 0.25 * max(energy / n_components / max(bends, 1.0) - out[j], 0.0)
