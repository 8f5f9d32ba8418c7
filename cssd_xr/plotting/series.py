"""One series: its data, its trend, its jumps and its outliers."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..kernels.compiler.arrays import Floats
from . import style
from .curve import Drawn, trace
from .scales import Scale
from .uncertainty import draw_band, draw_intervals

_MOST_NAMED = 12
_MOST_VECTOR_POINTS = 20_000  # beyond this, a PDF gets the data as an image


def draw_series(series: Drawn, named_x: Any, named_y: Any, ax: Axes | None) -> Axes:
    """Draw a fit, labelled after the objects that the caller once gave as x and y."""
    x_label = Scale.of(series.sites).label(named_x, "sample" if named_x is None else "x")
    names = getattr(named_y, "columns", None)
    if getattr(named_y, "dims", ())[1:]:
        names = named_y[named_y.dims[1]].values
    ax = style.axes_or_new(ax, style.WIDE)
    n_jumps = draw_labelled(ax, series, x_label, style.label_of(named_y, "y"), names)
    style.set_title(ax, style.count_of(n_jumps, "jump"))
    return ax


def draw_labelled(
    ax: Axes, series: Drawn, x_label: str, y_label: str, names: Sequence[Any] | None
) -> int:
    """Draw what there is of a fit, and return the number of jumps in view."""
    scale = Scale.of(series.sites)
    x = scale.positions(series.sites)
    n_components = int(np.prod(series.fitted.shape[1:]))
    colours = list(itertools.islice(itertools.cycle(style.TRENDS), n_components))
    names = range(n_components) if names is None else names
    labels = ["trend"] if n_components == 1 else [style.brief(name) for name in names]

    handles = _draw_data(ax, x, series, colours)
    rows = np.flatnonzero(series.valid.astype(bool) & (series.segment >= 0))
    trends, others = _draw_fit(ax, x, series, rows, colours) if len(rows) else ([], [])
    for line, label in zip(trends, labels, strict=False):
        line.set_label(label)
    if len(rows):
        others += draw_band(ax, x, series, rows, colours) + draw_intervals(ax, scale, series, x)
    handles += trends * (n_components <= _MOST_NAMED) + others
    scale.set_ticks(ax.xaxis)
    ax.set(xlabel=x_label, ylabel=y_label, xmargin=0.01)
    ax.spines[["top", "right"]].set_visible(False)
    if len(handles) > 1:
        style.legend_below(ax, handles)
    return int(np.ptp(series.segment[rows])) if len(rows) else 0


def _draw_data(ax: Axes, x: Floats, series: Drawn, colours: list[str]) -> list[Any]:
    if series.y is None:
        return []
    y = series.y.reshape(len(x), len(colours))
    if series.valid.any():  # A code for "missing" would dwarf the data.
        y = np.where(series.valid.astype(bool)[:, None], y, np.nan)
    outlier = np.zeros(len(x), bool) if series.outlier is None else series.outlier.astype(bool)
    size = float(np.interp(np.log10(len(x) + 1), [2, 4], [6.5, 2]))
    dots = ax.plot(x[~outlier], y[~outlier], ".", ms=size, mew=0, label="data")
    for line, colour in zip(dots, colours, strict=True):
        line.set(color="0.45" if len(dots) == 1 else colour, alpha=0.6 if len(dots) == 1 else 0.35)
        line.set_rasterized(len(x) > _MOST_VECTOR_POINTS)
    handles = dots if len(dots) == 1 else []
    if outlier.any():
        look: Any = {"color": style.ACCENT, "ms": 4.5, "mew": 1, "label": "outlier"}
        handles += ax.plot(x[outlier], y[outlier], "x", **look)[:1]
    return handles


def _draw_fit(
    ax: Axes, x: Floats, series: Drawn, rows: Any, colours: list[str]
) -> tuple[list[Line2D], list[Any]]:
    """From the valid `rows`. Returns the lines of the trend, and further entries for the legend."""
    sites, first = np.unique(x[rows], return_index=True)
    rows, shape = rows[first], (len(x), len(colours))
    fitted, slope = series.fitted.reshape(shape), series.slope.reshape(shape)
    points, heights, jumps = trace(sites, fitted[rows], slope[rows], series.segment[rows])
    trends = ax.plot(points, heights, lw=2, zorder=3, solid_capstyle="butt")
    for line, colour in zip(trends, colours, strict=True):
        line.set_color(colour)

    others: list[Any] = []
    if series.season is not None:
        # The cycle is known at every site, also where y is missing.
        inside = np.flatnonzero((x >= sites[0]) & (x <= sites[-1]))
        inside = inside[np.argsort(x[inside])]
        breaks = np.searchsorted(x[inside], jumps)
        total = np.insert((fitted + series.season.reshape(shape))[inside], breaks, np.nan, axis=0)
        cycles = ax.plot(np.insert(x[inside], breaks, jumps), total, lw=0.7, alpha=0.6)
        for line, colour in zip(cycles, colours, strict=True):
            line.set(color=colour, label="trend + season")
        others += cycles[:1]
    if len(jumps):
        look: Any = {"color": style.ACCENT, "lw": 0.9, "ls": (0, (4, 3)), "zorder": 1}
        look["alpha"] = float(np.interp(len(jumps), [10, 100], [0.9, 0.25]))
        others.append(
            ax.vlines(jumps, 0, 1, transform=ax.get_xaxis_transform(), label="jump", **look)
        )
    return trends, others
