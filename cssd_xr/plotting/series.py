"""One series: its data, its trend, its jumps and its outliers."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from ..kernels.compiler.arrays import Floats
from ..series.settings import KINDS, check_choice
from ..series.tables import labels_of
from . import style
from .curve import Drawn, trace
from .scales import Scale
from .uncertainty import draw_band, draw_intervals

VIEWS = "fit", "residuals", "corrected"

_MOST_NAMED, _MOST_PANELS = 12, 8
_MOST_VECTOR_POINTS = 20_000  # beyond this, a PDF gets the data as an image
_KIND_MARKERS = dict(zip(KINDS, "v>osD", strict=True))


class Labels(NamedTuple):
    x: str
    y: str
    components: Sequence[Any] | None


def draw_series(series: Drawn, view: str, named_x: Any, named_y: Any, ax: Any) -> Axes:
    """Draw a fit, labelled after the objects that the caller once gave as x and y."""
    check_choice("view", view, VIEWS)
    x_label = Scale.of(series.sites).label(named_x, "sample" if named_x is None else "x")
    names = labels_of(named_y, series.fitted.shape[1]) if series.fitted.ndim > 1 else None
    labels = Labels(x_label, style.label_of(named_y, "y"), names)
    first, n_jumps = draw_panels(ax, series, view, labels)
    style.set_title(first, style.count_of(n_jumps, "jump"))
    return first


def n_panels(n_components: int) -> int:
    return n_components if n_components <= _MOST_PANELS else 1


def draw_panels(ax: Any, series: Drawn, view: str, labels: Labels) -> tuple[Axes, int]:
    """One Axes takes all components. Returns the first, and the number of jumps in view."""
    names = [] if labels.components is None else list(map(style.brief, labels.components))
    panels = style.panels_or_new(ax, n_panels(max(len(names), 1)), len(names))
    suffix = {"residuals": "residual", "corrected": "corrected"}.get(view)
    for j, panel in enumerate(panels):
        own, label = series, labels.y
        if len(panels) > 1:
            own, label = series.component(j), names[j] + "".join(label.partition(" [")[1:])
        handles, n_jumps = _draw_panel(panel, own, view, names if len(panels) == 1 else [])
        label = f"{label},\n{suffix}" if suffix else label
        panel.set(
            ylabel=label.replace(", ", ",\n") if style.width_of(panel) < 4 else label, xmargin=0.01
        )
        panel.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlabel(labels.x)
    if len(handles) > 1:
        style.legend_below(panels[-1], handles)
    return panels[0], n_jumps


def _draw_panel(ax: Axes, series: Drawn, view: str, names: list[str]) -> tuple[list[Any], int]:
    """Draw what there is of a fit. Returns the entries of the legend, and the number of jumps."""
    scale = Scale.of(series.sites)
    x, n_components = scale.positions(series.sites), int(np.prod(series.fitted.shape[1:]))
    colours = list(itertools.islice(itertools.cycle(style.TRENDS), n_components))
    rows = np.flatnonzero(series.valid.astype(bool) & (series.segment >= 0))
    if view == "residuals":
        season = 0.0 if series.season is None else series.season
        rest = series.residual if series.y is None else series.y - series.fitted - season
        series = series._replace(y=rest)
        ax.axhline(0, color="0.2", lw=0.8, zorder=3)
    handles, jumps = _draw_data(ax, x, series, colours), np.empty(0)
    if (
        view == "residuals" and series.y is not None and len(rows)
    ):  # An earthquake's would hide them.
        reach = 1.8 * np.nanquantile(abs(series.y[rows]), 0.99)
        ax.set_ylim(*(np.clip(ax.get_ylim(), -reach, reach) if reach > 0 else ax.get_ylim()))
    if len(rows):
        sites, first = np.unique(x[rows], return_index=True)
        curves = (each.reshape(len(x), -1)[rows[first]] for each in (series.fitted, series.slope))
        points, heights, jumps = trace(sites, *curves, series.segment[rows[first]])  # type: ignore[call-arg, arg-type]
        if view == "fit":
            trends = _draw_trends(ax, points, heights, colours, names if n_components > 1 else [])
            handles += trends + _draw_season(ax, x, series, sites, jumps, colours)
        if series.marks is not None and series.marks.only:
            jumps = scale.positions(series.marks.location)
            jumps = jumps[(jumps >= sites[0]) & (jumps <= sites[-1])]
        handles += _draw_jumps(ax, jumps)
        handles += draw_band(ax, x, series, rows, colours) if view == "fit" else []
        handles += draw_intervals(ax, scale, series, x) + _draw_kinds(ax, scale, series, sites)
    scale.set_ticks(ax.xaxis)
    return handles, len(jumps)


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
    handles: list[Any] = dots if len(dots) == 1 else []
    if outlier.any():
        look: Any = {"color": style.ACCENT, "ms": 4.5, "mew": 1, "label": "outlier"}
        handles += ax.plot(x[outlier], y[outlier], "x", **look)[:1]
    return handles


def _draw_trends(
    ax: Axes, points: Floats, heights: Floats, colours: list[str], names: list[str]
) -> list[Line2D]:
    trends = ax.plot(points, heights, lw=2, zorder=3, solid_capstyle="butt")
    for line, colour, name in zip(trends, colours, names or ["trend"], strict=True):
        line.set(color=colour, label=name)
    return trends * (len(trends) <= _MOST_NAMED)


def _draw_season(
    ax: Axes, x: Floats, series: Drawn, sites: Floats, jumps: Floats, colours: list[str]
) -> list[Line2D]:
    """The cycle is known at every site, also where y is missing."""
    if series.season is None:
        return []
    inside = np.flatnonzero((x >= sites[0]) & (x <= sites[-1]))
    inside = inside[np.argsort(x[inside])]
    breaks = np.searchsorted(x[inside], jumps)
    total = np.insert((series.fitted + series.season)[inside], breaks, np.nan, axis=0)
    cycles = ax.plot(np.insert(x[inside], breaks, jumps), total, lw=0.7, alpha=0.6)
    for line, colour in zip(cycles, colours, strict=True):
        line.set(color=colour, label="trend + season")
    return cycles[:1]


def _draw_jumps(ax: Axes, jumps: Floats) -> list[Any]:
    if not len(jumps):
        return []
    look: Any = {"color": style.ACCENT, "lw": 0.9, "ls": (0, (4, 3)), "zorder": 1}
    look["alpha"] = float(np.interp(len(jumps), [10, 100], [0.9, 0.25]))
    return [ax.vlines(jumps, 0, 1, transform=ax.get_xaxis_transform(), label="jump", **look)]


def _draw_kinds(ax: Axes, scale: Scale, series: Drawn, sites: Floats) -> list[Line2D]:
    """A row of markers at the top for each kind that occurs."""
    if series.marks is None or series.marks.kind is None or not len(series.marks.kind):
        return []
    places, rows = scale.positions(series.marks.location), list[Line2D]()
    look: Any = {"ls": "none", "ms": 5, "color": style.ACCENT, "mec": "white", "mew": 0.5}
    for name, mask in KINDS.items():
        at = places[(series.marks.kind & mask > 0) & (places >= sites[0]) & (places <= sites[-1])]
        if len(at):
            down = ScaledTranslation(0, -(3 + 7 * len(rows)) / 72, ax.figure.dpi_scale_trans)
            look |= {"transform": ax.get_xaxis_transform() + down, "marker": _KIND_MARKERS[name]}
            rows.append(Line2D(at, np.ones(len(at)), label=name, zorder=4, **look))
            ax.add_artist(rows[-1])
    return rows
