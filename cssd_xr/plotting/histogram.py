"""Where the jumps of many series lie."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..kernels.compiler.arrays import Floats
from ..labelled.evaluation import CURVES
from ..labelled.jumps import jump_table
from ..labelled.layout import JUMP
from ..labelled.result import Layout
from . import results, style
from .scales import Scale

_BINS = 80


def plot_histogram(layout: Layout, ax: Axes | None) -> Axes:
    layout.require("plot_histogram", "n_jumps", "jump_location")
    result = results.squeezed(layout.result, "plot_histogram")
    if JUMP not in result["jump_location"].dims:
        raise ValueError(f"plot_histogram needs every slot. Do not select along {JUMP!r} first.")
    curves = [name for name in CURVES if name in result]
    whole = result.sizes.get(layout.dim) == result.attrs["cssd_xr_n_samples"]
    scale, label = results.scale_of_jumps(layout)
    found, n_fitted, lost = [], 0, 0
    for region in layout.regions(result):
        part = result.isel(region)
        counts = known = part["n_jumps"].compute()
        if not whole or len(curves) < len(CURVES):  # Only they know the jumps without a slot.
            known = counts.clip(max=result.sizes[JUMP])
        table = part[["jump_location", *curves]].assign(n_jumps=known.variable)
        found.append(scale.positions(jump_table(table)["jump_location"].to_numpy()))
        n_fitted, lost = n_fitted + int((counts >= 0).sum()), lost + int((counts - known).sum())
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
