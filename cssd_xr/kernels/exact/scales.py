"""The scales of a series: its units, the spellings of its parameters, and its noise."""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import Floats
from ..compiler.jit import inline, kernel
from .numerics import robust_scale
from .problem import MethodCodes, Sites
from .search import INTERPOLATING


class Scales(NamedTuple):
    """What turns `Sites` back into the caller's terms."""

    status: int
    n_valid: int
    x: float  # a sample's x is its site's x times this power of two
    y: float  # a sample's y is its site's y times this, plus `Workspace.centre`
    weight: float  # sum of 1 / variance over the samples, in the units of the sites
    scatter: float  # squared residuals of repeated samples about their site's mean


@inline
def rescale(sites: Sites, scales: Scales, noise: float) -> Scales:
    """Multiply every delta by `noise`, by dividing the values."""
    for i in range(len(sites.x)):
        for j in range(sites.y.shape[1]):
            sites.y[i, j] /= noise
    status, n_valid, x, y, weight, scatter = scales
    return Scales(status, n_valid, x, y * noise, weight, scatter / noise / noise)


@inline
def density(sites: Sites, scales: Scales) -> float:
    """Weight per length: λ = bandwidth⁴ · density."""
    return scales.weight / (sites.x[-1] - sites.x[0])


@inline
def intensity(sites: Sites, scales: Scales, width: float) -> float:
    """q = 1 / λ for a bandwidth in the units of the sites."""
    return min(1.0 / ((width * width) * (width * width) * density(sites, scales)), INTERPOLATING)


@inline
def _unit_width(sites: Sites, scales: Scales, method: MethodCodes) -> float:
    """The bandwidth, in the units of the sites, at which the caller's λ is 1."""
    length = np.sqrt(np.sqrt(scales.x * method.x_unit))
    return np.sqrt(scales.y / np.sqrt(density(sites, scales))) / (length * length * length)


@inline
def width_of(sites: Sites, scales: Scales, method: MethodCodes, smoothness: float) -> float:
    """The bandwidth in the units of the sites, from the caller's bandwidth or p."""
    if not method.paper:
        return smoothness / (scales.x * method.x_unit)
    root = np.sqrt(np.sqrt((1.0 - smoothness) / smoothness))
    return root * _unit_width(sites, scales, method)


@inline
def p_of(sites: Sites, scales: Scales, method: MethodCodes, width: float) -> float:
    root = width / _unit_width(sites, scales, method)
    return 1.0 / (1.0 + (root * root) * (root * root))


@inline
def penalty_of(method: MethodCodes, p: float, price: float) -> float:
    """The penalty, from the caller's penalty or gamma."""
    return price / p if method.paper and p > 0.0 else price


ROUNDING = 8 * np.finfo(np.float64).eps


@inline
def off_line(sites: Sites, i: int, j: int) -> float:
    """Standardised distance of component j at site i from the line through its neighbours."""
    x, r, y = sites
    after = (x[i] - x[i - 1]) / (x[i + 1] - x[i - 1])
    before = 1.0 - after
    miss = before * (y[i - 1, j] - y[i, j]) + after * (y[i + 1, j] - y[i, j])
    return miss / np.sqrt(r[i] + before * before * r[i - 1] + after * after * r[i + 1])


@inline
def _component_noise(sites: Sites, j: int, centre: float, sizes: Floats) -> float:
    x, r, y = sites
    for i in range(1, len(x) - 1):
        miss = abs(off_line(sites, i, j))
        rounding = ROUNDING * (abs(centre) + abs(y[i - 1, j]) + abs(y[i + 1, j]))
        sizes[i] = miss if miss * np.sqrt(r[i]) > rounding else 0.0
    return robust_scale(sizes[1 : len(x) - 1]) if len(x) > 2 else 0.0


@kernel
def estimate_noise(sites: Sites, scales: Scales, centre: Floats, sizes: Floats) -> float:
    """Noise in units of delta, from each site's distance to the line through its neighbours.

    That is the second difference of Gasser, Sroka and Jennen-Steinmetz, for uneven sites.
    Components are pooled. The result is positive even for an exact line or a constant.
    """
    (m, n_components), unit = sites.y.shape, scales.y
    if m < 3 and scales.scatter > 0.0:  # Without a second difference, repeats must tell.
        return np.sqrt(scales.scatter / (scales.n_valid - m) / n_components)
    noise = 0.0
    for j in range(n_components):
        noise = np.hypot(noise, _component_noise(sites, j, centre[j] / unit, sizes))
    if noise != 0.0:
        return noise / np.sqrt(n_components)
    for j in range(n_components):
        size = abs(centre[j] / unit)
        noise = max(noise, 1e-6 * abs(sites.y[-1, j] - sites.y[0, j]), 100 * ROUNDING * size)
    return noise if noise > 0.0 else 1.0
