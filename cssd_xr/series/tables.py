"""The columns of the tables of jumps and of segments."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

JUMP_COLUMNS = (
    "jump_location",
    "jump_index",
    "jump_size",
    "jump_slope",
    "jump_size_stderr",
    "jump_earliest",
    "jump_latest",
    "jump_pvalue",
    "jump_slope_stderr",
    "jump_change",
    "jump_kind",
)


def as_columns(arrays: Mapping[str, Any], components: Sequence[Any] | None) -> dict[Hashable, Any]:
    """An array (n, D) takes a column for each of the `components`, which has its label."""
    columns: dict[Hashable, Any] = {}
    for name, values in arrays.items():
        if values.ndim == 1 or components is None:
            columns[name] = values if values.ndim == 1 else values[:, 0]
        else:
            columns |= {f"{name}_{label}": values[:, j] for j, label in enumerate(components)}
    return columns


def labels_of(y: Any, n_components: int) -> list[Any]:
    """Of the components of the caller's y (N, D): those of pandas or xarray, or numbers."""
    if getattr(y, "dims", ())[1:]:
        return list(y[y.dims[1]].values)
    return list(getattr(y, "columns", range(n_components)))
