"""Robust estimates of the noise level."""

import numpy as np

from ..compiler.arrays import Floats
from ..compiler.jit import inline, kernel
from ..exact.problem import Sites
from ..exact.scales import Scales

MEDIAN_OF_NORMAL = 0.6744897501960817
"""Median of |z| for standard normal z."""

CLIP, CLIPPED_VARIANCE = 3.0, 0.9733369246625415
"""Variance of a standard normal within ±CLIP."""

ROUNDING = 8 * np.finfo(np.float64).eps


@kernel
def median(values: Floats) -> float:
    """The upper median, by quickselect. Reorders the values."""
    low, high, middle = 0, len(values), len(values) // 2
    while high - low > 1:
        a, b, c = values[low], values[(low + high) // 2], values[high - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        split = low
        for i in range(low, high):  # swaps every time, to do without a branch
            v = values[i]
            values[i], values[split] = values[split], v
            split += v < pivot
        if split == low:  # nothing is smaller, so set the pivot's ties aside
            for i in range(low, high):
                v = values[i]
                values[i], values[split] = values[split], v
                split += not v > pivot
            if middle < split:
                return pivot
        if middle < split:
            high = split
        else:
            low = split
    return values[low]


@kernel
def robust_scale(sizes: Floats) -> float:
    """Standard deviation of the bulk, from absolute deviations. Reorders them.

    The median finds the bulk, and its mean square then halves the variance of the estimate.
    Where most deviations are zero, as in noiseless or coarsely rounded data, their mean serves.
    """
    rough = median(sizes) / MEDIAN_OF_NORMAL
    total = count = 0.0
    if not rough > 0.0:
        for size in sizes:
            total += size
        return np.sqrt(np.pi / 2) * total / len(sizes)
    shrink = 1.0 / rough
    for size in sizes:
        z = size * shrink
        total += z * z if z < CLIP else 0.0
        count += z < CLIP
    return rough * np.sqrt(total / count / CLIPPED_VARIANCE)


@inline
def off_line(x: Floats, r: Floats, y: Floats, left: int, i: int, right: int) -> float:
    """Standardised distance of site i from the line through two others."""
    after = (x[i] - x[left]) / (x[right] - x[left])
    before = 1.0 - after
    miss = before * (y[left] - y[i]) + after * (y[right] - y[i])
    return miss / np.sqrt(r[i] + before * before * r[left] + after * after * r[right])


@inline
def _component_noise(sites: Sites, j: int, centre: float, sizes: Floats) -> float:
    x, r, y = sites.x, sites.r, sites.y[:, j]
    for i in range(1, len(x) - 1):
        miss = abs(off_line(x, r, y, i - 1, i, i + 1))
        rounding = ROUNDING * (abs(centre) + abs(y[i - 1]) + abs(y[i + 1]))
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
