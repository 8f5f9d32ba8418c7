"""The standard error of a trend, for the band in a plot."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.band import trend_variances
from ..kernels.compiler.arrays import Floats
from ..kernels.exact.problem import MUTED
from ..kernels.exact.search import INTERPOLATING
from ..kernels.inference.residuals import MOST_CORRELATION
from .block import plain


def trend_stderr(
    x: Floats,
    segment: NDArray[Any],
    delta: Floats,
    outlier: NDArray[Any],
    residuals: Floats | None,
    bandwidth: float,
    flat: bool,
) -> Floats:
    """At the valid samples, in order of x, with standard deviations `delta` (N, D).

    The posterior's, given the jumps. With `residuals` (N, D) it is scaled by their long-run
    variance as AR(1) noise, so that it holds even if delta is off by a factor.
    """
    sites, first, owner = np.unique(x, return_index=True, return_inverse=True)
    if len(sites) < 2:
        return np.full(delta.shape, np.nan)
    unit, spacing = delta[0], np.ptp(sites) / len(sites)
    weight = (unit[0] / delta[:, 0]) ** 2
    with np.errstate(divide="ignore", over="ignore"):
        q = min(len(sites) / ((np.float64(bandwidth) / spacing) ** 4 * weight.sum()), INTERPOLATING)
    weight = weight / np.where(outlier, MUTED, 1.0)
    r, variance = 1 / np.bincount(owner, weight), np.empty(len(sites))
    scratch = np.empty((len(sites), 4))
    trend_variances(sites / spacing, r, plain(segment[first], np.int32), q, flat, scratch, variance)
    if residuals is None:
        return np.sqrt(variance[owner, None]) * unit
    z = residuals * np.sqrt(weight * ~outlier)[:, None]
    spare, squares = (~outlier).sum() - (variance / r).sum(), (z * z).sum(axis=0)
    rho = ((z[1:] * z[:-1]).sum(axis=0) / np.where(squares > 0, squares, 1)).clip(
        0, MOST_CORRELATION
    )
    scale = squares / spare * (1 + rho) / (1 - rho) if spare > 0.5 else np.nan * squares
    return np.sqrt(variance[owner, None] * scale)
