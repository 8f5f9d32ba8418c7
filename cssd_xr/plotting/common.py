"""The signal that the series of a pooled fit share."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..labelled.result import Layout
from . import results, style
from .scales import Scale

_MOST_LINES = 12


def plot_common(layout: Layout, ax: Any) -> Axes:
    """A line for each group and component, up to a dozen."""
    if (common := layout.find("common")) is None:
        raise ValueError(
            "view='common' needs the shared signal, which this result lacks. "
            "Fit with pool, and keep the variable common."
        )
    result, ax = layout.result, style.axes_or_new(ax, style.WIDE)
    sites = result[layout.x_name if layout.x_name in result.coords else layout.dim]
    sites = sites.isel({dim: 0 for dim in sites.dims if dim != layout.dim})
    scale, others = Scale.of(sites), [dim for dim in common.dims if dim != layout.dim]
    order = np.argsort(x := scale.positions(sites))
    values = results.values_of(common, layout.dim, *others).reshape(len(x), -1)[order]
    names = itertools.product(*(common[dim].values for dim in others))
    lines = ax.plot(x[order], values[:, :_MOST_LINES], ".-", lw=1, ms=3)
    for line, name, colour in zip(lines, names, itertools.cycle(style.TRENDS), strict=False):
        line.set(color=colour, label=", ".join(map(style.brief, name)) or "common")
    scale.set_ticks(ax.xaxis)
    label = style.with_units("common", common.attrs.get("units"))
    ax.set(xlabel=scale.label(sites, layout.dim), ylabel=label, xmargin=0.01)
    ax.spines[["top", "right"]].set_visible(False)
    part = f", {len(lines)} of {values.shape[1]}" * (values.shape[1] > len(lines))
    style.set_title(ax, f"Signal that the series share{part}")
    if len(lines) > 1:
        style.legend_below(ax, lines)
    return ax
