"""The noise estimate that stands in for a missing delta. Exact fits rest on it, so it is fixed."""

import numpy as np

from ..compiler.arrays import Floats
from ..compiler.jit import inline, kernel
from .problem import Sites
from .quantiles import robust_scale
from .scales import Scales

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
