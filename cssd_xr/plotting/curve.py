"""The line through a fit's values and slopes, broken at its jumps."""

from typing import Any

import numpy as np

from .style import Floats

_POINTS = 1500


def trace(x: Floats, value: Floats, slope: Floats, segment: Any) -> tuple[Floats, Floats, Floats]:
    """Points (M,) and (M, D) along the trend, with NaN at each jump, and the jumps' positions.

    `x` is ascending and distinct. Between two sites of a segment the trend is the cubic with their
    values and slopes, and from a site to a jump it is straight.
    """
    last = np.flatnonzero(np.diff(segment))
    jumps = 0.5 * (x[last] + x[last + 1])
    if len(x) < 2:
        return x, value, jumps

    between = np.linspace(x[0], x[-1], _POINTS)
    points = np.union1d(x, between[~np.isin(between, jumps)])
    left = (np.searchsorted(x, points, "right") - 1).clip(max=len(x) - 2)
    right = left + 1
    width, ahead = (x[right] - x[left])[:, None], (points - x[left])[:, None]
    t = ahead / width
    from_left = value[left] + slope[left] * ahead
    from_right = value[right] + slope[right] * (ahead - width)
    cubic = (1 - t) ** 2 * (from_left + 2 * t * value[left])
    cubic += t**2 * (from_right + 2 * (1 - t) * value[right])
    broken = (segment[left] != segment[right])[:, None]
    heights = np.where(broken, np.where(t < 0.5, from_left, from_right), cubic)

    reach = (jumps - x[last])[:, None]
    before, after = value[last] + slope[last] * reach, value[last + 1] - slope[last + 1] * reach
    limits = np.stack([before, np.full_like(before, np.nan), after], axis=1)
    places = np.searchsorted(points, jumps).repeat(3)
    heights = np.insert(heights, places, limits.reshape(-1, value.shape[1]), axis=0)
    return np.insert(points, places, jumps.repeat(3)), heights, jumps
