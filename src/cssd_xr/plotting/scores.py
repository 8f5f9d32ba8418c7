"""The score of a cross-validation over its grid, with the chosen point."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from . import results, style
from .results import Layout
from .style import Floats

_NAMES = {"n_jumps": "number of jumps", "gamma": "γ"}


def draw_scores(
    score: Floats, grid: dict[str, Floats], chosen: Floats, units: str | None, ax: Axes | None
) -> Axes:
    """Draw `score` (R, C), and mark `chosen` (S, 2), the values that each of S series took.

    Cells are equally wide, whatever their values, so that 0 and infinity have a place.
    """
    ax = style.axes_or_new(ax, style.SQUARE)
    orders = [np.argsort(values) for values in grid.values()]
    rows, columns = (values[order] for values, order in zip(grid.values(), orders, strict=True))
    _draw_cells(ax, score[np.ix_(*orders)])
    for axis, name, values in zip((ax.yaxis, ax.xaxis), grid, (rows, columns), strict=True):
        style.name_ticks(axis, _tick_names(values), 8 if axis is ax.xaxis else 12)
        axis.set_label_text(
            style.with_units(_NAMES.get(name, name), units if name == "bandwidth" else None)
        )

    look: Any = {"facecolors": "white", "edgecolors": "black", "linewidths": 0.8, "zorder": 3}
    points, votes = np.unique(chosen, axis=0, return_counts=True)
    x, y = _places(points[:, 1], columns), _places(points[:, 0], rows)
    if len(points) == 1:
        ax.scatter(x, y, s=220, marker="*", **look)
        pairs = zip(grid, points[0], strict=True)
        style.set_title(
            ax, "Chosen: " + ", ".join(f"{name} = {_short(value)}" for name, value in pairs)
        )
    elif len(points):
        ax.scatter(x, y, s=6 + 130 * votes / votes.max(), **look)
        style.set_title(ax, f"Mean of {len(chosen):,} series; circles count their choices")
    return ax


def plot_cv(layout: Layout, ax: Axes | None) -> Axes:
    if "cv_score" not in layout.result:
        raise ValueError("plot_cv needs cv_score, which this result lacks. Use cross_validate.")
    layout.require("plot_cv", "n_jumps")
    result = results.squeezed(layout.result, "plot_cv")
    series = result["n_jumps"].dims
    dims = [dim for dim in result["cv_score"].dims if dim not in series]
    if len(dims) != 2:
        raise ValueError("plot_cv needs both dimensions of the grid. Select only slices of them.")
    names = sorted(
        (str(dim).removesuffix("_grid") for dim in dims),
        key=lambda name: name not in ("bandwidth", "p"),
    )
    dims = [f"{name}_grid" for name in names]
    own = {
        name: f"cv_{name}"
        for name, dim in zip(names, dims, strict=True)
        if dim not in result.coords
    }
    layout.require("plot_cv", *names, *own.values())

    usable = result["cv_score"].notnull().any(dims) & (result["n_jumps"] >= 0)
    total = result["cv_score"].where(usable, 0).sum(series, skipna=False)
    kept = xr.Dataset(
        {"usable": usable, "total": total}
        | {name: result[name] for name in (*names, *own.values())}
    )
    kept = kept.compute()
    if not kept["usable"].any():
        ax = style.axes_or_new(ax, style.SQUARE)
        style.say(ax, "No series has a score.")
        return ax

    mask = results.values_of(kept["usable"], *series)
    grid, chosen = {}, []
    for name, dim in zip(names, dims, strict=True):
        choices = results.values_of(kept[name], *series)[mask].astype(float)
        if name in own:
            grid[name], choices = _typical(
                results.values_of(kept[own[name]], *series, dim)[mask], choices
            )
        else:
            grid[name] = result[dim].values.astype(float)
        chosen.append(choices)
    score = results.values_of(kept["total"], *dims) / mask.sum()
    units = result[names[0]].attrs.get("units")
    ax = draw_scores(score, grid, np.column_stack(chosen), "days" if units == "d" else units, ax)
    for axis, name in zip((ax.yaxis, ax.xaxis), names, strict=True):
        if name in own and mask.sum() > 1:
            axis.set_label_text(f"{axis.get_label_text()}, median of the series' grids")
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
    low, high = np.quantile(known, [0, 0.75]) if known.size else (0, 1)
    high = high if high > low else known.max()
    mesh = ax.pcolormesh(
        np.arange(score.shape[1] + 1) - 0.5, np.arange(score.shape[0] + 1) - 0.5, score,
        cmap=colormaps["viridis"].with_extremes(bad=style.NO_FIT), vmin=low, vmax=high,
    )  # fmt: skip
    extend = "max" if (known > high).any() else "neither"
    ax.figure.colorbar(mesh, ax=ax, label="mean held-out loss", extend=extend, pad=0.03)


def _places(values: Floats, grid: Floats) -> Floats:
    """Positions among the cells, between two for a value that annealing found."""
    largest = np.finfo(float).max
    return np.interp(np.nan_to_num(values), grid.clip(max=largest), np.arange(len(grid)))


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
