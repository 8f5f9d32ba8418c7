"""Going through the jumps of a result that pass the filters, a few chunks at a time."""

import warnings
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ..series.axis import Axis, read_sites
from ..series.filters import Filters
from .curves import check_curves, has_curves
from .jumps import Jumps, read_jumps
from .layout import INTERVAL, JUMP
from .patches import Patches
from .regions import Region
from .result import Layout


def kept_jumps(
    layout: Layout,
    filters: Filters,
    purpose: str,
    names: Collection[str] = (),
    labels: Collection[Any] = (),
    complete: bool = False,
) -> Iterator[tuple[Region, Jumps]]:
    """Each region with its jumps, as `read_jumps` gives them. There is always at least one."""
    layout.require(purpose, "n_jumps", "jump_location")
    if not layout.result["jump_location"].sizes.get(JUMP):
        raise ValueError(f"{purpose} needs every slot. Do not select along {JUMP!r} first.")
    needed, derived = _needs(layout, filters)
    chooses = filters._replace(max_pvalue=None) != Filters()
    n_lost = n_unknown = 0

    def read(region: Region, more: Collection[str] = (), labels: Collection[Any] = ()) -> Jumps:
        part = layout.part(region)
        return read_jumps(part, [*more, *needed], labels, complete or chooses, derived)

    def passing(jumps: Jumps) -> Jumps:
        return jumps.take(filters.keep(jumps.values, axis_of(layout)))

    patches = None
    if filters.min_patch:
        patches = Patches(layout, axis_of(layout), filters.min_patch, lambda at: passing(read(at)))
    for region in layout.regions():
        jumps = read(region, names, labels)
        n_lost += jumps.n_lost * chooses
        if filters.max_pvalue is not None:
            n_unknown += np.isnan(jumps.values["jump_pvalue"]).sum() + jumps.n_lost * (not chooses)
        jumps = jumps if filters == Filters() else passing(jumps)
        yield region, jumps if patches is None else jumps.take(patches.keep(jumps))
    if n_unknown:
        warnings.warn(
            f"{n_unknown} jumps have no p-value and are left out. If their series have more jumps "
            "than slots, fit again with a higher jump_slots.",
            stacklevel=5,
        )
    if n_lost:
        warnings.warn(
            f"{n_lost} jumps had no slot, so the filters did not see them. Fit again with a higher "
            "jump_slots, or keep the curves.",
            stacklevel=5,
        )


def axis_of(layout: Layout) -> Axis:
    """The type of the jumps' locations. They are in UTC, so only the sites know a zone."""
    location, sites = layout.result["jump_location"], layout.result.coords.get(layout.x_name)
    if location.dtype != object:
        return Axis(location.dtype, zone=getattr(getattr(sites, "dtype", None), "tz", None))
    dated = location if sites is None else sites
    return read_sites(dated[(slice(1),) * dated.ndim].values)[1]


def _needs(layout: Layout, filters: Filters) -> tuple[list[str], bool]:
    """The variables that the filters read, and whether the curves must stand in for some."""
    needed, derived = [], False
    if filters.max_pvalue is not None:
        if layout.find("jump_pvalue") is None:
            raise ValueError("max_pvalue needs jump_pvalue, which this result lacks. Fit again.")
        needed += ["jump_pvalue"]
    if filters.need_change:
        needed += ["jump_change", "jump_kind"]
        if derived := layout.find("jump_change") is None:
            check_curves(layout, "Without jump_change, a filter by direction or min_change")
    if filters.min_patch:
        needed += INTERVAL
        if any(layout.find(end) is None for end in INTERVAL):
            derived = has_curves(layout)
            layout.require("min_patch", *["jump_index"] * (not derived))
    return needed, derived
