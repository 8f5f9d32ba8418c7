"""A result's jumps against labels."""

import math
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ...conventions.axes import is_spatial
from ...kernels.compiler.arrays import Floats
from ...kernels.matching import WANTED
from ...series.axis import read_sites
from ...series.curves import Indices
from ...series.filters import Filters, as_offsets
from ...series.learning.counts import count_matches, n_labelled, shares
from ..curves import check_curves, in_stored_chunks
from ..filtering import axis_of, kept_jumps
from ..regions import places_in
from ..result import Layout
from .labels import Labels, read_labels

_SERIES = "<series>"


def score_result(layout: Layout, given: Any, partial: bool, filters: Filters) -> xr.Dataset:
    """Only the labelled series are read, unless `min_patch` needs their neighbours."""
    layout.require("score", "n_jumps", "jump_location", "jump_index")
    counts, axis = layout.result["n_jumps"], axis_of(layout)
    labels = read_labels(given, counts, axis, _sweeps(layout))
    free = {dim: size for dim, size in counts.sizes.items() if dim not in labels.places}
    picked = _picked(layout, labels)
    sites = _sites(picked, labels.n_series)
    windows = labels.windows(sites, partial)

    fit, index, location, n_unfitted = _jumps(
        layout if filters.min_patch else picked, labels, filters
    )
    series = fit % labels.n_series if len(sites) > 1 else 0 * fit
    after = sites[series, index]
    before = _nearest_site(sites, series, 2 * location - after)
    every = np.tile(np.arange(labels.n_series), math.prod(free.values()))
    found = count_matches(fit, np.column_stack([before, after, after, after]), every, windows)
    hits, false, wrong = np.moveaxis(found.reshape(*free.values(), -1, 3).sum(axis=-2), -1, 0)
    if n_unfitted:
        warnings.warn(
            f"{n_unfitted} labelled series have no fit, so their jumps count as missed. "
            "See their status.",
            stacklevel=3,
        )
    total, n_windows = int(n_labelled(windows).sum()), (windows.windows[:, WANTED] >= 0).sum()
    scores = shares(hits, false, total) | {"label_error": wrong / (n_windows or np.nan)}
    scores |= {"hits": hits, "false_jumps": false, "misses": total - hits}
    scores |= {"wrong_windows": wrong, "windows": n_windows + 0 * wrong}
    coords = {name: each for name, each in counts.coords.items() if each.dims in zip(free)}
    return xr.Dataset({name: (list(free), value) for name, value in scores.items()}, coords)


def _sweeps(layout: Layout) -> list[Hashable]:
    """The dimensions along which one series has several fits. Each of those gets its own score."""
    arrays = [each for each in layout.settings.values() if str(each).startswith("array along ")]
    dims = [dim for each in arrays for dim in each.removeprefix("array along ").split(", ")]
    own = [dim for dim in layout.result["n_jumps"].dims if dim in ("path", "variable", *dims)]
    is_map = len(own) == layout.result["n_jumps"].ndim > 1
    return [dim for dim in own if not is_spatial(dim) and not (is_map and dim == own[0])]


def _picked(layout: Layout, labels: Labels) -> Layout:
    """The labelled series, along one dimension."""
    result = layout.result
    if not labels.places:
        return layout
    stacked = [dim for dim in labels.places if dim in result.xindexes]
    result = result.reset_index(stacked, drop=True)
    result = result.assign({name: in_stored_chunks(result.variables[name]) for name in result})
    return Layout(result.isel({dim: xr.Variable(_SERIES, at) for dim, at in labels.places.items()}))


def _sites(picked: Layout, n_series: int) -> Floats:
    """(1 or S, N), as offsets."""
    result, name = picked.result, picked.x_name
    n_samples = result.attrs["cssd_xr_n_samples"]
    if name is None:
        return np.arange(float(n_samples))[None]
    if name not in result.coords or result.sizes.get(picked.dim) != n_samples:
        raise ValueError(f"score needs all of the coordinate {name!r}. Do not drop or cut it.")
    sites = result[name].variable.to_base_variable().transpose(..., picked.dim)
    values = read_sites(sites.data if sites.chunks is None else sites.values)[0]
    return as_offsets(values, axis_of(picked)).reshape(-1, n_samples)[:n_series]


def _jumps(layout: Layout, labels: Labels, filters: Filters) -> tuple[Indices, Any, Floats, int]:
    """The fit, `jump_index` and location of each labelled series' jumps, in order of the fits.

    The fits count through the series, for one place of the sweeps after another.
    """
    counts, parts, n_unfitted = layout.result["n_jumps"], [], 0
    named = [dim for dim in counts.dims if dim in (_SERIES, *labels.places)]
    free = [dim for dim in counts.dims if dim not in named]

    def flat(places: Any, dims: list[Hashable]) -> Any:
        shape = [counts.sizes[dim] for dim in dims]
        return np.ravel_multi_index([places[dim] for dim in dims], shape) if dims else 0

    wanted = np.ravel(flat({_SERIES: np.arange(labels.n_series)} | labels.places, named))

    def fit_of(region: Any, series: Indices) -> Indices:
        """Or -1 for a series without labels."""
        at = np.unravel_index(places_in(counts, region, series), counts.shape or 1)
        places = dict(zip(counts.dims, at, strict=False))
        rank = np.searchsorted(wanted, own := flat(places, named) + 0 * series)
        is_named = wanted.take(rank, mode="clip") == own
        return np.where(is_named, flat(places, free) * labels.n_series + rank, -1)

    for region, jumps in kept_jumps(layout, filters, "score", complete=True):
        fit = fit_of(region, jumps.series)
        if jumps.n_lost and not filters.min_patch:
            check_curves(layout, "With more jumps than slots, score")
        n_unfitted += int((fit_of(region, np.flatnonzero(~(jumps.counts.values >= 0))) >= 0).sum())
        values = jumps.take(fit >= 0).values
        location = as_offsets(values["jump_location"], axis_of(layout))
        parts.append((fit[fit >= 0], values["jump_index"].astype(int), location))
    fit, index, location = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(fit, kind="stable")
    return fit[order], index[order], location[order], n_unfitted * ("path" not in free)


def _nearest_site(sites: Floats, series: Indices, rough: Floats) -> Floats:
    """A window may end at a very site, so rounding must not move the edge of a gap."""
    nearest = rough.copy()
    for row in np.unique(series):
        own, chosen = np.unique(sites[row][np.isfinite(sites[row])]), series == row
        nearest[chosen] = own[np.searchsorted(0.5 * (own[1:] + own[:-1]), rough[chosen])]
    return nearest
