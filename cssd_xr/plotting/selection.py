"""The plot of one series that was selected from a result."""

from typing import Any

import xarray as xr
from matplotlib.axes import Axes

from ..labelled.corrected import corrected_data
from ..labelled.curves import CURVES
from ..labelled.filtering import kept_jumps
from ..labelled.layout import INTERVAL, JUMP
from ..labelled.matching import common_of, matching
from ..labelled.result import Layout
from ..series.filters import Filters
from ..series.settings import MODELS, check_choice
from . import results, style
from .common import plot_common
from .curve import Drawn, Marks
from .scales import Scale
from .series import VIEWS, Labels, draw_panels


def plot_series(layout: Layout, data: Any, ax: Any, view: str, filters: Filters) -> Axes:
    check_choice("view", view, [*VIEWS, "common"])
    if view == "common":
        return plot_common(layout, ax)
    layout.require("plot", "n_jumps", *CURVES)
    result = results.squeezed(layout.result, "plot")
    if dims := result["n_jumps"].dims:
        raise ValueError(
            f"plot draws one series, but this result holds {result['n_jumps'].size} along "
            f"{', '.join(map(repr, dims))}. Select one, as in {results.how_to_select(dims)}"
            ".cssd.plot(), or draw them all with plot_map or plot_histogram."
        )
    if layout.dim not in result["fitted"].dims:
        raise ValueError(f"plot needs the dimension {layout.dim!r}. Select a slice of it, or all.")
    layout = Layout(result := result.compute())
    if data is None and (
        view == "corrected" or (view != "fit" and layout.find("residual") is None)
    ):
        raise ValueError(f"view={view!r} needs the data that were fitted. Give them as data.")
    y, label = _samples(layout, data, view)
    sites = result[layout.x_name if layout.x_name in result.coords else layout.dim]
    arrays = {
        name: results.values_of(array, layout.dim, ...)
        for name in (*CURVES, "outlier", "season", "residual")
        if (array := layout.find(name)) is not None
    }
    arrays["marks"] = _marks(layout, filters)
    if _has_band(layout, result, y is not None):
        noise = result["noise"] if (local := layout.find("sample_noise")) is None else local
        sizes = {dim: result.sizes[dim] for dim in layout.value_dims}
        arrays["sample_noise"] = noise.variable.set_dims(sizes).values
        arrays["bandwidth"], pooled = float(result["bandwidth"]), layout.find("pool_model")
        model = layout.settings.get("model") if pooled is None else MODELS[int(pooled.fillna(0))]
        arrays["flat"] = model == "constant"

    labels = Labels(Scale.of(sites).label(sites, layout.dim), label, layout.components())
    first, n_jumps = draw_panels(ax, Drawn(sites, y, **arrays), view, labels)
    outcome = style.count_of(n_jumps, "jump")
    if not result["n_jumps"] >= 0:
        outcome = "no fit"
        style.say(first, f"This series has no fit{_reason(result)}.")
    style.set_title(first, f"{results.describe_selection(result)}: {outcome}".removeprefix(": "))
    return first


def _samples(layout: Layout, data: Any, view: str) -> tuple[Any, str]:
    """What the trend and the cycle are to explain, and its label."""
    label, core = results.y_label(layout.result), layout.value_dims
    if data is None:
        return None, label
    given: Any = matching(data, layout)
    given = corrected_data(layout, given) if view == "corrected" else given
    y = results.values_of(given, *core).astype(float)
    if (common := common_of(layout)) is not None:
        y, label = y - common.transpose(*core).values, f"{label}, less common"
    if (effect := layout.find("covariate_effect")) is not None and view != "corrected":
        y, label = y - results.values_of(effect, *core), f"{label}, less covariates"
    return y, label


def _marks(layout: Layout, filters: Filters) -> Marks | None:
    only = filters != Filters()
    if not only and not ("jump_location" in layout.result and layout.result.sizes.get(JUMP)):
        return None
    names = *INTERVAL, "jump_kind"
    ((_, jumps),) = kept_jumps(layout, filters, "plot", names, complete=True)
    return Marks._make([*map(jumps.values.get, ("jump_location", *names)), only])


def _has_band(layout: Layout, result: xr.Dataset, has_data: bool) -> bool:
    """It needs the whole series, and residuals if `noise` is only the 1 of the paper's spelling."""
    whole = result.sizes[layout.dim] == result.attrs["cssd_xr_n_samples"]
    is_noise = "delta" in layout.settings or not layout.settings.keys() & {"p", "gamma"}
    return whole and "noise" in result and "bandwidth" in result and (has_data or is_noise)


def _reason(result: xr.Dataset) -> str:
    if "status" not in result or "flag_meanings" not in result["status"].attrs:
        return ""
    meanings = result["status"].attrs["flag_meanings"].split()
    return ": " + meanings[int(result["status"].fillna(0))].replace("_", " ")
