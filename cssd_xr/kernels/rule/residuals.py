"""What the residuals of a fit say about the noise."""

import numpy as np

from ..compiler.arrays import Floats
from ..compiler.jit import inline, kernel
from ..exact.curve import Curve
from ..exact.problem import Sites

MOST_CORRELATION = 0.9

PARTS = 32
"""The density of the sites is taken in this many runs."""


@kernel
def residual_moments(sites: Sites, j: int, curve: Curve) -> tuple[float, float]:
    """Sum of squares of component j's standardised residuals, and their lag-one correlation."""
    y, value = sites.y[:, j], curve.value[:, j]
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
    # The kernel widens where sites are sparse, and a hole has no more freedom than its sites.
    x, stride, bends = sites.x, m // PARTS + 1, 0.0
    spacing = (x[-1] - x[0]) / (m - 1)
    for low in range(0, m - 1, stride):
        n = min(stride, m - 1 - low)
        length = x[low + n] - x[low]
        bends += min(length / (np.sqrt(8.0 * np.sqrt(length / (n * spacing))) * width), n)
    return min(max(segments + bends, 2.0 * segments), m)


@inline
def error_scales(
    sites: Sites,
    flat: bool,
    width: float,
    n_jumps: int,
    energy: float,
    curve: Curve,
    out: Floats,
) -> None:
    """For each component, the factor that the fit itself suggests for a jump's variance.

    It is the residuals' long-run variance, as AR(1) noise. A quarter of the posterior variance
    is smoothing bias, if the roughness per degree of freedom equals the noise variance; a rougher
    curve gets more in proportion.
    """
    n_components = sites.y.shape[1]
    freedom = degrees_of_freedom(sites, flat, width, n_jumps)
    spare, bends = len(sites.x) - freedom, freedom - 2.0 * (n_jumps + 1)
    for j in range(n_components):
        squares, rho = residual_moments(sites, j, curve)
        out[j] = squares / spare * (1.0 + rho) / (1.0 - rho) if spare > 0.0 else np.nan
        energy -= squares
    for j in range(n_components):
        out[j] += 0.25 * max(energy / n_components / max(bends, 1.0) - out[j], 0.0)
