"""A fit as the arrays that are drawn, and the line through them, broken at its jumps."""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.compiler.arrays import Floats
from ..series.block import make_data
from ..series.solve import evaluate

_POINTS = 1500


class Drawn(NamedTuple):
    """A fit as arrays of N rows in any order. Those of values may have D columns."""

    sites: Any
    y: Floats | None
    fitted: Floats
    slope: Floats
    segment: Any
    valid: Any
    outlier: Any = None
    season: Floats | None = None
    sample_noise: Floats | None = None  # without it, the trend gets no band
    bandwidth: float = np.inf
    flat: bool = False  # the model is constant
    intervals: tuple[Any, Any] | None = None  # the earliest and latest site of each jump


def trace(x: Floats, value: Floats, slope: Floats, segment: Any) -> tuple[Floats, Floats, Floats]:
    """Points (M,) and (M, D) along the trend, with NaN at each jump, and the jumps' positions.

    `x` is ascending and distinct.
    """
    last = np.flatnonzero(np.diff(segment))
    jumps = 0.5 * (x[last] + x[last + 1])
    between = np.linspace(x[0], x[-1], _POINTS)
    points = np.union1d(x, between[~np.isin(between, jumps)])
    places = np.searchsorted(points, jumps).repeat(3)
    limits = np.nextafter(jumps[:, None], [-np.inf, np.nan, np.inf])
    targets = np.insert(points, places, limits.ravel())
    valid = np.ones((1, len(x)), bool)
    curve = make_data(x[None], value[None], None), slope[None], segment[None], valid
    heights = evaluate(*curve, targets[None], 0, 1.0)[0]
    return np.insert(points, places, jumps.repeat(3)), heights, jumps
