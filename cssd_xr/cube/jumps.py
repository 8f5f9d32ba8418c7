"""The jumps of a result as flat arrays, and those of them that pass the filters."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.axis import Axis, read_sites
from ..core.curves import Indices, jumps_of, mean_of
from ..core.filters import MIDDLE, Filters
from ..options.values import warn
from .curves import as_curves, check_curves, curve_operands, has_curves, read_rows
from .inputs import CHUNK_VALUES
from .layout import INTERVAL, JUMP
from .patches import Patches
from .result import Jumps, Region, ResultLayout


def read_jumps(
    layout: ResultLayout,
    names: Collection[str],
    labels: Collection[Any] = (),
    complete: bool = True,
    derived: bool = False,
) -> Jumps:
    """With the variables `names`, as far as the result has them. All is read in one go.

    If `complete`, the curves supply the jumps without a slot. If `derived`, they supply all, with
    the `jump_change` and the interval that an older result lacks.
    """
    result, dims = layout.result, layout.result["n_jumps"].dims
    wanted = dict.fromkeys(["jump_location", "jump_index", *names])
    arrays = {(False, name): layout.find(name) for name in (*wanted, "n_jumps")}
    arrays |= {(True, name): result[name] for name in labels}
    bare = {key: a.variable.to_base_variable() for key, a in arrays.items() if a is not None}
    loaded = xr.Dataset(bare).compute().variables
    own = xr.Coordinates({name: loaded[True, name] for name in labels}, indexes={})
    counts = xr.DataArray(loaded[False, "n_jumps"], own)
    stored = {}
    for name in (name for name in wanted if (False, name) in loaded):
        values = loaded[False, name].transpose(*dims, JUMP, ...).values
        stored[name] = values.reshape(counts.size, *values.shape[len(dims) :])

    # A series lacks some of its jumps if it has too few slots, or if slots were selected away.
    total = np.nan_to_num(counts.values).ravel().clip(0).astype(np.int64)
    rows = np.flatnonzero(total)
    used = pd.notna(stored["jump_location"][rows])
    used &= stored["jump_index"][rows] >= 0 if "jump_index" in stored else True
    held = total.copy()
    held[rows] = np.minimum(np.logical_and.accumulate(used, axis=1).sum(axis=1), total[rows])
    redone = (total > 0) if derived else (held < total) & complete
    redone &= bool(redone.any()) and has_curves(layout)
    listed = np.where(redone, total, held)
    series = np.repeat(np.arange(len(listed)), listed)
    number = np.arange(len(series)) - np.searchsorted(series, series)
    slot = number.clip(max=used.shape[1] - 1)
    found = {name: values[series, slot] for name, values in stored.items()}
    if derived:
        components = [len(layout.components() or ())] if layout.vector_dim else []
        sizes = np.full((len(series), *components), np.nan)
        lacking = dict.fromkeys(["jump_change", MIDDLE], sizes)
        lacking |= dict.fromkeys(INTERVAL, found["jump_location"])
        found |= {name: lacking[name].copy() for name in (lacking.keys() & names) - found.keys()}
    rows, step = np.flatnonzero(redone), CHUNK_VALUES // (result.attrs["cssd_xr_n_samples"] + 1) + 1
    for start in range(0, len(rows), step):
        some = rows[start : start + step]
        among = np.isin(series, some)
        for name, values in _from_curves(layout, some, stored, found.keys()).items():
            found[name][among] = values
    return Jumps(counts, series, number, found, int((total - listed).sum()))


def _from_curves(
    layout: ResultLayout, series: Indices, stored: dict[str, Any], names: Collection[str]
) -> dict[str, Any]:
    """All jumps of these series. Those without a slot have no errors, p-value, kind or duration."""
    axis, operands = curve_operands(layout, ["covariate_effect"] * (MIDDLE in names))
    rows = read_rows(operands, layout.result["n_jumps"], series)
    origin, effect = rows.pop("origin"), rows.pop("covariate_effect", None)
    row, found = jumps_of(curves := as_curves(axis, **rows), axis, origin)
    if effect is not None:
        found[MIDDLE] += mean_of(effect.reshape(curves.fitted.shape), curves.valid)[row]
    found |= dict(zip(INTERVAL, found.pop("gap").T, strict=True))
    if layout.vector_dim is None:
        found = {name: each[:, 0] if each.ndim > 1 else each for name, each in found.items()}
    indices = stored.get("jump_index", np.empty((layout.result["n_jumps"].size, 0)))
    jump, slot = np.nonzero(indices[series[row]] == found["jump_index"][:, None])
    for name in (stored.keys() - found.keys()) | (stored.keys() & INTERVAL):
        values = stored[name]
        missing: Any = {"M": "NaT", "m": "NaT", "O": None, "i": 0}.get(values.dtype.kind, np.nan)
        found[name] = np.full((len(row), *values.shape[2:]), missing, values.dtype)
    for name in stored:  # The curves do not show the size of a gradual change.
        found[name][jump] = stored[name][series[row[jump]], slot]
    return {name: found[name] for name in names}


# Going through the jumps of a result that pass the filters, a few chunks at a time.


def kept_jumps(
    layout: ResultLayout,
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
        warn(
            f"{n_unknown} jumps have no p-value and are left out. If their series have more jumps "
            "than slots, fit again with a higher jump_slots.",
        )
    if n_lost:
        warn(
            f"{n_lost} jumps had no slot, so the filters did not see them. Fit again with a higher "
            "jump_slots, or keep the curves.",
        )


def axis_of(layout: ResultLayout) -> Axis:
    """The type of the jumps' locations. They are in UTC, so only the sites know a zone."""
    location, sites = layout.result["jump_location"], layout.result.coords.get(layout.x_name)
    if location.dtype != object:
        return Axis(location.dtype, zone=getattr(getattr(sites, "dtype", None), "tz", None))
    dated = location if sites is None else sites
    return read_sites(dated[(slice(1),) * dated.ndim].values)[1]


def _needs(layout: ResultLayout, filters: Filters) -> tuple[list[str], bool]:
    """The variables that the filters read, and whether the curves must stand in for some."""
    needed, derived = [], False
    if filters.max_pvalue is not None:
        layout.require("max_pvalue", "jump_pvalue")
        needed += ["jump_pvalue"]
    if filters.need_change:
        needed += ["jump_change", "jump_kind"]
        if derived := layout.find("jump_change") is None:
            check_curves(layout, "Without jump_change, a filter by direction= or min_change=")
    if filters.is_relative:
        needed, derived, purpose = [*needed, MIDDLE], True, "A min_change in per cent"
        if "fitted" not in layout.result:
            raise ValueError(
                f"{purpose} needs fitted, which this result lacks. Fit again and keep the curves, "
                "or give a size. For alerts, give the percentage to the monitor itself."
            )
        check_curves(layout, purpose)
        if "covariates" in layout.settings:
            layout.require(purpose, "covariate_effect")
    if filters.min_patch:
        needed += INTERVAL
        if any(layout.find(end) is None for end in INTERVAL):
            derived = has_curves(layout)
            layout.require("min_patch", *["jump_index"] * (not derived))
    return needed, derived
