"""What the residuals of a fit say about the noise."""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import Flags, Floats
from ..compiler.jit import inline, kernel
from ..exact.problem import Sites
from ..exact.scales import off_line
from .jumps import FOR_CHANCE, FOR_ERRORS, Fitted
from .pvalues import NullLaw, null_of

MOST_CORRELATION = 0.9
LEAST_CORRELATION = -0.4

PARTS = 32
"""The density of the sites is taken in this many runs."""

MUTED_SQUARES = 6.0
"""What each outlier adds to the squares, in variances, for the tail that muting has cut off."""

ROUGHNESS_SHARE = 0.06
"""Of a curve's roughness beyond what noise gives it, this much shows as false steps."""


@inline
def _moments(fitted: Fitted, j: int) -> tuple[float, float]:
    """Sum of squares of component j's standardised residuals, and their lag-one correlation."""
    r, y, value = fitted.sites.r, fitted.sites.y[:, j], fitted.curve.value[:, j]
    squares = products = prior = prior_weight = 0.0
    for i in range(len(y)):
        miss, weight = y[i] - value[i], 1.0 / r[i]
        squares += miss * miss * weight
        products += miss * prior * min(weight, prior_weight)
        prior, prior_weight = miss, weight
    return squares, products / squares if squares > 0 else 0.0


@inline
def _bending(x: Floats, width: float) -> float:
    """The degrees of freedom that a spline has for bending, by its equivalent kernel (Silverman).

    The kernel widens where sites are sparse, and a hole has no more freedom than its sites.
    """
    m, bends = len(x), 0.0
    stride, spacing = max(m // PARTS + 1, 8), (x[-1] - x[0]) / (m - 1)
    for low in range(0, m - 1 if width < np.inf else 0, stride):
        n = min(stride, m - 1 - low)
        length = x[low + n] - x[low]
        bends += min(length / (np.sqrt(8.0 * np.sqrt(length / (n * spacing))) * width), n)
    return bends


@inline
def _long_run(variance: float, rho: float, least: float) -> float:
    rho = min(max(rho, least), MOST_CORRELATION)
    return variance * (1.0 + rho) / (1.0 - rho)


@kernel
def gauge(fitted: Fitted, width: float, energy: float, outlier: Flags, factors: Floats) -> NullLaw:
    """Write each component's factors on a jump's variance, and describe the fit's noise.

    Both are the residuals' long-run variance, as AR(1) noise. For standard errors, a quarter of the
    posterior variance is smoothing bias if the roughness per degree of freedom equals the noise
    variance, and a rougher curve gets more in proportion. For chances, the correlation is rid of
    the bias that fitting gives it, and components that move together count as fewer.
    """
    (m, n_components), segments, n_muted = fitted.sites.y.shape, fitted.n_jumps + 1.0, 0.0
    bends = _bending(fitted.sites.x, width)
    freedom = segments if fitted.flat else min(max(segments + bends, 2.0 * segments), m)
    for muted in outlier:
        n_muted += muted
    n_muted = min(n_muted, 0.5 * (m - freedom))
    beyond, exact = max(freedom - 2.0 * segments, 0.0), segments * (1.0 if fitted.flat else 2.0)
    spare = max(m - n_muted - freedom, 0.0)
    # A curve that all but interpolates has no residuals to tell the noise, and its energy must.
    innovations = energy / n_components / (m - exact) if m > exact else np.nan
    least = innovations * (beyond / (m - exact)) ** 2
    for j in range(n_components):
        squares, rho = _moments(fitted, j)
        squares_left = squares if spare > 0.5 else 0.0
        factors[FOR_ERRORS, j] = _long_run(squares_left / max(spare, 0.5), rho, 0.0)
        variance = squares_left / max(spare - 0.25 * beyond, 0.5 * spare, 0.25)
        variance *= 1.0 + MUTED_SQUARES * n_muted / m
        rho += freedom / (m - n_muted) * (1.0 + max(rho, 0.0))
        factors[FOR_CHANCE, j] = _long_run(variance, rho, LEAST_CORRELATION)
        energy -= squares
    n_independent, shared = effective_components(fitted.sites)
    roughness = energy / n_components / max(beyond, 1.0)
    for j in range(n_components):
        errors, chances = factors[FOR_ERRORS, j], factors[FOR_CHANCE, j]
        chances += ROUGHNESS_SHARE * max(roughness - 0.25 * errors, 0.0)
        errors += 0.25 * max(roughness - errors, 0.0)
        factors[FOR_ERRORS, j] = errors if errors > least else least
        factors[FOR_CHANCE, j] = shared * (chances if chances > least else least)
    dof = max(spare - 0.25 * beyond, 0.5 * (m - n_muted - exact))
    return null_of(m, n_independent, fitted.flat, bends, dof)


# Components whose noise is correlated, as that of an image's bands is, give less evidence.
#
# Their summed squares behave like those of fewer independent ones, each with a larger variance
# (Satterthwaite). The correlations come from signs alone, so outliers and jumps hardly touch them.

MOST_PARTNERS = 8
"""Each component is compared with at most so many others, spread over all."""

BY_CHANCE = 13.0
"""Unrelated signs agree or disagree by less than the root of this times N: three deviations."""

ROUND_UP = 0.35
"""A share of a component counts only if it is this near to a whole one, as tails are longer."""


class Components(NamedTuple):
    n_independent: int
    variance: float  # of each of those, in units of one component's


@kernel
def effective_components(sites: Sites) -> Components:
    m, n_components = sites.y.shape
    partners, squares = min(n_components // 2, MOST_PARTNERS), 0.0
    for j in range(n_components if partners else 0):
        for partner in range(1, partners + 1):
            other, agreed = (j + partner * (n_components // 2) // partners) % n_components, 0.0
            for i in range(1, m - 1):
                product = off_line(sites, i, j) * off_line(sites, i, other)
                agreed += 1.0 if product > 0.0 else -1.0 if product < 0.0 else 0.0
            if agreed * agreed > BY_CHANCE * m:
                correlation = np.sin(0.5 * np.pi * agreed / (m - 2))
                squares += correlation * correlation / (n_components * partners)
    count = int(n_components / (1.0 + (n_components - 1) * squares) + ROUND_UP)
    return Components(count, min(n_components / count, 1.0 + (n_components - 1) * np.sqrt(squares)))
