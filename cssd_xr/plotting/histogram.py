"""Where the jumps of many series lie."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..kernels.compiler.arrays import Floats
from ..labelled.filtering import kept_jumps
from ..labelled.result import Layout
from ..series.filters import Filters
from . import results, style
from .scales import Scale

_BINS = 80


def plot_histogram(layout: Layout, ax: Axes | None, filters: Filters) -> Axes:
    layout.require("plot_histogram", "n_jumps", "jump_location")
    results.squeezed(layout.result, "plot_histogram")
    scale, label = results.scale_of_jumps(layout)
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


def _edges(layout: Layout, scale: Scale, jumps: Floats) -> Floats:
    """Equal bins over the sites. With even sites, each holds as many places for a jump."""
    sites = results.sites_of(layout)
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
