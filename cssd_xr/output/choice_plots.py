"""Plots that help to choose parameters."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ..cube.layout import PATH
from ..cube.result import ResultLayout
from ..kernels.compiler.arrays import Floats
from . import style
from .style import literal

_PARAMETERS = ("bandwidth", "p", "penalty", "gamma", "n_jumps")  # those of the rows come first
_LOSS = "mean held-out loss"
_NAMES = {"n_jumps": "number of jumps"}


def draw_scores(
    score: Floats, grid: dict[str, Floats], chosen: Floats, units: str | None, ax: Axes | None
) -> Axes:
    """Draw `score` (R, C), and mark `chosen` (S, 2), the values that each of S series took.

    Cells are equally wide, whatever their values, so that 0 and infinity have a place.
    """
    ax = style.axes_or_new(ax, style.SQUARE)
    orders = [np.argsort(values) for values in grid.values()]
    rows, columns = (values[order] for values, order in zip(grid.values(), orders, strict=True))
    score, row_name, column_name = score[np.ix_(*orders)], *grid
    points, votes = np.unique(chosen, axis=0, return_counts=True)
    x, y = _places(points[:, 1], columns), _places(points[:, 0], rows)
    style.name_ticks(ax.xaxis, _tick_names(columns), 8)
    ax.set_xlabel(_NAMES.get(column_name, column_name))
    if len(rows) == 1:
        ax.plot(score[0], "o-", color=style.TRENDS[0], ms=4)
        ax.set_ylabel(_LOSS)
        y = np.interp(x, np.arange(len(columns)), score[0])
    else:
        _draw_cells(ax, score)
        style.name_ticks(ax.yaxis, _tick_names(rows), 12)
        ax.set_ylabel(style.with_units(row_name, units if row_name == "bandwidth" else None))

    look: Any = {"facecolors": "white", "edgecolors": "black", "linewidths": 0.8, "zorder": 3}
    if len(points) == 1:
        ax.scatter(x, y, s=220, marker="*", **look)
        pairs = [f"{name} = {_short(value)}" for name, value in zip(grid, points[0], strict=True)]
        style.set_title(ax, f"Chosen: {', '.join(pairs)}")
    else:
        ax.scatter(x, y, s=6 + 130 * votes / votes.max(), **look)
        style.set_title(ax, f"Mean of {len(chosen):,} series, and their choices")
    return ax


@literal
def plot_cv(layout: ResultLayout, ax: Axes | None) -> Axes:
    if "cv_score" not in layout.result:
        raise ValueError("plot_cv needs cv_score, which this result lacks. Use cross_validate.")
    layout.require("plot_cv", "n_jumps")
    result = style.squeezed(layout.result, "plot_cv")
    series = result["n_jumps"].dims
    names = [name for name in _PARAMETERS if f"{name}_grid" in result["cv_score"].dims]
    if len(names) != 2:
        raise ValueError("plot_cv needs both dimensions of the grid. Select only slices of them.")
    dims = [f"{name}_grid" for name in names]
    # A grid that differs from series to series is a variable, not a coordinate.
    own = [f"cv_{name}" for name in names if f"{name}_grid" not in result.coords]
    layout.require("plot_cv", *names, *own)

    usable = result["cv_score"].notnull().any(dims) & (result["n_jumps"] >= 0)
    total = result["cv_score"].where(usable, 0).sum(series, skipna=False)
    kept = result[[*names, *own]].assign(usable=usable.variable, total=total.variable).compute()
    mask = style.values_of(kept["usable"], *series)
    if not (mask.any() and np.isfinite(kept["total"]).any()):
        ax = style.axes_or_new(ax, style.SQUARE)
        style.say(ax, "No series has a score.")
        return ax

    grid, chosen = {}, []
    for name, dim in zip(names, dims, strict=True):
        choices = style.values_of(kept[name], *series)[mask].astype(float)
        if f"cv_{name}" in own:
            grids = style.values_of(kept[f"cv_{name}"], *series, dim)[mask]
            grid[name], choices = _typical(grids, choices)
        else:
            grid[name] = result[dim].values.astype(float)
        chosen.append(choices)
    score = style.values_of(kept["total"], *dims) / mask.sum()
    units = result[names[0]].attrs.get("units")
    ax = draw_scores(score, grid, np.column_stack(chosen), "days" if units == "d" else units, ax)
    for axis, name in zip((ax.yaxis, ax.xaxis), names, strict=True):
        if f"cv_{name}" in own and mask.sum() > 1 and len(grid[name]) > 1:
            axis.set_label_text(f"{axis.get_label_text()}, median over the series")
    return ax


def _typical(grids: Floats, choices: Floats) -> tuple[Floats, Floats]:
    """The median of grids (S, R) that differ per series, and the choices moved onto it."""
    if len(grids) == 1:
        return grids[0], choices
    median = np.median(grids, axis=0)
    largest = np.finfo(float).max
    distance = abs(grids.clip(max=largest) - choices.clip(max=largest)[:, None])
    return median, median[distance.argmin(axis=1)]


def _draw_cells(ax: Axes, score: Floats) -> None:
    """The worst quarter shares one colour, which leaves the others for the valley."""
    known = score[np.isfinite(score)]
    low, high = np.quantile(known, [0, 0.75])
    high = high if high > low else known.max()
    mesh = ax.pcolormesh(
        np.arange(score.shape[1] + 1) - 0.5, np.arange(score.shape[0] + 1) - 0.5, score,
        cmap=colormaps["viridis_r"].with_extremes(bad=style.NO_FIT), vmin=low, vmax=high,
    )  # fmt: skip
    extend = "max" if (known > high).any() else "neither"
    ax.figure.colorbar(mesh, ax=ax, label=_LOSS, extend=extend, pad=0.03)


def _places(values: Floats, grid: Floats) -> Floats:
    """The middle of each value's cell, or the border between two if annealing left the grid."""
    same = np.isclose(values[:, None], grid, rtol=1e-12, atol=0)
    return np.where(same.any(axis=1), same.argmax(axis=1), np.searchsorted(grid, values) - 0.5)


def _short(value: float, digits: int = 3) -> str:
    """A few digits, and for a p close to 1 those after the nines."""
    if 0.9 < value < 1:
        digits += int(-np.log10(1 - value)) - 1
    text = f"{value:.0f}" if 10**digits <= value + 0.5 < 1e6 else f"{value:.{digits}g}"
    return text.replace("inf", "∞")


def _tick_names(values: Floats) -> list[str]:
    for digits in range(3, 16):
        if len(set(names := [_short(value, digits) for value in values])) == len(set(values)):
            break
    return names


# The number of jumps against the penalty.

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


@literal
def plot_path(layout: ResultLayout, ax: Axes | None) -> Axes:
    result = layout.result
    if "penalty_min" not in result or PATH not in result["penalty_min"].dims:
        raise ValueError(
            f"plot_path needs penalty_min along {PATH!r}, which this result lacks. "
            f"Use da.cssd.path, and do not select along {PATH!r}."
        )
    names = ["n_jumps", "penalty_min", "penalty_max"]
    layout.require("plot_path", *names)
    series = [dim for dim in style.squeezed(result, "plot_path")["n_jumps"].dims if dim != PATH]
    total = result["n_jumps"].size // result.sizes[PATH]
    stride = int(np.ceil((total / _MOST_SERIES) ** (1 / max(len(series), 1))))
    some = result[names].isel(dict.fromkeys(series, slice(None, None, stride))).compute()
    n_jumps, low, high = (
        style.values_of(some[name], ..., PATH).reshape(-1, result.sizes[PATH]) for name in names
    )
    ax = draw_path(n_jumps, low, high, ax)
    if total > 1:
        share = f"{len(low)} of " if len(low) < total else ""
        style.set_title(ax, f"Optimal number of jumps in {share}{total:,} series")
    return ax


# What `learn` has tried: the F1 over its grid, and precision against recall.

_STAR: Any = {"marker": "*", "ms": 14, "color": style.ACCENT, "mec": "white", "ls": "none"}


@literal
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
    search = point["search"].replace("beam", "bank")  # The grid keeps the name that was released.
    return f"{search}: {shape}" + ", period sought" * bool(point["period"])
