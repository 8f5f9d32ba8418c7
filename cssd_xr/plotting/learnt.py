"""What `learn` has tried: the F1 over its grid, and precision against recall."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from . import style

_STAR: Any = {"marker": "*", "ms": 14, "color": style.ACCENT, "mec": "white", "ls": "none"}


def draw_learnt(grid: pd.DataFrame, score: float, ax: Any) -> Axes:
    if ax is None:
        size = 12, max(1.8 + 0.17 * grid["row"].nunique(), 4.5)
        ax = plt.subplots(1, 2, figsize=size, width_ratios=[5, 4], layout="constrained")[1]
    if np.shape(ax) != (2,):
        raise TypeError("ax must be two Matplotlib Axes: one for the grid, and one for the curve.")
    left, right = (style.axes_or_new(each, style.SQUARE) for each in ax)
    _draw_grid(left, grid)
    look: Any = {"ms": 2, "color": "0.6", "alpha": 0.4, "mew": 0, "rasterized": True}
    handles = right.plot(grid["recall"], grid["precision"], "o", label="tried", **look)
    default, chosen = grid.iloc[:1], grid[grid["chosen"]]
    look = {"color": style.TRENDS[0], "ms": 8, "label": "default"}
    handles += right.plot(default["recall"], default["precision"], "o", **look)
    handles += right.plot(chosen["recall"], chosen["precision"], label="chosen", **_STAR)
    right.set(xlabel="recall", ylabel="precision", xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    right.spines[["top", "right"]].set_visible(False)
    style.legend_below(right, handles)
    style.set_title(right, f"Held-out F1 {score:.2f}; the default has {grid['f1'].iloc[0]:.2f}")
    return left


def _draw_grid(ax: Axes, grid: pd.DataFrame) -> None:
    """A strip for each row. Rates of false alarms count along the top, and penalties below."""
    rows = [own for _, own in grid.groupby("row")]
    prices = {name: grid[name].dropna().unique() for name in ("penalty", "false_alarm")}
    cells = np.full((len(rows), max(*map(len, prices.values()), 1)), np.nan)
    for k, own in enumerate(rows):
        by_price = own.groupby(list(prices), sort=False, dropna=False)
        f1 = by_price["f1"].max()
        cells[k, : len(f1) if len(f1) > 1 else None] = f1
        for column in np.flatnonzero(by_price["chosen"].any()):
            ax.plot(column if len(f1) > 1 else (cells.shape[1] - 1) / 2, k, **_STAR)
    best = np.nanmax(cells)
    image = ax.imshow(cells, aspect="auto", vmin=max(min(best, grid["f1"].iloc[0]) - 0.2, 0))
    ax.figure.colorbar(image, ax=ax, label="F1 with the best filters", extend="min")
    ax.set_yticks(range(len(rows)), [_name(own.iloc[0]) for own in rows], fontsize="x-small")
    for axis, name in (ax.xaxis, "penalty"), (ax.secondary_xaxis("top").xaxis, "false_alarm"):
        labels = [f"{price:g}" for price in prices[name]]
        axis.set_ticks(range(len(labels)), labels, fontsize="x-small", rotation=90)
        axis.set_label_text(name + {"penalty": ", for exact fits"}.get(name, ""))


def _name(point: pd.Series) -> str:
    shape = point["model"] if np.isnan(point["bandwidth"]) else f"bandwidth {point['bandwidth']:g}"
    if point["row"] == 0:
        return "default"
    usual = {"beam": "local", "pooled": "pooled"}.get(point["search"])
    shape += f", {point['noise']} noise" * (point["noise"] != usual)
    shape += f", min_size {point['min_size']}" * bool(point["min_size"] > 1)
    return f"{point['search']}: {shape}" + ", period sought" * bool(point["period"])
