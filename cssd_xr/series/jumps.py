"""The jumps of finished fits, worked out again from their curves."""

from typing import Any

import numpy as np

from ..kernels.records import CHANGE_SITES
from .axis import Axis
from .curves import Curves, Indices


def jumps_of(curves: Curves, axis: Axis, origin: Any) -> tuple[Indices, dict[str, Any]]:
    """The series of each jump, and what the curves tell of it. `gap` has the sites around it."""
    row, index = curves.in_order()
    x = np.broadcast_to(curves.x, curves.valid.shape)[row, index]
    segment, fitted, slope = (
        each[row, index] for each in (curves.segment, curves.fitted, curves.slope)
    )
    last = np.flatnonzero((np.diff(segment) != 0) & (np.diff(row) == 0))
    lever = 0.5 * curves.unit * (x[last + 1] - x[last])[:, None]
    places = np.stack([x[last], 0.5 * (x[last] + x[last + 1]), x[last + 1]], axis=1)
    places = axis.restore(places, np.broadcast_to(origin, len(curves.valid))[row[last]])
    return row[last], {
        "jump_location": places[:, 1],
        "jump_index": index[last + 1],
        "jump_size": fitted[last + 1] - fitted[last] - lever * (slope[last] + slope[last + 1]),
        "jump_slope": slope[last + 1] - slope[last],
        "jump_change": _changes(row, segment, x * curves.unit, fitted, slope),
        "gap": places[:, ::2],
    }


def _changes(row: Any, segment: Any, x: Any, fitted: Any, slope: Any) -> Any:
    """`jump_change`, from the valid samples of some series, in order of row and x."""
    distinct = np.append(True, (np.diff(row) != 0) | (np.diff(x) != 0))
    row, segment, x, fitted, slope = (each[distinct] for each in (row, segment, x, fitted, slope))
    edges = np.flatnonzero(np.append(True, (np.diff(row) != 0) | (np.diff(segment) != 0)))
    is_jump = row[edges[1:]] == row[edges[:-1]]
    edges = np.append(edges, len(row))
    start, after, stop = (at[is_jump] for at in (edges[:-2], edges[1:-1], edges[2:]))
    near = after[:, None] + np.arange(-CHANGE_SITES, CHANGE_SITES)
    left = (near >= start[:, None]) & (near < after[:, None])
    right = (near >= after[:, None]) & (near < stop[:, None])
    weights = right / right.sum(axis=1, keepdims=True) - left / left.sum(axis=1, keepdims=True)
    near = near.clip(start[:, None], stop[:, None] - 1)
    slopes = slope[after - 1], slope[after]
    drift = np.minimum(*slopes).clip(min=0) + np.maximum(*slopes).clip(max=0)
    distance = (weights * (x[near] - x[after, None])).sum(axis=1)
    return np.einsum("jn,jn...->j...", weights, fitted[near]) - (drift.T * distance).T
