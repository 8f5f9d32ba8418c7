"""Standard errors of jump sizes, given the partition."""

import numpy as np

from .curve import midpoint
from .jit import inline, kernel
from .kalman import begin, observe, predict
from .records import Sites, Workspace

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
    now = begin(abs(x[i + step] - x[i]), q, r[i], r[i + step])
    i += step
    while i != near:
        now = observe(now, abs(x[i + step] - x[i]), q, r[i + step])[0]
        i += step
    return predict(now, abs(t - x[near]), q).a


@inline
def jump_variance(
    sites: Sites, q: float, flat: bool, width: float, k: int, work: Workspace
) -> float:
    """Variance of the size of jump k, from 1, if the noise were white and as large as delta."""
    first, after = np.int64(work.bounds[k - 1]), np.int64(work.bounds[k])
    t, reach = midpoint(sites.x, after - 1), REACH * width
    left = _limit_variance(sites, q, flat, reach, after - 1, first, t)
    return left + _limit_variance(sites, q, flat, reach, after, work.bounds[k + 1] - 1, t)


@kernel
def residual_moments(sites: Sites, j: int, work: Workspace) -> tuple[float, float]:
    """Sum of squares of component j's standardised residuals, and their lag-one correlation."""
    squares = products = prior = 0.0
    for i in range(len(sites.x)):
        z = (sites.y[i, j] - work.value[i, j]) / np.sqrt(sites.r[i])
        squares += z * z
        products += z * prior
        prior = z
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
def long_run_variance(sites: Sites, j: int, freedom: float, work: Workspace) -> float:
    """Variance of white noise that would disturb a local mean as the residuals do."""
    squares, rho = residual_moments(sites, j, work)
    spare = len(sites.x) - freedom
    return squares / spare * (1.0 + rho) / (1.0 - rho) if spare > 0.0 else np.nan
