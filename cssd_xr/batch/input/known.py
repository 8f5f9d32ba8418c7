"""A job's table of known jumps, matched to its series."""

import logging
import os
from collections.abc import Hashable, Sequence
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
import xarray as xr

from ...conventions.labels import AUXILIARY
from ...labelled.known import KNOWN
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
    own = [(dim,) for dim in dims]
    labels = {str(name): data[name] for name in data.coords if data[name].dims in own}
    labels |= {str(dim): data[dim] for dim in dims}
    if len(dims) == 1:
        labels.setdefault("series", data[dims[0]])
    labels = dict(sorted(labels.items(), key=lambda label: AUXILIARY in label[1].attrs))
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
    places = [_positions(labels[name], ids[name]) for name in by_dim.values()]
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


def _positions(labels: xr.DataArray, ids: Any) -> np.ndarray:
    """Where each id, which is text, stands among the labels, or -1."""
    values: Any = labels.values
    if values.dtype.kind in "fiu":
        numbers = pd.to_numeric(pd.Series(ids).str.replace(",", "."), errors="coerce").to_numpy()
        ids = numbers.astype(values.dtype) if values.dtype.kind == "f" else numbers
    else:
        values, ids = (
            [normalize("NFC", text.strip()) for text in each.astype(str)] for each in (values, ids)
        )
    if not (index := pd.Index(values)).is_unique:
        raise ValueError(f"Several series share a {labels.name!r}. Name them by another column.")
    return index.get_indexer(ids)
