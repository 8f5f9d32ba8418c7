"""The score of a cross-validation over its grid, with the chosen point."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from ..kernels.compiler.arrays import Floats
from ..labelled.result import Layout
from . import results, style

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


def plot_cv(layout: Layout, ax: Axes | None) -> Axes:
    if "cv_score" not in layout.result:
        raise ValueError("plot_cv needs cv_score, which this result lacks. Use cross_validate.")
    layout.require("plot_cv", "n_jumps")
    result = results.squeezed(layout.result, "plot_cv")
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
    mask = results.values_of(kept["usable"], *series)
    if not (mask.any() and np.isfinite(kept["total"]).any()):
        ax = style.axes_or_new(ax, style.SQUARE)
        style.say(ax, "No series has a score.")
        return ax

    grid, chosen = {}, []
    for name, dim in zip(names, dims, strict=True):
        choices = results.values_of(kept[name], *series)[mask].astype(float)
        if f"cv_{name}" in own:
            grids = results.values_of(kept[f"cv_{name}"], *series, dim)[mask]
            grid[name], choices = _typical(grids, choices)
        else:
            grid[name] = result[dim].values.astype(float)
        chosen.append(choices)
    score = results.values_of(kept["total"], *dims) / mask.sum()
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
