"""The number of jumps against the penalty."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ..kernels.compiler.arrays import Floats
from ..labelled.layout import PATH
from ..labelled.result import Layout
from . import results, style

_MOST_SERIES = 200


def draw_path(n_jumps: Floats, low: Floats, high: Floats, ax: Axes | None) -> Axes:
    """A staircase for each row of (S, K): `n_jumps` is optimal from `low` to `high`."""
    ax = style.axes_or_new(ax, style.SQUARE)
    ax.set(xlabel="penalty", ylabel="number of jumps")
    ax.spines[["top", "right"]].set_visible(False)
    optimal = ~np.isnan(low) & (n_jumps >= 0)
    if not optimal.any():
        style.say(ax, "No fit is optimal for any penalty.")
        return ax

    # Steps that reach to zero or to infinity run off the axes.
    ends = np.append(low[optimal], high[optimal])
    inner = ends[(ends > 0) & (ends < np.inf)]
    left, right = (inner.min(), inner.max()) if len(inner) else (1.0, 1.0)
    room = max(3.0, (right / left) ** 0.15)
    left /= room if ends.min() == 0 else 1.1
    right *= room if ends.max() == np.inf else 1.1
    alpha = max(len(low) ** -0.5, 0.15)
    for row, kept in enumerate(optimal):
        x = np.column_stack([high[row, kept], low[row, kept]]).ravel().clip(left, right)
        ax.plot(x, n_jumps[row, kept].repeat(2), color=style.TRENDS[0], lw=1, alpha=alpha)
    if len(low) == 1:
        steps = low[optimal].clip(left), high[optimal].clip(max=right)
        ax.hlines(n_jumps[optimal], *steps, color=style.TRENDS[0], lw=3)
    ax.set(xscale="log", xlim=(left, right), axisbelow=True)
    # In this range Matplotlib would label few ticks, or so many that they touch.
    if 3 < right / left < 1000:
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
    if (most := n_jumps[optimal].max()) > 50:
        ax.set_yscale("symlog", linthresh=10)
        ax.set_ylim(-0.5, 1.2 * most)
        ticks = np.outer(10 ** np.arange(len(str(int(most)))), [1, 2, 5]).ravel()
        ax.set_yticks([0, *ticks[(ticks > 1) & (ticks < 1.2 * most)]])
        ax.yaxis.set_major_formatter("{x:.0f}")
    else:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(color="0.92")
    style.set_title(ax, "Optimal number of jumps")
    return ax


def plot_path(layout: Layout, ax: Axes | None) -> Axes:
    result = layout.result
    if "penalty_min" not in result or PATH not in result["penalty_min"].dims:
        raise ValueError(
            f"plot_path needs penalty_min along {PATH!r}, which this result lacks. "
            f"Use da.cssd.path, and do not select along {PATH!r}."
        )
    names = ["n_jumps", "penalty_min", "penalty_max"]
    layout.require("plot_path", *names)
    series = [dim for dim in results.squeezed(result, "plot_path")["n_jumps"].dims if dim != PATH]
    total = result["n_jumps"].size // result.sizes[PATH]
    stride = int(np.ceil((total / _MOST_SERIES) ** (1 / max(len(series), 1))))
    some = result[names].isel(dict.fromkeys(series, slice(None, None, stride))).compute()
    n_jumps, low, high = (
        results.values_of(some[name], ..., PATH).reshape(-1, result.sizes[PATH]) for name in names
    )
    ax = draw_path(n_jumps, low, high, ax)
    if total > 1:
        share = f"{len(low)} of " if len(low) < total else ""
        style.set_title(ax, f"Optimal number of jumps in {share}{total:,} series")
    return ax
