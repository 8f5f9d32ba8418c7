"""The filters that choose jumps, wherever those are listed, mapped or drawn."""

import datetime
import numbers
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..kernels.compiler.arrays import Flags, Floats
from ..kernels.inference.jumps import LEVEL
from ..options.values import check_choice, read_count
from .axis import Axis, read_known

DIRECTIONS = "down", "up"

MIDDLE = "<middle>"
"""Of a jump: the mean of the trend on its two sides, plus the mean effect of any covariates."""


class Filters(NamedTuple):
    direction: str | None = None
    min_change: float | str | None = None  # text is a percentage of the level before the jump
    between: tuple[Any, Any] | None = None
    max_pvalue: float | None = None
    min_patch: int | None = None

    @property
    def need_change(self) -> bool:
        return self.direction is not None or self.min_change is not None

    @property
    def is_relative(self) -> bool:
        return isinstance(self.min_change, str)

    def keep(self, jumps: Mapping[str, Any], axis: Axis) -> Flags:
        """Which jumps pass, but for `min_patch`. The arrays have the names of the result's.

        A percentage also needs the `MIDDLE`.
        """
        kept = np.ones(len(jumps["jump_location"]), bool)
        if self.need_change:
            change = _first_component(jumps["jump_change"])
            size = relative(change, _first_component(jumps[MIDDLE])) if self.is_relative else change
            kept &= abs(size) >= least_change(self.min_change)
        if self.direction is not None:
            kind = np.asarray(jumps.get("jump_kind", 0))  # 0 if it is not known
            kept &= (change < 0) if self.direction == "down" else (change > 0)
            kept &= (kind == 0) | (kind & LEVEL > 0)
        if self.max_pvalue is not None:
            kept &= jumps["jump_pvalue"] <= self.max_pvalue
        if self.between is not None:
            places, (low, high) = as_offsets(jumps["jump_location"], axis), self.bounds(axis)
            kept &= (places >= low) & (places <= high)
        return kept

    def bounds(self, axis: Axis) -> tuple[float, float]:
        """Those of `between`, as `as_offsets` gives them."""
        start, end = self.between or (None, None)
        low, high = bound_of(start, axis, -np.inf), bound_of(end, axis, np.inf)
        if low > high:
            raise ValueError(f"between= runs backwards, from {start} to {end}. Swap its ends.")
        return low, high


def read_filters(given: Mapping[str, Any]) -> Filters:
    if unknown := [name for name in given if name not in Filters._fields]:
        raise TypeError(f"{unknown[0]!r} is no filter. Use {', '.join(Filters._fields)}.")
    direction, least, between, chance, patch = Filters(**given)
    if direction is not None:
        check_choice("direction", direction, DIRECTIONS)
    if isinstance(least, str) and (number := re.fullmatch(r"\s*(\d*[.,]?\d+)\s*%\s*", least)):
        least = f"{number[1].replace(',', '.')}%"
    elif least is not None and not (isinstance(least, numbers.Real) and float(least) >= 0):
        raise ValueError(
            f"min_change={least!r} must be a size of 0 or more, in the units of y, or a share of "
            "the level, such as '10%'. For losses alone, add direction='down'."
        )
    if chance is not None and not (isinstance(chance, numbers.Real) and 0 <= float(chance) <= 1):
        raise ValueError(f"max_pvalue={chance!r} must be a chance from 0 to 1, such as 0.01.")
    ends: Any = (between.start, between.stop) if isinstance(between, slice) else between
    if ends is not None and (np.shape(np.array(ends, object)) != (2,)):
        raise ValueError(
            f"between={between!r} must be a start and an end, such as ('2019-01-01', None)."
        )
    patch = None if patch is None else read_count("min_patch", patch, least=1)
    ends = None if ends is None else tuple(ends)
    return Filters(direction, least, ends, chance, None if patch == 1 else patch)


def least_change(min_change: float | str | None) -> float:
    """A checked `min_change` as a size, or as a share if it is a percentage."""
    return float(min_change[:-1]) / 100 if isinstance(min_change, str) else float(min_change or 0)


def relative(change: Floats, middle: Floats) -> Floats:
    """As a share of the level before the jump. From a level of 0, any change is infinite."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(change == 0, 0.0, change / abs(middle - 0.5 * change))


def _first_component(values: Floats) -> Floats:
    return values[:, 0] if values.ndim > 1 else values


def as_offsets(sites: Any, axis: Axis) -> Floats:
    """Sites (n,) as floats that can be compared between series."""
    return axis.offsets(np.asarray(sites), np.zeros((), np.int64))


def bound_of(site: Any, axis: Axis, otherwise: float) -> float:
    """A year, month or day in text reaches to its end, as in xarray's slices."""
    site = site.values[()] if hasattr(site, "dims") else site
    if site is None or pd.isna(site) or (isinstance(site, str) and not site.strip()):
        return otherwise
    if isinstance(site, datetime.date) and (axis.calendar or type(site) is datetime.date):
        site = site.isoformat()
    value = as_offsets(read_known([site], axis, "between"), axis).item()
    is_dated = isinstance(site, str) and axis.dtype.kind in "MO"
    if not (otherwise > 0 and is_dated and re.fullmatch(r"\d{4}(-\d\d?){0,2}", site.strip())):
        return value
    year, *rest = map(int, site.split("-"))
    if len(rest) == 2:
        return value + 1 / axis.unit - 1
    year, month = divmod(12 * year + (rest[0] if rest else 12), 12)
    return bound_of(f"{year:04}-{month + 1:02}-01", axis, -np.inf) - 1
