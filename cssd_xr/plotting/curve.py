"""A fit as the arrays that are drawn, and the line through them, broken at its jumps."""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.compiler.arrays import Floats
from ..series.curves import Curves

_POINTS = 1500


class Marks(NamedTuple):
    """The jumps to be marked. What a result lacks is None."""

    location: Any
    earliest: Any = None
    latest: Any = None
    kind: Any = None
    only: bool = False  # the others were filtered out, and get no line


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
    marks: Marks | None = None
    residual: Floats | None = None  # for want of y

    def component(self, j: int) -> "Drawn":
        names = "y", "fitted", "slope", "season", "sample_noise", "residual"
        arrays = {name: getattr(self, name) for name in names}
        return self._replace(**{k: v[:, j] for k, v in arrays.items() if v is not None})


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
    heights = Curves(x[None], 1.0, value[None], slope[None], segment[None], valid).at(
        targets[None]
    )[0]
    return np.insert(points, places, jumps.repeat(3)), heights, jumps
