"""Whole figures, put together from the accessor's plots. Importing this imports Matplotlib."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from .cube.curves import CURVES
from .cube.layout import JUMP, PATH
from .cube.result import ResultLayout
from .output import style
from .output.map_plots import WHAT
from .output.series_plots import n_panels

_Panel = Callable[..., Any]  # takes ax=


def plot_result(
    result: xr.Dataset, data: xr.DataArray | None = None, view: str = "fit", **filters: Any
) -> Figure:
    """The figure that suits a result: one series, or the maps and the histogram of many.

    A cross-validation adds its surface, a path its staircase, and a pool its shared signal.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> from cssd_xr.plotting import plot_result
    >>> from cssd_xr.datasets import cube
    >>> figure = plot_result(cube(3, 3).ndvi.cssd.fit("time"))
    >>> figure.axes[0].get_title()
    'Number of jumps'
    >>> plt.close(figure)
    """
    if "n_jumps" not in result:
        raise ValueError("This Dataset has no n_jumps, so it is no result of cssd-xr. Fit first.")
    layout, dims = ResultLayout(result), style.long_dims(result["n_jumps"])
    common = partial(result.cssd.plot, view="common")
    if view == "common":
        return _figure([[common]], [4.2], 9)
    extras = [result.cssd.plot_cv] if "cv_score" in result else []
    if PATH in dims and "penalty_min" in result:
        if dims != [PATH]:
            return _figure([[result.cssd.plot_path]], [4.5], 7)
        extras, dims, result = [result.cssd.plot_path], [], result.isel({PATH: _steadiest(result)})

    histogram = partial(result.cssd.plot_histogram, **filters)
    if not dims and all(name in result for name in CURVES):
        main = partial(result.cssd.plot, data=data, view=view, **filters)
        if not extras and (count := n_panels(len(layout.components() or [0]))) > 1:
            with _new_figure(9, 1.6 + 1.8 * count) as figure:
                main(ax=figure.subplots(count, sharex=True))
            return figure
        return _figure([[main, *extras]], [4.2], 9 + 4 * len(extras))
    if view != "fit":
        raise ValueError(f"view={view!r} is of one series, with its curves. Select one.")
    if not dims:
        return _figure([[histogram, *extras]], [4.2], 9 + 4 * len(extras))
    below = [histogram] * ("jump_location" in result)
    below += [common] * (layout.find("common") is not None)
    rows = [_maps(result, filters) if len(dims) <= 2 else [], below + extras]
    heights = [height for height, row in zip((4.2, 3.4), rows, strict=True) if row]
    return _figure([row for row in rows if row] or [[result.cssd.plot_map]], heights or [4.2], 13)


def plot_overview(result: xr.Dataset, data: xr.DataArray) -> Figure:
    """The series with the largest jump above the maps, on which a ring marks it.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> from cssd_xr.plotting import plot_overview
    >>> from cssd_xr.datasets import cube
    >>> ndvi = cube(3, 3).ndvi
    >>> figure = plot_overview(ndvi.cssd.fit("time"), ndvi)
    >>> figure.axes[0].get_title()
    'y = 30, x = 30: 1 jump'
    >>> plt.close(figure)
    """
    dims, size = result["n_jumps"].dims, np.nan_to_num(abs(result.cssd.maps()["jump_size"].values))
    place = dict(zip(dims, np.unravel_index(size.argmax(), size.shape), strict=True))
    one = result.isel(place)
    series = partial(one.cssd.plot, data=data.isel(place, missing_dims="ignore"))
    figure = _figure([[series], _maps(result, {})], [3.1, 2.9], 11)
    for ax in figure.axes[2:]:
        ax.set_ylabel("")
    if set(dims) == {"y", "x"} <= set(result.coords):
        for ax in figure.axes[1:]:
            ax.plot(one["x"], one["y"], "o", ms=8, mfc="none", mec="white", mew=1.5)
    return figure


def _maps(result: xr.Dataset, filters: dict[str, Any]) -> list[_Panel]:
    usable = WHAT[:3] if JUMP in result.dims and "jump_size" in result else WHAT[:1]
    return [partial(result.cssd.plot_map, what, **filters) for what in usable if what in result]


def _steadiest(result: xr.Dataset) -> int:
    """The fit of a path that is optimal over the widest bounded range, on a log scale."""
    low, high = result["penalty_min"].values.ravel(), result["penalty_max"].values.ravel()
    bounded = (low > 0) & (high < np.inf)
    return int(np.divide(high, low, out=np.zeros(len(low)), where=bounded).argmax())


def _figure(rows: Sequence[Sequence[_Panel]], heights: Sequence[float], width: float) -> Figure:
    """Rows of panels. Of two in a row, the first is twice as wide."""
    with _new_figure(width, sum(heights)) as figure:
        strips = figure.subfigures(len(rows), squeeze=False, height_ratios=heights)[:, 0]
        for strip, row in zip(strips, rows, strict=True):
            ratios = [2, 1] if len(row) == 2 else None
            axes = strip.subplots(1, len(row), squeeze=False, width_ratios=ratios)[0]
            for ax, panel in zip(axes, row, strict=True):
                panel(ax=ax)
    return figure


@contextmanager
def _new_figure(width: float, height: float) -> Iterator[Figure]:
    """A figure that does not stay open, half drawn, after an error."""
    figure = plt.figure(figsize=(width, height), layout="constrained")
    try:
        yield figure
    except Exception:
        plt.close(figure)
        raise
