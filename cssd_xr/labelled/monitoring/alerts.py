"""Alerts as a table, and as the jumps of a result."""

import json
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...series.filters import Filters
from ...series.tables import as_columns
from ..layout import FORMAT, JUMP, attributes_of
from ..regions import places_in, regions_of
from ..tables import jump_tables, label_columns, with_labels
from .layout import StateLayout

FROM_STATE = "cssd_xr_alerts"
"""The attribute that marks a result whose jumps are alerts."""

_COLUMNS = "alert", "alert_location", "alert_confirmed", "alert_change", "n_alerts"
_AS_JUMP = {"jump_location": "alert_location", "jump_latest": "alert_confirmed"}
_AS_JUMP |= {"jump_change": "alert_change"}


def alert_tables(layout: StateLayout) -> Iterator[pd.DataFrame]:
    """The latest alert of each series that has one, a few chunks at a time."""
    state, labels = with_labels(layout.state, "alert")
    vector_dim = layout.vector_dim
    components = None if vector_dim is None else list(state[vector_dim].values)
    for region in regions_of(state["alert"]):
        part = state[list(_COLUMNS)].isel(region).compute()
        alert = part["alert"]
        series = np.flatnonzero(alert.values)
        arrays = {name: part[name].transpose(*alert.dims, ...).values for name in _COLUMNS}
        values = {
            k: v.reshape(alert.size, *v.shape[alert.ndim :])[series] for k, v in arrays.items()
        }
        table = label_columns(alert, labels, series) | as_columns(values, components)
        yield pd.DataFrame(table, index=places_in(state["alert"], region, series))


def as_result(layout: StateLayout, logged: Mapping[str, xr.Variable]) -> xr.Dataset:
    """What lists, maps and draws jumps then serves alerts. `logged` has them along ``jump``."""
    state, units = layout.state, layout.state["alert_change"].attrs.get("units")
    variables = {name: logged[own] for name, own in _AS_JUMP.items()}
    variables |= {"jump_earliest": logged["alert_location"], "jump_size": logged["alert_change"]}
    counts = state.variables["n_alerts"].where(state.variables["status"] == 1, -1)
    variables |= {"n_jumps": counts, "status": state.variables["status"]}
    result = xr.Dataset(coords=state.coords)
    placed = {key: each for key, each in state["alert"].attrs.items() if key == "grid_mapping"}
    for name, variable in variables.items():
        described = attributes_of(name, None, units) | placed
        result[name] = xr.Variable(variable.dims, variable.data, described)
    names: dict[str, Hashable] = {"dim": layout.dim, "vector_dim": layout.vector_dim}
    names |= {"variable": layout.settings["variable"]}
    attributes: dict[str, Any] = {f"cssd_xr_{k}": v for k, v in names.items() if v is not None}
    attributes |= {"cssd_xr_format": FORMAT, "cssd_xr_n_samples": 0, FROM_STATE: 1}
    return result.assign_attrs(attributes, cssd_xr_settings=json.dumps({}))


def logged_tables(result: xr.Dataset, filters: Filters) -> Iterator[pd.DataFrame]:
    """Every confirmed alert of what `as_result` gives, under the names of a state."""
    for table in jump_tables(result, filters):
        labels = [name for name in table if name in (*result.coords, *result.dims) and name != JUMP]
        renamed = {
            name: own + name.removeprefix(theirs)
            for theirs, own in _AS_JUMP.items()
            for name in table.columns.drop(labels)
            if name.startswith(theirs)
        }
        yield table[[*labels, *renamed]].rename(columns=renamed)
