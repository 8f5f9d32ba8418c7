"""Which series each row of a table names."""

import re
from collections.abc import Callable, Hashable
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
import xarray as xr

from ..conventions.coordinates import axes_of, is_spatial
from ..conventions.variables import AUXILIARY
from ..core.curves import Indices

Refuse = Callable[[Any, str], None]
"""Raises for the first of the marked rows, with a reason."""


def naming_columns(series: xr.DataArray) -> dict[str, xr.DataArray]:
    """The labels by which a table may name the series. The surest come first."""
    labels = {str(dim): series[dim] for dim in series.dims}
    if len(own := [dim for dim in series.dims if dim not in ("variable", "path")]) == 1:
        labels.setdefault("series", series[own[0]])
    others = {str(name): series[name] for name in series.coords if series[name].ndim}
    others = dict(sorted(others.items(), key=lambda label: AUXILIARY in label[1].attrs))
    return labels | {name: label for name, label in others.items() if name not in labels}


def positions(labels: xr.DataArray, ids: Any) -> Indices:
    """Where each id, which may be text, stands among the labels, or -1."""
    values: Any = labels.values
    if values.dtype.kind in "fiu":
        numbers = _as_numbers(ids)
        ids = numbers.astype(values.dtype) if values.dtype.kind == "f" else numbers
    elif values.dtype.kind == "M":
        ids = pd.to_datetime(ids, errors="coerce")
    else:
        values, ids = (
            [normalize("NFC", str(text).strip()) for text in each] for each in (values, ids)
        )
    if not (index := pd.Index(values)).is_unique:
        raise ValueError(f"Several series share a {labels.name!r}. Name them by another column.")
    found = index.get_indexer(ids)
    if index.dtype.kind not in "fiuM":  # Our own tables put ' before what looks like a formula.
        bare = [re.sub(r"^'(?=[-=+@])", "", text) for text in ids]
        found = np.where(found < 0, index.get_indexer(pd.Index(bare)), found)
    return found


def _as_numbers(ids: Any) -> Any:
    column = pd.Series(np.asarray(ids))
    column = column if column.dtype.kind in "fiu" else column.astype(str).str.replace(",", ".")
    return pd.to_numeric(column, errors="coerce").to_numpy()


def find_places(table: pd.DataFrame, series: xr.DataArray, refuse: Refuse) -> dict[Hashable, Any]:
    """For each dimension that the table's columns settle, the position of each row along it."""
    labels = {name: label for name, label in naming_columns(series).items() if name in table}
    grid, places = axes_of(series), dict[Hashable, Any]()
    points = {name: label for name, label in labels.items() if _is_a_place(name, label, grid)}
    for name, label in labels.items():
        if label.ndim == 1 and name not in points and label.dims[0] not in places:
            found = places[label.dims[0]] = positions(label, table[name].to_numpy())
            some = ", ".join(map(str, label.values[:3]))
            refuse(found < 0, f"its {name} names no series. The data have such as {some}")
    for dims in dict.fromkeys(label.dims for label in points.values()):
        names = [name for name, label in points.items() if label.dims == dims][:2]
        if not set(dims) <= places.keys() and len(names) >= len(dims):
            found = _nearest([points[name] for name in names], table[names], refuse)
            places |= dict(zip(dims, np.unravel_index(found, points[names[0]].shape), strict=True))
    return places


def _is_a_place(name: str, label: xr.DataArray, grid: list[Hashable]) -> bool:
    is_number = label.dtype.kind in "fiu" and label.size > 1
    return is_number and (name in grid or (label.dtype.kind == "f" and is_spatial(name)))


def _nearest(labels: list[xr.DataArray], table: pd.DataFrame, refuse: Refuse) -> Indices:
    """A point may be as far from its pixel as half the way to the next, in each direction."""
    from scipy.spatial import KDTree

    centres = np.column_stack([label.values.ravel() for label in labels]).astype(float)
    points = np.column_stack([_as_numbers(table[name]) for name in table]).astype(float)
    names = " and ".join(table)
    refuse(~np.isfinite(points).all(axis=1), f"its {names} must be given as numbers")
    known = np.flatnonzero(np.isfinite(centres).all(axis=1))
    tree = KDTree(centres[known])
    distance, found = tree.query(points)
    spacing = tree.query(centres[known[found]], k=[min(2 ** len(labels), len(known))])[0][:, 0]
    ends = ", ".join(
        f"{label.name} from {label.min().item():.10g} to {label.max().item():.10g}"
        for label in labels
    )
    refuse(
        distance > 0.5001 * np.sqrt(len(labels)) * spacing,
        f"its point lies off the grid, which has {ends}. Give it in those coordinates",
    )
    return known[found]
