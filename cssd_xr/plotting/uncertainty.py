"""How sure one fit is: the band around its trend, and the intervals of its jumps."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from ..kernels.compiler.arrays import Floats
from ..series.band import trend_stderr
from . import style
from .curve import Drawn, trace
from .scales import Scale

_Z = 1.96
_MOST_POINTS = 5000


def draw_band(ax: Axes, x: Floats, series: Drawn, rows: Any, colours: list[str]) -> list[Any]:
    """The 95 % band, from the valid `rows`. Returns its entry for the legend."""
    if series.sample_noise is None:
        return []
    rows, shape = rows[np.argsort(x[rows], kind="stable")], (len(x), len(colours))
    fitted, slope = series.fitted.reshape(shape)[rows], series.slope.reshape(shape)[rows]
    residuals, segment = None, series.segment[rows]
    if series.y is not None:
        season = 0.0 if series.season is None else series.season
        residuals = (series.y - season).reshape(shape)[rows] - fitted
    outlier = np.zeros(len(rows), bool) if series.outlier is None else series.outlier[rows] > 0
    delta = series.sample_noise.reshape(shape)[rows].astype(float)
    stderr = trend_stderr(
        x[rows], segment, delta, outlier, residuals, series.bandwidth, series.flat
    )

    sites, first = np.unique(x[rows], return_index=True)
    if len(sites) > _MOST_POINTS:
        edges = np.flatnonzero(np.diff(segment[first]))
        even = np.linspace(0, len(sites) - 1, _MOST_POINTS).astype(int)
        first = first[np.union1d(even, [edges, edges + 1]).astype(int)]
    curve = x[rows][first], fitted[first], slope[first], segment[first]
    points, heights, _ = trace(*curve)
    half = _Z * trace(curve[0], stderr[first], 0 * stderr[first], curve[3])[1]
    limits = ax.dataLim.frozen()
    bands = [
        ax.fill_between(points, mid - reach, mid + reach, color=colour, alpha=0.18, lw=0, zorder=2)
        for mid, reach, colour in zip(heights.T, half.T, colours, strict=True)
    ]
    ax.dataLim.set(limits)  # A band that flares at a muted site must not squash the data.
    bands[0].set_label("95 % band")
    return bands[:1] if np.isfinite(half).any() else []


def draw_intervals(ax: Axes, scale: Scale, series: Drawn, x: Floats) -> list[Any]:
    """Shade the part of each interval that is in view. Returns the entry for the legend."""
    if series.marks is None or series.marks.earliest is None or not len(series.marks.earliest):
        return []
    intervals = series.marks.earliest, series.marks.latest
    ends = (scale.positions(end).clip(np.nanmin(x), np.nanmax(x)) for end in intervals)
    boxes = [[(a, 0), (a, 1), (b, 1), (b, 0)] for a, b in zip(*ends, strict=True) if a < b]
    look: Any = {"facecolor": style.ACCENT, "alpha": 0.18, "lw": 0, "label": "95 % interval"}
    shades = PolyCollection(boxes, transform=ax.get_xaxis_transform(), zorder=0.5, **look)
    return [ax.add_collection(shades, autolim=False)] if boxes else []
