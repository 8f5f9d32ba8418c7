"""Plots of one series: its data, its trend, its jumps and how sure they are."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from ..core.curves import Curves, trend_stderr
from ..core.families import OFFSETS, link, unlink
from ..core.filters import Filters
from ..core.method import KINDS
from ..core.result import labels_of
from ..cube.corrected import common_of, corrected_data, matching
from ..cube.curves import CURVES
from ..cube.jumps import kept_jumps
from ..cube.layout import INTERVAL, JUMP
from ..cube.result import ResultLayout
from ..kernels.compiler.arrays import Floats
from ..options.request import MODELS
from ..options.values import check_choice
from . import style
from .style import Scale, literal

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
    residual: Floats | None = None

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
    curves = Curves(x[None], 1.0, value[None], slope[None], segment[None], valid)
    heights = curves.at(targets[None])[0]
    return np.insert(points, places, jumps.repeat(3)), heights, jumps


# One series: its data, its trend, its jumps and its outliers.

VIEWS = "fit", "residuals", "corrected"

_MOST_NAMED, _MOST_PANELS = 12, 8
_MOST_VECTOR_POINTS = 20_000  # beyond this, a PDF gets the data as an image
_KIND_MARKERS = dict(zip(KINDS, "v>osDP", strict=True))


class AxisLabels(NamedTuple):
    x: str
    y: str
    components: Sequence[Any] | None


@literal
def draw_series(series: Drawn, view: str, named_x: Any, named_y: Any, ax: Any) -> Axes:
    """Draw a fit, labelled after the objects that the caller once gave as x and y."""
    check_choice("view", view, VIEWS)
    x_label = Scale.of(series.sites).label(named_x, "sample" if named_x is None else "x")
    names = labels_of(named_y, series.fitted.shape[1]) if series.fitted.ndim > 1 else None
    labels = AxisLabels(x_label, style.label_of(named_y, "y"), names)
    first, n_jumps = draw_panels(ax, series, view, labels)
    style.set_title(first, style.count_of(n_jumps, "jump"))
    return first


def n_panels(n_components: int) -> int:
    return n_components if n_components <= _MOST_PANELS else 1


def draw_panels(ax: Any, series: Drawn, view: str, labels: AxisLabels) -> tuple[Axes, int]:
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
        label = label.replace(", ", ",\n") if style.width_of(panel) < 4 else label
        panel.set(ylabel=label, xmargin=0.01)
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
        rest = series.residual  # Only this allows for a series' weight on the shared signal.
        if rest is None and series.y is not None:
            rest = series.y - series.fitted - (0.0 if series.season is None else series.season)
        series = series._replace(y=rest)
        ax.axhline(0, color="0.2", lw=0.8, zorder=3)
    handles, jumps = _draw_data(ax, x, series, colours), np.empty(0)
    if view == "residuals" and series.y is not None and len(rows):
        reach = 1.8 * np.nanquantile(abs(series.y[rows]), 0.99)  # An earthquake's would hide them.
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


# The plot of one series that was selected from a result.


@literal
def plot_series(layout: ResultLayout, data: Any, ax: Any, view: str, filters: Filters) -> Axes:
    check_choice("view", view, [*VIEWS, "common"])
    if view == "common":
        return plot_common(layout, ax)
    layout.require("plot", "n_jumps", *CURVES)
    result = style.squeezed(layout.result, "plot")
    if dims := result["n_jumps"].dims:
        raise ValueError(
            f"plot draws one series, but this result holds {result['n_jumps'].size} along "
            f"{', '.join(map(repr, dims))}. Select one, as in {style.how_to_select(dims)}"
            ".cssd.plot(), or draw them all with plot_map or plot_histogram."
        )
    if layout.dim not in result["fitted"].dims:
        raise ValueError(f"plot needs the dimension {layout.dim!r}. Select a slice of it, or all.")
    layout = ResultLayout(result := result.compute())
    needs_data = view == "corrected" or (view == "residuals" and layout.find("residual") is None)
    if data is None and needs_data:
        raise ValueError(
            f"view={view!r} needs the data that were fitted. In Python, give them as data=. "
            "The command line needs the job's input where and as it was."
        )
    y, label = _samples(layout, data, view)
    sites = result[layout.x_name if layout.x_name in result.coords else layout.dim]
    arrays = {
        name: style.values_of(array, layout.dim, ...)
        for name in (*CURVES, "outlier", "season", "residual")
        if (array := layout.find(name)) is not None
    }
    arrays["marks"] = _marks(layout, filters)
    if _has_band(layout, y is not None):
        noise = result["noise"] if (local := layout.find("sample_noise")) is None else local
        sizes = {dim: result.sizes[dim] for dim in layout.value_dims}
        arrays["sample_noise"] = noise.variable.set_dims(sizes).values
        arrays["bandwidth"], pooled = float(result["bandwidth"]), layout.find("pool_model")
        model = layout.settings.get("model") if pooled is None else MODELS[int(pooled.fillna(0))]
        arrays["flat"] = model == "constant"

    labels = AxisLabels(Scale.of(sites).label(sites, layout.dim), label, layout.components())
    first, n_jumps = draw_panels(ax, Drawn(sites, y, **arrays), view, labels)
    outcome = style.count_of(n_jumps, "jump")
    if not result["n_jumps"] >= 0:
        outcome = "no fit"
        style.say(first, f"This series has no fit{_reason(result)}.")
    style.set_title(first, f"{style.describe_selection(result)}: {outcome}".removeprefix(": "))
    return first


def _samples(layout: ResultLayout, data: Any, view: str) -> tuple[Any, str]:
    """What the trend and the cycle are to explain, and its label."""
    attributes, core = layout.result.attrs, layout.value_dims
    name = attributes.get("cssd_xr_long_name", attributes.get("cssd_xr_variable", "y"))
    label = style.with_units(name, layout.result["fitted"].attrs.get("units"))
    if data is None:
        return None, label
    given: Any = matching(data, layout)
    given = corrected_data(layout, given) if view == "corrected" else given
    y = style.values_of(given, *core).astype(float)
    if (common := common_of(layout)) is not None:
        y, label = link(layout.family, y) - common.transpose(*core).values, f"{label}, less common"
        y = unlink(layout.family, y) if layout.family in OFFSETS else y
    if (effect := layout.find("covariate_effect")) is not None and view != "corrected":
        y, label = y - style.values_of(effect, *core), f"{label}, less covariates"
    return y, label


def _marks(layout: ResultLayout, filters: Filters) -> Marks | None:
    only = filters != Filters()
    if not only and not ("jump_location" in layout.result and layout.result.sizes.get(JUMP)):
        return None
    names = *INTERVAL, "jump_kind"
    ((_, jumps),) = kept_jumps(layout, filters, "plot", names, complete=True)
    return Marks._make([*map(jumps.values.get, ("jump_location", *names)), only])


def _has_band(layout: ResultLayout, has_data: bool) -> bool:
    """It needs the whole series, and residuals if `noise` is only the 1 of the paper's spelling."""
    result = layout.result
    whole = result.sizes[layout.dim] == result.attrs["cssd_xr_n_samples"]
    is_noise = "delta" in layout.settings or not layout.settings.keys() & {"p", "gamma"}
    whole &= layout.family == "normal" or layout.find("sample_noise") is not None
    return whole and "noise" in result and "bandwidth" in result and (has_data or is_noise)


def _reason(result: xr.Dataset) -> str:
    if "status" not in result or "flag_meanings" not in result["status"].attrs:
        return ""
    meanings = result["status"].attrs["flag_meanings"].split()
    return ": " + meanings[int(result["status"].fillna(0))].replace("_", " ")


def plot_common(layout: ResultLayout, ax: Any) -> Axes:
    """A line for each group and component, up to a dozen."""
    if (common := layout.find("common")) is None:
        raise ValueError(
            "view='common' needs the shared signal, which this result lacks. "
            "Fit with pool=, and keep the variable common."
        )
    result, ax = layout.result, style.axes_or_new(ax, style.WIDE)
    sites = result[layout.x_name if layout.x_name in result.coords else layout.dim]
    sites = sites.isel({dim: 0 for dim in sites.dims if dim != layout.dim})
    scale, others = Scale.of(sites), [dim for dim in common.dims if dim != layout.dim]
    order = np.argsort(x := scale.positions(sites))
    n_signals = common.size // max(len(x), 1)
    common = common.isel(dict.fromkeys(others, slice(_MOST_NAMED)))  # A network has thousands.
    values = style.values_of(common, layout.dim, *others).reshape(len(x), -1)[order]
    names = itertools.product(*(common[dim].values for dim in others))
    lines = ax.plot(x[order], values[:, :_MOST_NAMED], ".-", lw=1, ms=3)
    for line, name, colour in zip(lines, names, itertools.cycle(style.TRENDS), strict=False):
        line.set(color=colour, label=", ".join(map(style.brief, name)) or "common")
    scale.set_ticks(ax.xaxis)
    label = style.with_units("common", common.attrs.get("units"))
    ax.set(xlabel=scale.label(sites, layout.dim), ylabel=label, xmargin=0.01)
    ax.spines[["top", "right"]].set_visible(False)
    part = f", {len(lines)} of {n_signals}" * (n_signals > len(lines))
    style.set_title(ax, f"Signal that the series share{part}")
    if len(lines) > 1:
        style.legend_below(ax, lines)
    return ax
