"""`min_patch`: the jumps that touch enough others, in space and in time.

Two jumps are linked if their pixels are the same or share an edge or a corner, and their intervals
for the location nearly meet. A patch shows within k − 1 pixels of each of its jumps that it has k
pixels. So a region needs only a rim of that width from its neighbours, wherever their edges lie.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..conventions.coordinates import grid_of
from ..core.axis import Axis
from ..core.curves import Indices
from ..core.filters import as_offsets
from ..kernels.compiler.arrays import Flags, Floats
from .inputs import read_x
from .layout import INTERVAL
from .result import Jumps, Region, ResultLayout

SITES_PER_GAP = 50
"""A clearing takes time to spread. So intervals may lie one gap apart for every so many sites."""

_FORWARD = (0, 0), (0, 1), (1, -1), (1, 0), (1, 1)


class Nodes(NamedTuple):
    places: Indices  # (n, dimensions), with the rows and the columns last
    times: Floats  # (n, 2)

    def before(self, others: "Nodes") -> "Nodes":
        return Nodes(np.r_[self.places, others.places], np.r_[self.times, others.times])

    def take(self, kept: Flags | Indices) -> "Nodes":
        return Nodes(self.places[kept], self.times[kept])


class Patches:
    """Call `keep` for each region of the layout, in order. `read` gives the jumps of any."""

    def __init__(
        self, layout: ResultLayout, axis: Axis, least: int, read: Callable[[Region], Jumps]
    ) -> None:
        counts = layout.result["n_jumps"]
        if len(grid := grid_of(counts)) != 2:
            raise ValueError(
                f"min_patch needs a grid of pixels, but the series lie along {counts.dims}. "
                "Leave it out, or filter before you select or stack them."
            )
        self.dims: list[Hashable] = [*(dim for dim in counts.dims if dim not in grid), *grid]
        self.shape = [counts.sizes[dim] for dim in self.dims]
        self._axis, self._least, self._read = axis, least, read
        self._regions = list(layout.regions())
        ends = [[(at[dim].start, at[dim].stop) for dim in self.dims] for at in self._regions]
        self.low, self.high = np.moveaxis(np.array(ends), -1, 0)
        self._reach = np.array([0] * (counts.ndim - 2) + [least - 1] * 2)
        self._rims: dict[int, tuple[Nodes, int]] = {}  # each with the last region that needs it
        self._turn, self._gaps = -1, layout.result.attrs["cssd_xr_n_samples"] // SITES_PER_GAP
        self._gap = _usual_gap(layout)

    def keep(self, jumps: Jumps) -> Flags:
        self._turn = turn = self._turn + 1
        parts = [own := self.nodes(turn, jumps)]
        self._store_rim(turn, own)
        low, high = self.low[turn] - self._reach, self.high[turn] + self._reach
        for other in self.neighbours(turn) if len(own.places) else ():
            if other not in self._rims:
                self._store_rim(other, self.nodes(other, self._read(self._regions[other])))
            rim = self._rims[other][0]
            parts.append(rim.take(((rim.places >= low) & (rim.places < high)).all(axis=1)))
        self._rims = {key: rim for key, rim in self._rims.items() if rim[1] > turn}
        nodes = Nodes(*map(np.concatenate, zip(*parts, strict=True)))
        return _patch_sizes(nodes, self.shape)[: len(own.places)] >= self._least

    def neighbours(self, k: int) -> list[int]:
        near = (self.low < self.high[k] + self._reach) & (self.high > self.low[k] - self._reach)
        return [other for other in np.flatnonzero(near.all(axis=1)).tolist() if other != k]

    def _store_rim(self, k: int, nodes: Nodes) -> None:
        low, high = self.low[k] + self._reach, self.high[k] - self._reach
        rim = nodes.take(((nodes.places < low) | (nodes.places >= high)).any(axis=1))
        self._rims[k] = rim, max(self.neighbours(k), default=-1)

    def nodes(self, k: int, jumps: Jumps) -> Nodes:
        counts: xr.DataArray = jumps.counts
        local = dict(zip(counts.dims, np.unravel_index(jumps.series, counts.shape), strict=True))
        places = np.stack([local[dim] for dim in self.dims], axis=1) + self.low[k]
        if not set(INTERVAL) <= jumps.values.keys():
            return Nodes(places, jumps.values["jump_index"][:, None] + [-1.0, self._gaps])
        location, ends = jumps.values["jump_location"], map(jumps.values.get, INTERVAL)
        times = [as_offsets(np.where(pd.isna(end), location, end), self._axis) for end in ends]  # type: ignore[arg-type]
        return Nodes(places, np.column_stack([times[0], times[1] + self._gaps * self._gap]))


def _usual_gap(layout: ResultLayout) -> float:
    """Between the sites, as an offset; 0 unless the series share them."""
    sites = layout.result.coords.get(layout.x_name)
    if sites is None or sites.ndim != 1:
        return float(layout.x_name is None)
    offsets = read_x(layout.result, layout.dim, layout.x_name)[1].values
    gaps = np.diff(np.unique(offsets[np.isfinite(offsets)]))
    return float(np.median(gaps)) if len(gaps) else 0.0


def _patch_sizes(nodes: Nodes, shape: list[int]) -> Indices:
    """For each jump, the number of pixels in its patch."""
    if not (n := len(nodes.places)):
        return np.zeros(0, np.intp)
    patch = patches_of(nodes, shape)
    pixel = np.unique(np.ravel_multi_index(tuple(nodes.places.T), shape), return_inverse=True)[1]
    return np.bincount(np.unique(patch * n + pixel) // n)[patch]


def patches_of(nodes: Nodes, shape: list[int], joined: Indices | None = None) -> Indices:
    """The number of each jump's patch. The pairs `joined` (2, K) are known to be in one."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    n = len(nodes.places)
    width = shape[-1] + 1  # A spare row and column keep the edges from wrapping round.
    pixel = np.ravel_multi_index(tuple(nodes.places.T), [*shape[:-2], shape[-2] + 1, width])
    order = np.argsort(pixel, kind="stable")
    ranked, (early, late), links = pixel[order], nodes.times[order].T, []
    links += [] if joined is None else [joined]
    for down, right in _FORWARD:
        goal = ranked + down * width + right
        first, stop = np.searchsorted(ranked, goal), np.searchsorted(ranked, goal, "right")
        a = np.repeat(np.arange(n), stop - first)
        b = first[a] + np.arange(len(a)) - np.searchsorted(a, a)
        meet = (early[a] <= late[b]) & (early[b] <= late[a])
        links.append(order[np.stack([a[meet], b[meet]])])
    a, b = np.concatenate(links, axis=1)
    graph = coo_array((np.ones(len(a), bool), (a, b)), (n, n))
    return connected_components(graph, False)[1].astype(np.int64)
