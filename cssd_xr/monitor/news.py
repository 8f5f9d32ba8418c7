"""Which part of a job's input may hold samples that its state has not taken.

A series takes any sample after its own latest, so a date that is known may bring new values. A
scene is read again if its files have changed. Other inputs do not tell which dates have changed.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..cube.inputs import Cube
from ..jobs.manifest import digest
from ..kernels.compiler.arrays import Flags
from .layout import StateLayout, as_sites

MOST_REREAD, FEWEST_REREAD = 2**27, 8
"""The latest known dates are read again: as many as have these values, but at least so many."""

_DAY = 86400e6

Seen = dict[str, Any]
"""What a state has been offered: `sites`, if the series share them, and the digests of the `input`,
of the `names` of each scene's files, and of their `stamps`."""


class News(NamedTuple):
    places: Any  # along the input, of what is to be read
    is_known: Flags | None  # of each of them, whether it was offered before; None if that is all
    n_dates: int  # that are newer than all of the state
    late: str  # in words, the dates that are new, but not newer


def seen_in(cube: Cube, inputs: dict[str, str], scenes: list[Any] | None) -> Seen:
    sites = np.unique(cube.x.dropna(cube.dim)).tolist() if cube.x.ndim == 1 else []
    seen = {"sites": sites, "input": digest(sorted(inputs.items()))}
    if scenes is not None:
        seen["names"] = [digest([name for name, _ in files]) for files in scenes]
        seen["stamps"] = [digest(files) for files in scenes]
    return seen


def find_news(layout: StateLayout, cube: Cube, before: Seen, now: Seen, is_table: bool) -> News:
    """`cube` is the whole input, lazily."""
    if cube.x.ndim > 1 or cube.x_name is None:
        return News(slice(None), None, 0, "")
    x, until = cube.x.values, layout.latest()
    if "stamps" in now and "stamps" in before:
        is_known, is_same = (np.isin(now[key], before[key]) for key in ("names", "stamps"))
    else:
        is_known = np.isin(x, before["sites"]) if before["sites"] else x <= until
        if "stamps" in now:  # Version 0.8.0 and those before it dated most scenes by their day.
            is_same = is_known = is_known | np.isin(x - x % _DAY, before["sites"])
        else:
            count = len(x) if is_table else MOST_REREAD * len(x) // max(cube.y.size, 1)
            first = np.sort(x[is_known])[::-1][: max(count, FEWEST_REREAD)].min(initial=np.inf)
            is_same = is_known & (x < first)

    late, said = np.unique(x[~is_known & (x <= until)]), ""
    if len(late):
        first = str(as_sites(late[:1], layout.axis)[0]).partition("T")[0]
        said = f"{len(late):,} date{'s' * (len(late) > 1)}, from {first} on"
    known = is_known[~is_same] if is_same.any() else None
    return News(np.flatnonzero(~is_same), known, len(np.unique(x[x > until])), said)


def in_order_of(layout: StateLayout, data: xr.Dataset, dims: list[Any]) -> xr.Dataset:
    """With the state's series along `dims`. A grid may differ from it by rounding."""
    ours, theirs = layout.state.indexes, data.indexes
    moved = [dim for dim in dims if dim in ours and dim in theirs]
    moved = [dim for dim in moved if theirs[dim].isin(ours[dim]).all()]
    return data.reindex(
        {dim: layout.state[dim].variable for dim in moved if not theirs[dim].equals(ours[dim])}
    )
