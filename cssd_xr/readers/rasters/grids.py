"""The one grid on which scenes are read, and the way from it to each scene's own pixels."""

import functools
import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

logger = logging.getLogger("cssd_xr")

_LARGEST_SHIFT = 0.01  # of a pixel


class Grid(NamedTuple):
    height: int
    width: int
    transform: Any
    crs: str  # WKT, or empty
    points: tuple[tuple[float, ...], ...] = ()  # ground control points

    @property
    def is_placed(self) -> bool:
        return bool(self.crs) or not self.transform.is_identity


def grid_of(source: Any) -> Grid:
    points = tuple((each.row, each.col, each.x, each.y) for each in source.gcps[0])
    crs = source.crs.to_wkt() if source.crs else ""
    return Grid(source.height, source.width, source.transform, crs, points)


@functools.lru_cache(maxsize=256)
def _same_crs(ours: str, theirs: str) -> bool:
    from rasterio.crs import CRS

    return ours == theirs or bool(ours and theirs and CRS.from_wkt(ours) == CRS.from_wkt(theirs))


def _matrix(grid: Grid) -> NDArray[Any]:
    return np.reshape(tuple(grid.transform), (3, 3))


def _outline(grid: Grid, on: Grid) -> NDArray[Any]:
    """The columns and rows (2, 9) on another grid of the corners and the middles of the edges."""
    columns, rows = np.meshgrid(np.linspace(0, grid.width, 3), np.linspace(0, grid.height, 3))
    places = _in_crs(grid, columns.ravel(), rows.ravel(), on.crs)
    return np.linalg.solve(_matrix(on), places)[:2]


def _in_crs(grid: Grid, columns: NDArray[Any], rows: NDArray[Any], crs: str) -> NDArray[Any]:
    """Homogeneous coordinates (3, n)."""
    from rasterio.warp import transform

    (a, b, c), (d, e, f), _ = _matrix(grid)
    x, y = a * columns + b * rows + c, d * columns + e * rows + f
    if not _same_crs(grid.crs, crs):
        x, y = transform(grid.crs, crs, x, y)
    return np.array([x, y, np.ones(len(columns))])


@functools.lru_cache(maxsize=4096)
def shift_of(grid: Grid, on: Grid) -> tuple[int, int] | None:
    """The row and the column at which it begins, if it lies on the lattice of the other."""
    if not _same_crs(grid.crs, on.crs):
        return None
    moved = _outline(grid, on) - _outline(grid, grid)
    column, row = moved[:, 0].round()
    return (int(row), int(column)) if abs(moved.T - [column, row]).max() <= _LARGEST_SHIFT else None


def common_grid(values: Mapping[Grid, Any], others: Mapping[Grid, Any]) -> Grid:
    """On the lattice of the first of the `values`, over all of them that lie on it.

    Each grid comes with a file that has it, for messages.
    """
    every, (first, name) = {**others, **values}, next(iter(values.items()))
    for grid, file in every.items():
        if reason := _unrelated(grid, first):
            raise ValueError(
                f"{file} is not on the grid of {name.name}: {reason}. Warp the scenes to one grid, "
                "as gdalwarp does, or choose bands with var=."
            )
    if len(every) == 1:
        return first
    _check_overlap(every, first)
    shifts = {grid: shift for grid in values if (shift := shift_of(grid, first)) is not None}
    top, left = np.min(list(shifts.values()), axis=0).tolist()
    bottom, right = np.max([np.add(at, grid[:2]) for grid, at in shifts.items()], axis=0).tolist()
    moved = first.transform * first.transform.translation(left, top)
    if warped := [file for grid, file in every.items() if shift_of(grid, first) is None]:
        say = logger.info if all(_is_nested(g, first) for g in every) else logger.warning
        say("%s is warped to the grid of %s, by the nearest value.", warped[0].name, name.name)
    return first._replace(height=bottom - top, width=right - left, transform=moved)


def _is_nested(grid: Grid, on: Grid) -> bool:
    """Whether its edges are edges of the other's pixels, as those of a coarser band are."""
    corners = _outline(grid, on)[:, [0, -1]]
    return _same_crs(grid.crs, on.crs) and abs(corners - corners.round()).max() <= _LARGEST_SHIFT


def _unrelated(grid: Grid, first: Grid) -> str | None:
    """Why it cannot be brought to the first."""
    if len(grid.points) != len(first.points) or not np.allclose(grid.points, first.points, 1e-9):
        return "its control points differ"
    if bool(grid.crs) != bool(first.crs) or grid.is_placed != first.is_placed:
        return "only one of them has a CRS and a place"
    if not first.is_placed and grid[:2] != first[:2]:
        return "it has {} × {} pixels, not {} × {}, and no place".format(*grid[:2], *first[:2])
    return None


def _check_overlap(grids: Mapping[Grid, Any], first: Grid) -> None:
    """Each must overlap or touch the first, by way of others if need be."""
    outlines = np.array([_outline(grid, first) for grid in grids])
    low, high = outlines.min(axis=2) - _LARGEST_SHIFT, outlines.max(axis=2)
    reached = np.array([grid == first for grid in grids])
    waiting = list(np.flatnonzero(reached))
    while waiting and not reached.all():
        k = waiting.pop()
        meets = ((low < high[k]) & (high > low[k])).all(axis=1) & ~reached
        reached |= meets
        waiting += list(np.flatnonzero(meets))
    if not reached.all():
        raise ValueError(
            f"{list(grids.values())[reached.argmin()]} does not overlap {grids[first].name}. "
            "Fit one place at a time, for example with a glob."
        )


class Placing(NamedTuple):
    """What to read of a scene, and where in a window of the common grid that goes."""

    rows: slice
    columns: slice
    taken: Any  # an index into what was read
    covered: Any  # an index into the window


@functools.lru_cache(maxsize=4)
def _centres(grid: Grid, rows: range, columns: range, crs: str) -> NDArray[Any]:
    across, down = np.meshgrid(np.add(columns, 0.5), np.add(rows, 0.5))
    return _in_crs(grid, across.ravel(), down.ravel(), crs)


def placing(own: Grid, common: Grid, rows: slice, columns: slice) -> Placing | None:
    """None if the scene does not reach the window. Each pixel takes the value at its centre."""
    if own == common:
        return Placing(rows, columns, ..., ...)
    if (shift := shift_of(own, common)) is not None:
        ends = zip((rows, columns), shift, own[:2], strict=True)
        spans = [(max(cut.start, at), min(cut.stop, at + n), at, cut.start) for cut, at, n in ends]
        if any(low >= high for low, high, *_ in spans):
            return None
        down, across = (slice(low - at, high - at) for low, high, at, _ in spans)
        return Placing(down, across, ..., tuple(slice(a - at, b - at) for a, b, _, at in spans))
    window = range(rows.start, rows.stop), range(columns.start, columns.stop)
    (x, y, _), inverse = _centres(common, *window, own.crs), ~own.transform
    with np.errstate(invalid="ignore"):
        column, row = (np.floor(each + 1e-6) for each in inverse * (x, y))
    inside = (row >= 0) & (row < own.height) & (column >= 0) & (column < own.width)
    if not inside.any():
        return None
    row, column = row[inside].astype(int), column[inside].astype(int)
    down, across = (slice(int(each.min()), int(each.max()) + 1) for each in (row, column))
    taken = row - down.start, column - across.start
    return Placing(down, across, taken, inside.reshape(len(window[0]), -1))
