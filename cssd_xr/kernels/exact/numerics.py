"""What kernels cannot take from NumPy: quantiles, and solving normal equations."""

import numpy as np

from ..compiler.arrays import Floats
from ..compiler.jit import kernel

MEDIAN_OF_NORMAL = 0.6744897501960817
"""Median of |z| for standard normal z."""

CLIP, CLIPPED_VARIANCE = 3.0, 0.9733369246625415
"""Variance of a standard normal within ±CLIP."""


@kernel
def quantile(values: Floats, share: float) -> float:
    """The value that has this share of the others below it, by quickselect. Reorders them."""
    low, high, rank = 0, len(values), int(share * len(values))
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
            if rank < split:
                return pivot
        if rank < split:
            high = split
        else:
            low = split
    return values[low]


@kernel
def clipped_scale(sizes: Floats, rough: float) -> float:
    """Standard deviation from the absolute deviations that a rough guess of it takes for sound."""
    total = count = 0.0
    shrink = 1.0 / rough
    for size in sizes:
        z = size * shrink
        total += z * z if z < CLIP else 0.0
        count += z < CLIP
    return rough * np.sqrt(total / count / CLIPPED_VARIANCE)


@kernel
def robust_scale(sizes: Floats) -> float:
    """Standard deviation of the bulk, from absolute deviations. Reorders them.

    The median finds the bulk, and its mean square then halves the variance of the estimate.
    Where most deviations are zero, as in noiseless or coarsely rounded data, their mean serves.
    """
    rough = quantile(sizes, 0.5) / MEDIAN_OF_NORMAL
    if not rough > 0.0:
        total = 0.0
        for size in sizes:
            total += size
        return np.sqrt(np.pi / 2) * total / len(sizes)
    return clipped_scale(sizes, rough)


@kernel
def solve_normal(normal: Floats, k: int) -> None:
    """Rows up to k hold a positive definite matrix. Each further row becomes its solution."""
    for a in range(k):
        for row in range(a + 1, len(normal)):
            factor = normal[row, a] / normal[a, a]
            for b in range(a + 1, k):
                normal[row, b] -= factor * normal[a, b]
    for row in range(k, len(normal)):
        for a in range(k - 1, -1, -1):
            for b in range(a + 1, k):
                normal[row, a] -= normal[a, b] * normal[row, b]
            normal[row, a] /= normal[a, a]
