"""The colours, axes and labels that all plots share."""

import datetime
import functools
import inspect
import itertools
import textwrap
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import cftime
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.text import Text
from matplotlib.ticker import Formatter, Locator, MaxNLocator, ScalarFormatter

from ..conventions.coordinates import is_spatial, mappings_of
from ..cube.result import ResultLayout
from ..kernels.compiler.arrays import Floats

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

    def __init__(self, integer: bool) -> None:
        super().__init__("auto", steps=[1, 2, 5, 10], integer=integer, min_n_ticks=1)

    def tick_values(self, vmin: float, vmax: float) -> Any:
        axis: Any = self.axis
        if axis.axis_name == "x" and (span := abs(vmax - vmin)) > 0:
            decimals = max(1 - int(np.floor(np.log10(span))), 0)
            digits = len(f"{max(vmin, vmax, key=abs):.{decimals}f}")
            room = 3 * axis.get_tick_space() / (0.65 * digits + 1.5)
            self.set_params(nbins=int(np.clip(room, 1, 9)))
        return super().tick_values(vmin, vmax)


def number_ticks(axis: Axis, integer: bool = False) -> None:
    """Without an offset or a power of ten, which would stand where the title does."""
    formatter = ScalarFormatter(useOffset=False)
    formatter.set_powerlimits((-6, 9))
    axis.set(major_locator=RoomyLocator(integer), major_formatter=formatter)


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


# Ticks for the calendars of cftime, which Matplotlib does not know.

_UNITS = "days since 1970-01-01"
_MOST_TICKS = 6
_CLOCK_STEPS = np.array([1, 5, 15, 60, 300, 900, 3600, 10_800, 21_600, 43_200]) / 86_400


def to_days(dates: Any, calendar: str) -> Floats:
    known = ~pd.isna(dates)
    days = np.full(dates.shape, np.nan)
    if known.any():
        days[known] = cftime.date2num(dates[known], _UNITS, calendar)
    return days


class CalendarLocator(Locator):
    """Ticks at round years, months, days or hours, whichever suit the view."""

    def __init__(self, calendar: str) -> None:
        self.calendar = calendar

    def __call__(self) -> Any:
        assert self.axis is not None
        return self.tick_values(*sorted(self.axis.get_view_interval()))

    def tick_values(self, vmin: float, vmax: float) -> Any:
        if vmax - vmin < 2:  # a few round times of day
            gap = _CLOCK_STEPS[np.searchsorted(_CLOCK_STEPS, (vmax - vmin) / 4)]
            return np.arange(np.ceil(vmin / gap), np.floor(vmax / gap) + 1) * gap
        if vmax - vmin < 90:
            return MaxNLocator(4, integer=True).tick_values(vmin, vmax)
        first, last = cftime.num2date([vmin, vmax], _UNITS, self.calendar)
        if vmax - vmin < 1000:
            step = next(step for step in (1, 2, 3, 6) if vmax - vmin < 31 * step * _MOST_TICKS)
            starts = list(itertools.product(range(first.year, last.year + 1), range(1, 13, step)))
        else:
            rounder = MaxNLocator(_MOST_TICKS, integer=True, steps=[1, 2, 5, 10])
            starts = [(int(year), 1) for year in rounder.tick_values(first.year, last.year)]
        inside = (first.year, first.month), (last.year, last.month)
        ticks = [
            cftime.datetime(year, month, 1, calendar=self.calendar)
            for year, month in starts
            if inside[0] <= (year, month) <= inside[1] and (year > 0 or first.has_year_zero)
        ]
        return to_days(np.array(ticks, object), self.calendar)


class CalendarFormatter(Formatter):
    """Dates, without the trailing fields in which all ticks are round."""

    def __init__(self, calendar: str) -> None:
        self.calendar = calendar

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        seconds = np.rint(np.multiply(values, 86_400)).astype(np.int64)
        dates = cftime.num2date(seconds, _UNITS.replace("days", "seconds"), self.calendar)
        texts = [date.strftime("%Y-%m-%d %H:%M:%S") for date in dates]
        for ending in (":00", " 00:00", "-01", "-01"):
            if not all(text.endswith(ending) for text in texts):
                break
            texts = [text.removesuffix(ending) for text in texts]
        return texts


class Scale(NamedTuple):
    """The type of the sites. Positions in time are in days, as are the slopes of a fit."""

    kind: str  # of the NumPy dtype
    calendar: str | None = None
    zone: datetime.tzinfo | None = None

    @classmethod
    def of(cls, sites: Any) -> "Scale":
        if isinstance(sites.dtype, pd.DatetimeTZDtype):
            return cls("M", zone=sites.dtype.tz)
        if sites.dtype != object:
            return cls(sites.dtype.kind)
        known = (site for site in np.asarray(sites).flat if not pd.isna(site))
        return cls("O", calendar=getattr(next(known, None), "calendar", None))

    def positions(self, sites: Any) -> Floats:
        """Floats, with NaN for a missing site."""
        if isinstance(sites.dtype, pd.DatetimeTZDtype):
            sites = pd.DatetimeIndex(getattr(sites, "data", sites)).tz_convert(None)
        sites = np.asarray(sites)
        if self.calendar:
            return to_days(sites, self.calendar)
        if self.kind == "M":
            sites = sites.astype("M8[us]") - np.datetime64(dates.get_epoch(), "us")
        return sites / np.timedelta64(1, "D") if self.kind in "Mm" else sites.astype(float)

    def label(self, sites: Any, default: str) -> str:
        text = label_of(sites, default)
        if self.kind == "m":
            return f"{text} [days]"
        return f"{text} ({self.zone})" if self.zone else text

    def set_ticks(self, axis: Axis) -> None:
        if self.calendar:
            axis.set_major_locator(CalendarLocator(self.calendar))
            axis.set_major_formatter(CalendarFormatter(self.calendar))
        elif self.kind == "M":
            axis.axis_date(self.zone)
            most = int(np.clip(1.3 * width_of(axis.axes), 4, 9)) if axis is axis.axes.xaxis else 9
            locator = dates.AutoDateLocator(self.zone, minticks=min(most - 3, 3), maxticks=most)
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, self.zone))


# What the plots of a result Dataset need to know about it.

_TITLE_LENGTH = 50


def long_dims(array: xr.DataArray) -> list[Hashable]:
    return [dim for dim, size in array.sizes.items() if size != 1]


def squeezed(result: xr.Dataset, purpose: str) -> xr.Dataset:
    """Without those dimensions of the series that have length 1."""
    counts = result["n_jumps"]
    if not counts.size:
        raise ValueError(f"{purpose} has no series to draw: {dict(counts.sizes)}. Select some.")
    return result.isel({dim: 0 for dim, size in counts.sizes.items() if size == 1})


def how_to_select(dims: Sequence[Hashable]) -> str:
    if all(str(dim).isidentifier() for dim in dims):
        return f"result.isel({', '.join(f'{dim}=0' for dim in dims)})"
    return f"result.isel({dict.fromkeys(dims, 0)})"


def describe_selection(result: xr.Dataset) -> str:
    """The first labels that selecting has left as scalars, such as ``y = 30, x = 60``."""
    mappings = mappings_of(result["n_jumps"])
    names = [name for name in result.coords if not result[name].ndim and name not in mappings]
    # Names and places tell a series from its neighbours. A height or a start date seldom does.
    names.sort(key=lambda name: (result[name].dtype.kind not in "UT", not is_spatial(name)))
    labels = [f"{name} = {brief(result[name].values[()])}" for name in names]
    while len(labels) > 1 and len(", ".join(labels)) > _TITLE_LENGTH:
        labels.pop()
    return ", ".join(labels)


def scale_of_jumps(layout: ResultLayout) -> tuple[Scale, str]:
    """The scale and the label of x. Jumps are stored in UTC, so only the sites know a zone."""
    location, sites = layout.result["jump_location"], layout.result.coords.get(layout.x_name)
    scale = Scale.of(location[(slice(1),) * location.ndim])
    if sites is None:
        return scale, layout.x_name or layout.dim
    scale = scale._replace(zone=getattr(sites.dtype, "tz", None))
    return scale, scale.label(sites, layout.dim)


def values_of(array: xr.DataArray, *dims: Any) -> Any:
    return np.asarray(array.transpose(*dims))


Drawing = TypeVar("Drawing", bound=Callable[..., Axes])


def literal(draw: Drawing) -> Drawing:
    """Matplotlib reads what lies between dollar signs as a formula, but users' names are text."""

    def texts(figure: Any) -> set[tuple[Text, str]]:
        for ax in figure.axes:  # This makes the labels of the ticks.
            ax.get_xticklabels(), ax.get_yticklabels()
        return {(each, each.get_text()) for each in figure.findobj(Text) if "$" in each.get_text()}

    @functools.wraps(draw)
    def drawing(*arguments: Any, **keywords: Any) -> Axes:
        given = inspect.signature(draw).bind(*arguments, **keywords).arguments.get("ax", ())
        figures = {each.figure for each in np.ravel(given) if isinstance(each, Axes)}
        before = set().union(*map(texts, figures))
        ax = draw(*arguments, **keywords)
        for text, content in texts(ax.figure) - before:
            text.set_parse_math("mathdefault" in content)  # as on a logarithmic axis
        return ax

    return cast(Drawing, drawing)
