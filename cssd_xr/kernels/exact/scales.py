"""Between the caller's units and spellings, and those of the sites."""

from typing import NamedTuple

import numpy as np

from ..compiler.jit import inline
from .problem import Method, Sites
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
def _unit_width(sites: Sites, scales: Scales, method: Method) -> float:
    """The bandwidth, in the units of the sites, at which the caller's λ is 1."""
    length = np.sqrt(np.sqrt(scales.x * method.x_unit))
    return np.sqrt(scales.y / np.sqrt(density(sites, scales))) / (length * length * length)


@inline
def width_of(sites: Sites, scales: Scales, method: Method, smoothness: float) -> float:
    """The bandwidth in the units of the sites, from the caller's bandwidth or p."""
    if not method.paper:
        return smoothness / (scales.x * method.x_unit)
    root = np.sqrt(np.sqrt((1.0 - smoothness) / smoothness))
    return root * _unit_width(sites, scales, method)


@inline
def p_of(sites: Sites, scales: Scales, method: Method, width: float) -> float:
    root = width / _unit_width(sites, scales, method)
    return 1.0 / (1.0 + (root * root) * (root * root))


@inline
def penalty_of(method: Method, p: float, price: float) -> float:
    """The penalty, from the caller's penalty or gamma."""
    return price / p if method.paper and p > 0.0 else price
