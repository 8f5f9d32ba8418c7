"""Plots of the jumps of many series: maps and histograms."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..conventions.coordinates import EAST, NORTH, is_spatial
from ..core.filters import Filters
from ..cube.jumps import kept_jumps
from ..cube.result import ResultLayout
from ..cube.tables import Largest, count_jumps
from ..kernels.compiler.arrays import Floats
from . import style
from .style import Scale, literal

WHAT = ("n_jumps", "jump_location", "jump_size", "jump_change")

_MOST_NAMED = 30
_MOST_ALONG = {1: 250_000, 2: 1000}
"""Series along each of one or two dimensions. A figure has no pixels for more."""


class _Field(NamedTuple):
    values: xr.DataArray  # NaN for a series without a jump
    title: str
    label: str
    colours: str
    scale: Scale | None = None  # None for a count


@literal
def plot_map(layout: ResultLayout, what: str, ax: Axes | None, filters: Filters) -> Axes:
    if what not in WHAT:
        raise ValueError(f"what={what!r} is not a map. Use one of {', '.join(map(repr, WHAT))}.")
    lacking = [what] * (layout.find(what) is None)
    ranking = ["jump_size"] * (what not in ("n_jumps", "jump_size"))
    layout.require("plot_map", "n_jumps", *lacking, *ranking)
    result = style.squeezed(layout.result, "plot_map")
    dims = result["n_jumps"].dims
    if not dims:
        raise ValueError("plot_map needs many series, but this result holds one. Use plot.")
    if len(dims) > 2:
        spare = sorted(dims, key=is_spatial)[:-2]
        raise ValueError(
            f"plot_map draws one or two dimensions, but the series lie along {dims}. "
            f"Select first, as in {style.how_to_select(spare)}."
        )
    most = _MOST_ALONG[len(dims)]
    steps = {dim: math.ceil(result.sizes[dim] / most) for dim in dims}
    values, failed = _gathered(ResultLayout(result), steps, what, filters)
    field = _field(layout, values, what)
    if (share := math.prod(steps.values())) > 1:
        field = field._replace(title=f"{field.title}, 1 series in {share}")

    ax = style.axes_or_new(ax, style.SQUARE)
    east, north = _coordinate(failed, EAST), _coordinate(failed, NORTH)
    if len(dims) == 2:
        _colour_key(ax, _draw_grid(ax, field, failed), field, failed)
    elif east is not None and north is not None:
        _colour_key(ax, _draw_places(ax, field, failed, east, north), field, failed)
    else:
        _draw_list(ax, field, failed)
    style.set_title(ax, field.title)
    return ax


def _gathered(
    layout: ResultLayout, steps: dict[Hashable, int], what: str, filters: Filters
) -> tuple[xr.DataArray, xr.DataArray]:
    """The values at every so many series, and which have no fit. Few slots are read at once."""
    shown = layout.part({dim: slice(None, None, step) for dim, step in steps.items()})
    counts = shown.result["n_jumps"].compute()
    if what == "n_jumps" and filters == Filters():
        return counts.where(counts > 0), ~(counts >= 0)
    if not filters.min_patch:  # Otherwise the series between them count too.
        layout, steps = shown, dict.fromkeys(steps, 1)
    convert = style.scale_of_jumps(layout)[0].positions if what == "jump_location" else np.asarray
    values = np.empty(counts.shape)
    for region, jumps in kept_jumps(layout, filters, "plot_map", {what, "jump_size"} - {"n_jumps"}):
        if what == "n_jumps":
            own = count_jumps(jumps, filters)
        else:
            own = Largest(jumps).pick(what, convert)
        cuts = [(region[dim].start, region[dim].stop, steps[dim]) for dim in counts.dims]
        source = tuple(slice(-start % step, None, step) for start, _, step in cuts)
        target = tuple(slice(-(-start // step), -(-stop // step)) for start, stop, step in cuts)
        values[target] = own[source]
    found = counts.copy(data=values)
    return found.where(found > 0) if what == "n_jumps" else found, ~(counts >= 0)


def _field(layout: ResultLayout, values: xr.DataArray, what: str) -> _Field:
    if what == "n_jumps":
        return _Field(values, "Number of jumps", "jumps", "YlOrRd")
    if what == "jump_location":
        scale, label = style.scale_of_jumps(layout)
        title = "Date" if scale.kind in "MO" else "Location"
        return _Field(values, f"{title} of the largest jump", label, "viridis", scale)
    name, colours = what.removeprefix("jump_"), "RdBu"
    if what == "jump_size" and layout.vector_dim is not None:
        name, colours = "length", "YlOrRd"
    label = style.with_units(name, layout.result["jump_size"].attrs.get("units"))
    return _Field(values, f"{name.title()} of the largest jump", label, colours, Scale("f"))


def _colouring(field: _Field) -> dict[str, Any]:
    """A colour map and its norm. No end of a one-sided map is as pale as a series without jump."""
    known = field.values.values[field.values.notnull().values]
    low, high = (known.min(), known.max()) if known.size else (1, 1)
    if field.colours == "RdBu":
        return {"cmap": "RdBu", "norm": Normalize(-(reach := max(-low, high) or 1), reach)}
    if field.colours == "viridis":
        is_date = field.scale and field.scale.kind in "MO"
        room = (low == high) * (1 if is_date else abs(low) / 20 or 1)
        return {"cmap": "viridis", "norm": Normalize(low - room, high + room)}
    counted = field.scale is None
    shades = colormaps["YlOrRd"](np.linspace(0.35, 1, int(min(high, 256)) if counted else 256))
    norm = Normalize(0.5, high + 0.5) if counted else Normalize(0, high or 1)
    return {"cmap": ListedColormap(shades), "norm": norm}


def _colour_key(ax: Axes, colours: ScalarMappable, field: _Field, failed: xr.DataArray) -> None:
    if field.values.notnull().any():
        bar = ax.figure.colorbar(colours, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=field.label)
        _value_ticks(bar.ax.yaxis, field)
    blanks = _blanks(field.values, failed).items()
    patches = [
        Patch(facecolor=colour, edgecolor="0.5", lw=0.5, label=label)
        for (label, where), colour in zip(blanks, (style.NO_JUMP, style.NO_FIT), strict=True)
        if where.any()
    ]
    if patches:
        style.legend_below(ax, patches)


def _blanks(values: xr.DataArray, failed: xr.DataArray) -> dict[str, xr.DataArray]:
    """The series that have no value to show, by the reason."""
    return {"no jump": values.isnull() & ~failed, "no fit": failed}


def _value_ticks(axis: Axis, field: _Field) -> None:
    if field.scale is None:
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    else:
        field.scale.set_ticks(axis)


def _coordinate(array: xr.DataArray, names: tuple[str, ...]) -> xr.DataArray | None:
    usable = {
        str(name).lower(): coordinate
        for name, coordinate in array.coords.items()
        if coordinate.dims == array.dims and coordinate.dtype.kind in "fiu"
    }
    return next((usable[name] for name in names if name in usable), None)


def _positions(axis: Axis, array: xr.DataArray, dim: Hashable, most_named: int) -> Floats:
    """Label an axis with a dimension. Labels that are not ordered numbers are evenly spaced."""
    index, labels = array.get_index(dim), array[dim]
    axis.set_label_text(style.label_of(labels, str(dim)))
    ordered = index.is_unique and (index.is_monotonic_increasing or index.is_monotonic_decreasing)
    if labels.dtype.kind in "fiu" and ordered and np.isfinite(labels).all():
        style.number_ticks(axis, integer=labels.dtype.kind != "f")
        return labels.values.astype(float)
    style.name_ticks(axis, [style.brief(label) for label in labels.values], most_named)
    return np.arange(float(len(index)))


def _draw_grid(ax: Axes, field: _Field, failed: xr.DataArray) -> ScalarMappable:
    rows, columns = failed.dims
    if str(rows).lower() in EAST or str(columns).lower() in NORTH:
        rows, columns = columns, rows
    x, y = _positions(ax.xaxis, failed, columns, 6), _positions(ax.yaxis, failed, rows, 20)
    look: Any = {"shading": "nearest", "rasterized": True}
    ground = ListedColormap([style.NO_JUMP, style.NO_FIT])
    ax.pcolormesh(x, y, style.values_of(failed, rows, columns), cmap=ground, vmin=0, vmax=1, **look)
    if {str(columns).lower(), str(rows).lower()} == {"x", "y"} and 0.25 < np.ptp(x) / np.ptp(y) < 4:
        ax.set_aspect("equal")
    values = style.values_of(field.values, rows, columns)
    return ax.pcolormesh(x, y, values, **_colouring(field), **look)


def _draw_places(
    ax: Axes, field: _Field, failed: xr.DataArray, east: xr.DataArray, north: xr.DataArray
) -> ScalarMappable:
    x, y, values = east.values, north.values, field.values.values
    jumps = ~np.isnan(values)
    look: Any = {"s": np.clip(20_000 / len(x), 4, 80), "edgecolors": "0.4", "linewidths": 0.4}
    ground = np.where(failed.values, style.NO_FIT, style.NO_JUMP)
    ax.scatter(x[~jumps], y[~jumps], c=ground[~jumps].tolist(), **look)
    for axis in ax.xaxis, ax.yaxis:
        style.number_ticks(axis)
    ax.set(xlabel=style.label_of(east), ylabel=style.label_of(north), xmargin=0.1, ymargin=0.1)
    return ax.scatter(x[jumps], y[jumps], c=values[jumps], **_colouring(field), **look)


def _draw_list(ax: Axes, field: _Field, failed: xr.DataArray) -> None:
    """A row per series, with its value along the row."""
    rows = _positions(ax.yaxis, failed, failed.dims[0], _MOST_NAMED)
    values = field.values.fillna(0).where(~failed) if field.scale is None else field.values
    size = float(np.interp(len(rows), [20, 300], [6, 2.5]))
    ax.plot(values, rows, "o", color=style.TRENDS[0], ms=size, mew=0)
    look: Any = {"color": "0.4", "ms": size, "mfc": "none", "clip_on": False}
    look["transform"] = ax.get_yaxis_transform()
    handles = []
    for (label, where), marker in zip(_blanks(values, failed).items(), "ox", strict=True):
        if where.any():
            edge = np.full(int(where.sum()), 1.03)
            handles += ax.plot(edge, rows[where.values], marker, label=label, **look)
    if handles:
        style.legend_below(ax, handles)
    if values.notnull().any():
        _value_ticks(ax.xaxis, field)
    else:
        ax.set_xticks([])
    room = np.ptp(rows) * max(0.5 / (len(rows) - 1), 0.02)
    ax.set(xlabel=field.label, ylim=(rows.max() + room, rows.min() - room), axisbelow=True)
    ax.tick_params("y", labelsize="small")
    ax.grid(color="0.92")
    ax.spines[["top", "right"]].set_visible(False)


_BINS = 80


@literal
def plot_histogram(layout: ResultLayout, ax: Axes | None, filters: Filters) -> Axes:
    layout.require("plot_histogram", "n_jumps", "jump_location")
    style.squeezed(layout.result, "plot_histogram")
    scale, label = style.scale_of_jumps(layout)
    found, n_fitted, lost = [], 0, 0
    for _, part in kept_jumps(layout, filters, "plot_histogram", complete=True):
        found.append(scale.positions(part.values["jump_location"]))
        n_fitted, lost = n_fitted + int((part.counts >= 0).sum()), lost + part.n_lost
    jumps = np.concatenate(found)

    ax = style.axes_or_new(ax, style.WIDE)
    if len(edges := _edges(layout, scale, jumps)):
        ax.stairs(np.histogram(jumps, edges)[0], edges, fill=True, color=style.TRENDS[0])
        scale.set_ticks(ax.xaxis)
    if not len(jumps):
        ax.update_datalim([(0, 0), (0, 1)], updatex=False)
        ax.autoscale_view()
        style.say(ax, "No series has a jump.")
    ax.set(xlabel=label, ylabel="jumps", xmargin=0.01)
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.spines[["top", "right"]].set_visible(False)
    title = f"{style.count_of(len(jumps), 'jump')} in {n_fitted:,} series"
    if lost:
        title += f", and {lost:,} more that had no slot"
    style.set_title(ax, title)
    return ax


def _edges(layout: ResultLayout, scale: Scale, jumps: Floats) -> Floats:
    """Equal bins over the sites. With even sites, each holds as many places for a jump."""
    sites = layout.result.coords.get(layout.x_name)
    if layout.x_name is None:
        x = np.arange(float(layout.result.attrs["cssd_xr_n_samples"]))
    elif sites is not None and sites.ndim == 1:
        x = np.unique(scale.positions(sites))
    else:
        x = np.empty(0)
    x = x[np.isfinite(x)]
    if not len(span := np.append(x, jumps)):
        return span
    gaps = np.diff(x)
    if len(gaps) and gaps.max() < 1.2 * gaps.min() and np.ptp(span) == np.ptp(x):
        step = -(-len(gaps) // _BINS)
        return np.append(x[:-1:step], x[-1])
    return np.histogram_bin_edges(span, _BINS)
