"""The colours, axes and labels that all plots share."""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator, ScalarFormatter

# From the palette of Okabe and Ito, which stays distinct under colour blindness.
TRENDS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#000000")
ACCENT = "#d55e00"
NO_JUMP, NO_FIT = "#f3f1ea", "#8c8c8c"

WIDE, SQUARE = (8.0, 3.6), (5.6, 4.2)

_LABEL_LENGTH = 32


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is None:
        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}. Pick one.")
    return ax


def panels_or_new(ax: Any, wanted: int, n_components: int) -> list[Axes]:
    """The caller's one Axes, or theirs for each component, or else so many new ones."""
    if ax is None and wanted > 1:
        size = WIDE[0], 1.4 + 1.6 * wanted
        return list(plt.subplots(wanted, sharex=True, figsize=size, layout="constrained")[1])
    if n_components > 1 and np.shape(ax) == (n_components,):
        return [axes_or_new(each, WIDE) for each in ax]
    return [axes_or_new(ax, WIDE)]


def width_of(ax: Axes) -> float:
    """In inches, of the room that the layout has for it."""
    place = ax.get_subplotspec()
    if place is None:
        return ax.bbox.width / ax.figure.dpi
    ratios = np.array(place.get_gridspec().get_width_ratios(), float)
    return ax.figure.bbox.width / ax.figure.dpi * ratios[place.colspan].sum() / ratios.sum()


def set_title(ax: Axes, text: str) -> None:
    ax.set_title(textwrap.fill(text, max(int(12 * width_of(ax)) - 6, 16)), fontsize="medium")


def say(ax: Axes, text: str) -> None:
    """Write across the axes why there is little to see."""
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8}
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", bbox=box)


def legend_below(ax: Axes, handles: Sequence[Any]) -> None:
    """A legend under the label of the x axis, where it hides nothing."""
    longest = max(len(handle.get_label()) for handle in handles)
    room = max(int(width_of(ax) / (0.45 + 0.055 * longest)), 1)
    n_rows, extra = -(-len(handles) // room), ax.get_xlabel().count("\n")
    ax.legend(
        handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0),
        borderaxespad=4.2 + 1.5 * extra,
        ncols=-(-len(handles) // n_rows), frameon=False, fontsize="small", columnspacing=1.2,
    )  # fmt: skip


def name_ticks(axis: Axis, names: Sequence[str], most: int) -> None:
    """Name the positions 0, 1, ..., skipping evenly from the last if there are too many."""
    positions = range(len(names) - 1, -1, -max(-(-len(names) // most), 1))[::-1]
    axis.set_ticks(positions, [names[position] for position in positions])


class RoomyLocator(MaxNLocator):
    """Round ticks, as many as have room for long labels such as eastings."""

    def __init__(self, integer: bool = False) -> None:
        super().__init__("auto", steps=[1, 2, 5, 10], integer=integer, min_n_ticks=1)

    def tick_values(self, vmin: float, vmax: float) -> Any:
        axis: Any = self.axis
        if axis.axis_name == "x" and (span := abs(vmax - vmin)) > 0:
            digits = len(
                f"{max(vmin, vmax, key=abs):.{max(1 - int(np.floor(np.log10(span))), 0)}f}"
            )
            self.set_params(
                nbins=int(np.clip(3 * axis.get_tick_space() / (0.65 * digits + 1.5), 1, 9))
            )
        return super().tick_values(vmin, vmax)


def plain_numbers() -> ScalarFormatter:
    """Without an offset or a power of ten, which would stand where the title does."""
    formatter = ScalarFormatter(useOffset=False)
    formatter.set_powerlimits((-6, 9))
    return formatter


def label_of(array: Any, default: str = "") -> str:
    """The name and units of anything from pandas or xarray."""
    attrs = getattr(array, "attrs", {})
    name = attrs.get("long_name", attrs.get("standard_name", getattr(array, "name", None)))
    return with_units(name if isinstance(name, str) else default, attrs.get("units"))


def with_units(name: str, units: Any) -> str:
    label = name if units is None or str(units) in ("", "1") else f"{name} [{units}]"
    return textwrap.fill(label, _LABEL_LENGTH, break_long_words=False)


def brief(value: Any) -> str:
    """A label or a number, as short as it can be read."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    if isinstance(value, float | np.floating):
        return f"{value:.7g}".replace("inf", "∞")
    return str(value).removesuffix(" 00:00:00")


def count_of(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
