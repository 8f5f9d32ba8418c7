"""The labels that divide series into groups."""

from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ..inputs import CHUNK_VALUES, aligned
from ..layout import GROUP, RESERVED, name_beside

Holder = TypeVar("Holder", xr.DataArray, xr.Dataset)

MOST_GROUPS = 10_000


def with_groups(holder: Holder, groups: Any) -> tuple[Holder, Hashable | None]:
    """The data with the labels as a coordinate, so that the result has them too, and its name."""
    if groups is None:
        return holder, None
    if isinstance(groups, xr.DataArray):
        labels = aligned("groups", groups, holder).variable
        if extra := set(labels.dims) - set(holder.dims):
            raise ValueError(f"groups has the dimension {extra.pop()!r}, which the data lack.")
        name = groups.name
        if name in holder.coords and holder[name].variable.equals(labels):
            return holder, name
        taken = {*holder.coords, *holder.dims, *getattr(holder, "data_vars", ()), *RESERVED}
        if not isinstance(name, str) or name in taken or name == GROUP:
            name = name_beside("groups", taken)
        return holder.assign_coords({name: labels}), name
    if isinstance(holder, xr.Dataset) and isinstance(groups, str) and groups in holder.data_vars:
        return holder.set_coords(groups), groups
    if not (isinstance(groups, str) and groups in holder.coords):
        raise ValueError(
            f"groups={groups!r} is neither a DataArray of labels nor a coordinate. "
            f"The data have {list(holder.coords)}."
        )
    return holder, groups


def count_labels(labels: xr.Variable) -> pd.Series:
    """How often each label occurs, in their order. NaN and "" are no labels.

    Lazy labels are read for this, a slab at a time.
    """
    labels = labels if labels.ndim else labels.set_dims("<series>")
    step = max(CHUNK_VALUES * len(labels) // max(labels.size, 1), 1)
    counts = pd.Series([], dtype=np.int64)
    for start in range(0, len(labels), step):
        more = pd.Series(labels[start : start + step].values.ravel()).value_counts()
        counts = counts.add(more, fill_value=0) if len(counts) else more
        if len(counts) > MOST_GROUPS:
            raise ValueError(
                f"groups has over {MOST_GROUPS:,} different labels. Give classes, such as land "
                "cover or tiles, and not measurements."
            )
    counts = counts[[label != "" for label in counts.index]]
    if not len(counts):
        raise ValueError("groups has no label at all. Label the series, or leave it out.")
    try:
        return counts.sort_index()
    except TypeError:
        raise TypeError("groups mixes numbers and text. Give labels of one type.") from None
