"""A job's table of known jumps, matched to its series."""

import logging
import os
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...labelled.known import KNOWN
from ...labelled.learning.places import naming_columns, positions
from ...readers.kinds import WORKBOOK
from ...readers.tables import is_table, read_events
from ..options import as_list

logger = logging.getLogger("cssd_xr")

_SITE_COLUMNS = ("jump_location", "date", "time")


def table_named(known: Any) -> list[str]:
    """The path, if `known` names a table."""
    named, *others = as_list(known) or [None]
    path = os.fspath(named) if isinstance(named, str | os.PathLike) and not others else ""
    return [path] if is_table(path) or WORKBOOK.search(path) else []


def read_known_table(known: Any, data: xr.Dataset, dims: Sequence[Hashable], x: str) -> Any:
    """If `known` names a table, its sites for each series, padded. Anything else stays as it is."""
    if not (path := "".join(table_named(known))):
        return known
    series = xr.DataArray(np.broadcast_to(0, [data.sizes[dim] for dim in dims]), dims=dims)
    own = {name: data[name].variable for name in data.coords if data[name].dims in list(zip(dims))}
    labels = naming_columns(series.assign_coords(own))
    as_text = x in data.coords and data[x].dtype.kind in "Om"
    try:
        ids, sites = read_events(path, [x, *_SITE_COLUMNS], list(labels), as_text)
    except ValueError as error:
        error.add_note(
            f"A table of known jumps needs a column {x!r}, and one that names the series."
        )
        raise
    by_dim = {labels[name].dims[0]: name for name in reversed(ids)}
    if missing := [dim for dim in dims if dim not in by_dim and data.sizes[dim] > 1]:
        raise ValueError(
            f"{path} does not say which series each known jump belongs to. Add a column "
            f"{missing[0]!r}, or list the sites themselves if they hold for all."
        )
    places = [positions(labels[name], ids[name]) for name in by_dim.values()]
    found = np.all([np.ones(len(sites), bool), *(place >= 0 for place in places)], axis=0)
    if not found.all():
        example = ", ".join(f"{name} = {ids[name][~found][0]}" for name in by_dim.values())
        if not found.any():
            raise ValueError(
                f"{path} names no series of the input, but {example}. Check the labels."
            )
        logger.warning(
            "%s: %d row(s) name no series of the input, such as %s", path, (~found).sum(), example
        )
    if not places:
        return sites
    places, sites = [place[found] for place in places], sites[found]
    slot = pd.Series(sites).groupby(places).cumcount().to_numpy()
    sites = sites.astype(float) if sites.dtype.kind in "iu" else sites
    padding = {"M": "NaT", "U": ""}.get(sites.dtype.kind, np.nan)
    padded = np.full([*(data.sizes[dim] for dim in by_dim), slot.max() + 1], padding, sites.dtype)
    padded[*places, slot] = sites
    return xr.DataArray(padded, dims=[*by_dim, KNOWN])
