"""From samples as the caller holds them to the sites that the solver needs."""

import math

import numpy as np

from .jit import inline, kernel
from .records import (
    INVALID_VALUES,
    OK,
    TOO_FEW_SAMPLES,
    Block,
    Floats,
    Method,
    Samples,
    Scales,
    Sites,
    Workspace,
)
from .search import INTERPOLATING, capacity

MUTED = 1e8
"""Factor on an outlier's variance. What weight remains only settles its side of a jump."""


@inline
def row_of(array: Floats, s: int) -> int:
    """The row that serves series s, in an array that has one row or one per series."""
    return s if len(array) > 1 else 0


@inline
def samples_of(block: Block, s: int) -> Samples:
    x, order, y, delta, outlier = block
    return Samples(
        x[row_of(x, s)],
        order[s if len(order) > 1 else 0],
        y[s],
        delta[row_of(delta, s)],
        outlier[s if len(outlier) > 1 else 0],
    )


@inline
def position(samples: Samples, rank: int) -> int:
    """Index of the sample that comes `rank`-th along x."""
    return samples.order[rank] if len(samples.order) else rank


@inline
def is_valid(samples: Samples, i: int) -> bool:
    valid = abs(samples.x[i]) < np.inf
    for j in range(samples.y.shape[1]):
        valid &= abs(samples.y[i, j]) < np.inf
    return valid


@inline
def delta_of(samples: Samples, i: int) -> float:
    return samples.delta[i if len(samples.delta) > 1 else 0]


@inline
def _find_centre(y: Floats, centre: Floats) -> None:
    """The value nearest zero: it removes a huge offset, and is never a wild outlier."""
    for j in range(y.shape[1]):
        nearest = np.inf
        for i in range(len(y)):
            if abs(y[i, j]) < nearest:
                nearest, centre[j] = abs(y[i, j]), y[i, j]


@kernel
def gather(samples: Samples, method: Method, work: Workspace) -> tuple[Sites, Scales]:
    """Sort, leave out gaps, merge repeats by weighted mean, and scale. Delta becomes about 1."""
    x, r, y, centre = work.x, work.r, work.y, work.centre
    _find_centre(samples.y, centre)
    m = n_valid = 0
    weight = scatter = 0.0
    unit = shrink = 1.0
    sound = True
    for rank in range(len(samples.x)):
        i = position(samples, rank)
        if not is_valid(samples, i):
            continue
        delta = delta_of(samples, i)
        if n_valid == 0:
            unit, shrink = delta, 1.0 / delta
        n_valid += 1
        variance = (delta * shrink) * (delta * shrink)
        sound &= (delta > 0.0) & (variance > 0.0) & (variance < np.inf)
        weight += 1.0 / variance
        if len(samples.outlier) and samples.outlier[i]:
            variance *= MUTED
        if m and samples.x[i] == x[m - 1]:
            precision = 1.0 / (r[m - 1] + variance)
            for j in range(y.shape[1]):
                v = (samples.y[i, j] - centre[j]) * shrink - y[m - 1, j]
                y[m - 1, j] += r[m - 1] * precision * v
                scatter += v * v * precision
            r[m - 1] *= variance * precision
        else:
            x[m], r[m] = samples.x[i], variance
            for j in range(y.shape[1]):
                y[m, j] = (samples.y[i, j] - centre[j]) * shrink
            m += 1

    status, spacing = OK, 1.0
    if not sound:
        status = INVALID_VALUES
    elif capacity(m, method) < 0:
        status = TOO_FEW_SAMPLES
    else:
        spacing = math.ldexp(1.0, math.frexp((x[m - 1] - x[0]) / m)[1])
        shrink = 1.0 / spacing
        for i in range(m):
            x[i] *= shrink
    return Sites(x[:m], r[:m], y[:m]), Scales(status, n_valid, spacing, unit, weight, scatter)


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
    length = math.sqrt(math.sqrt(scales.x * method.x_unit))
    return math.sqrt(scales.y / math.sqrt(density(sites, scales))) / (length * length * length)


@inline
def width_of(sites: Sites, scales: Scales, method: Method, smoothness: float) -> float:
    """The bandwidth in the units of the sites, from the caller's bandwidth or p."""
    if not method.paper:
        return smoothness / (scales.x * method.x_unit)
    root = math.sqrt(math.sqrt((1.0 - smoothness) / smoothness))
    return root * _unit_width(sites, scales, method)


@inline
def p_of(sites: Sites, scales: Scales, method: Method, width: float) -> float:
    root = width / _unit_width(sites, scales, method)
    return 1.0 / (1.0 + (root * root) * (root * root))


@inline
def penalty_of(method: Method, p: float, price: float) -> float:
    """The penalty, from the caller's penalty or gamma."""
    return price / p if method.paper and p > 0.0 else price
