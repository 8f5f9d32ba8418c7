"""What a search is given. M is the number of sites, and D of components."""

from typing import NamedTuple

import numpy as np

from ..compiler.arrays import Floats
from ..compiler.jit import kernel

UNPRUNED, INEQUALITY, DUAL, FUNCTIONAL, FPVI, BINARY = range(6)

TIE = 1e-13
"""Costs this close, relative to their size, are equal optima."""

MUTED = 1e8
"""Factor on an outlier's variance. What weight remains only settles its side of a jump."""


class Sites(NamedTuple):
    """One series, ready to solve: sorted, without gaps or repeats, and scaled to size 1."""

    x: Floats  # (M,)
    r: Floats  # (M,), variances
    y: Floats  # (M, D)


class MethodCodes(NamedTuple):
    """A `core.method.Method`, as far as the exact search needs it."""

    flat: bool  # the constant model, which has no slope
    search: int  # UNPRUNED ... BINARY
    min_size: int
    counted: bool  # a price is a number of jumps, not a penalty
    paper: bool  # smoothness and price are p and gamma, not bandwidth and penalty
    estimate_noise: bool
    x_unit: float  # the caller's unit of length (a day, for time) per unit of `Block.x`


# Keeping ties recognisable where costs are zero but for rounding.
#
# The searches compare costs relative to their size, which says nothing about costs of 1e-30 and
# 3e-30. With a penalty that never arises. Without one, every cost starts from a small offset.

_ERROR = 64 * np.finfo(np.float64).eps
"""A bound on the relative error of an innovation."""


@kernel
def cost_offset(sites: Sites, penalty: float) -> float:
    """A cost on which the rounding errors of an exact fit are a tie, or 0 if the penalty is one.

    It stays below the cost of the smallest change in the data, so that none is taken for rounding.
    """
    (m, n_components), r, y = sites.y.shape, sites.r, sites.y
    height = 0.0
    for j in range(n_components):
        for i in range(m - 1, -1, -(m // 32 + 1)):
            height = max(height, y[i, j] * y[i, j] / r[i])
    height *= _ERROR * _ERROR * m / TIE
    for i in range(1, m if height > penalty else 0):
        for j in range(n_components):
            change = (y[i, j] - y[i - 1, j]) * (y[i, j] - y[i - 1, j]) / (r[i] + r[i - 1])
            height = min(height, change) if change > 0.0 else height
    # A penalty that is not lost in the offset's own tolerance must still decide.
    return (
        0.0
        if height <= penalty or height == np.inf
        else min(height, 1e6 * penalty if penalty else height)
    )
