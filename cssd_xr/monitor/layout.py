"""The Dataset that holds a monitor's state."""

import copy
import json
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._version import __version__
from ..conventions.coordinates import carry_mapping
from ..core.axis import Axis
from ..core.data import plain
from ..core.filters import Filters, as_offsets
from ..core.result import as_columns
from ..cube.inputs import Cube
from ..cube.layout import FORMAT, JUMP, STATUS_MEANINGS, FlagValues, attributes_of
from ..cube.passes import Arrays, Product, once
from ..cube.result import (
    MULTIINDEX,
    SPACED,
    location_encoding,
    places_in,
    regions_of,
    restored,
    storable_label,
)
from ..cube.tables import jump_tables, label_columns, with_labels
from ..kernels.monitoring import alerts as columns
from ..kernels.monitoring.state import IS_PROVISIONAL, N_SAMPLES, POOL, STAGE, UNTIL
from .pools import NEW
from .states import Log, States, from_format_1, is_watched, new_states
from .watch import Watch, read_watch

STATE_FORMAT, FORMAT_KEY = 2, "cssd_xr_state_format"
FILTER, FIELD = "filter_state", "filter_field"
NOTES = MULTIINDEX, SPACED
ALERTS = "quiet", "provisional", "confirmed"

LONG_NAMES = {
    "alert": "kind of the latest alert",
    "alert_location": "where the latest change began",
    "alert_confirmed": "site of the sample that confirmed it",
    "alert_change": "size of the latest change",
    "provisional": "whether a change awaits confirmation",
    "n_alerts": "number of confirmed alerts",
    "n_valid": "number of valid samples",
    "monitored_until": "latest site that was taken in",
    "status": "whether the series is watched",
    FILTER: "what the filter needs to go on",
}
_SITES = "alert_location", "alert_confirmed", "monitored_until"
_OF_ALERT = {"alert": columns.ALERT, "n_alerts": columns.N_ALERTS}
_OF_ALERT |= {"alert_location": columns.LOCATION, "alert_confirmed": columns.CONFIRMED_AT}
STATE = FILTER, *_OF_ALERT, "alert_change"
"""The variables from which an update goes on."""
LOG = "log"
"""What the passes give besides a state: each chunk's `Report`, which only a job keeps."""
_ZERO = np.zeros((), np.int64)


class Report(NamedTuple):
    log: Log
    n_taken: int  # samples
    n_left_out: int


class StateLayout:
    """Where things are in a state, which may have been reopened or subset, or have format 1."""

    def __init__(self, state: xr.Dataset) -> None:
        if FORMAT_KEY not in state.attrs or not {*LONG_NAMES} <= {*state, "provisional"}:
            raise ValueError(
                "This Dataset is not the whole state of a monitor, with its attributes. "
                "Begin one with history.cssd.monitor(dim), or with cssd-xr monitor."
            )
        if state.attrs[FORMAT_KEY] > STATE_FORMAT:
            raise ValueError(
                f"This state has format {state.attrs[FORMAT_KEY]}, and this cssd-xr reads up to "
                f"{STATE_FORMAT}. Upgrade cssd-xr."
            )
        self.state = state if state.attrs.keys().isdisjoint(NOTES) else _restored(state)
        self.settings: dict[str, Any] = json.loads(state.attrs["cssd_xr_settings"])
        self.dim, self.vector_dim = self.settings["dim"], self.settings["vector_dim"]
        kind, calendar, has_year_zero = self.settings["sites"]
        self.axis = Axis(np.dtype(kind), calendar, has_year_zero)
        self.watch = read_watch(self.axis, self.settings["n_components"], self.settings)

    def latest(self) -> float:
        """The offset of the latest site of all, or -inf."""
        has = self.state["n_valid"].variable.values > 0
        sites = self.state["monitored_until"].variable.values[has]
        return float(as_offsets(sites, self.axis).max()) if has.any() else -np.inf

    def _with(self, state: xr.Dataset) -> "StateLayout":
        other = copy.copy(self)
        other.state = state
        return other

    def block(self, region: Mapping[Hashable, slice]) -> "StateLayout":
        """That of some series, in memory and without labels. Any beyond the last are new."""
        part = self.state.isel(region).drop_vars(list(self.state.coords)).load()
        sizes = {dim: np.arange(cut.stop - cut.start) for dim, cut in region.items()}
        sizes = {dim: each for dim, each in sizes.items() if len(each) > part.sizes[dim]}
        part = part.assign_coords({dim: np.arange(part.sizes[dim]) for dim in sizes})
        return self._with(_extended(part, sizes).drop_vars(sizes))

    def grown(self, dim: Hashable, new: xr.DataArray) -> "StateLayout":
        """With the series of `new` that it lacks along `dim`, after its own."""
        old, theirs = self.state, new.indexes[dim]
        places = np.flatnonzero(~theirs.isin(old.indexes[dim]))
        state = _extended(old, {dim: np.r_[old[dim].values, new[dim].values[places]]})
        for name in old.coords.keys() & new.coords.keys() - {dim}:
            if dim in old[name].dims and old[name].dims == new[name].dims:
                parts = old[name].variable, storable_label(new[name].variable.isel({dim: places}))
                state.coords[name] = xr.Variable.concat(parts, dim)
        return self._with(state)

    def with_variables(self, variables: Mapping[str, xr.DataArray]) -> xr.Dataset:
        """The next state, in today's format."""
        new, placed = {}, _placed(self.state)
        for name, long_name in LONG_NAMES.items():
            old = self.state.variables[name if name in self.state else "status"]
            attributes = old.attrs if name in self.state else placed | {"long_name": long_name}
            values = variables[name].variable.transpose(*old.dims).data
            new[name] = xr.Variable(old.dims, values, attributes)
            new[name].encoding = location_encoding(self.axis) if name in _SITES else {}
        attributes = self.state.attrs | {FORMAT_KEY: STATE_FORMAT, "cssd_xr_version": __version__}
        return self.state.drop_vars(FILTER).assign(new).assign_attrs(attributes)


def _extended(state: xr.Dataset, labels: Mapping[Hashable, Any]) -> xr.Dataset:
    """A new series has a filter of NaN."""
    zeros = {name: each.dtype.type(0) for name, each in state.items() if each.dtype.kind in "ib"}
    return state.reindex(labels, fill_value=zeros) if labels else state


def _placed(state: xr.Dataset) -> dict[str, Any]:
    return {key: each for key, each in state["alert"].attrs.items() if key == "grid_mapping"}


def _restored(state: xr.Dataset) -> xr.Dataset:
    state = restored(state).copy()
    state.attrs = {name: each for name, each in state.attrs.items() if name not in NOTES}
    return state


def stored_axis(axis: Axis) -> Axis:
    """Times are kept to the microsecond, whatever the unit of those that come later."""
    if axis.dtype.kind in "Mm":
        return Axis(np.dtype(f"{axis.dtype.kind}8[us]"))
    return axis if axis.calendar else Axis(np.dtype(float))


def products_of(axis: Axis, vector_dim: Hashable | None) -> dict[str, Product]:
    site = Product([], axis.location_dtype)
    types: dict[str, Any] = {"alert": np.int8, "status": np.int8, "provisional": np.bool_}
    types |= {"n_alerts": np.int32, "n_valid": np.int32}
    found = {name: Product([], types[name]) if name in types else site for name in LONG_NAMES}
    found["alert_change"] = Product([] if vector_dim is None else [vector_dim], float)
    return found | {FILTER: Product([FIELD], float), LOG: Product([], object)}


def as_sites(offsets: Any, axis: Axis) -> Any:
    """`axis` is a `stored_axis`."""
    if axis.dtype.kind in "Mm":
        ticks = np.where(np.isfinite(offsets), np.rint(offsets), -(2.0**63))  # which is NaT
        return ticks.astype(np.int64).view(axis.dtype)
    offsets = np.where(np.isfinite(offsets), offsets, np.nan)
    return axis.restore(offsets.round() if axis.is_time else offsets, _ZERO)


def as_states(rows: Arrays, axis: Axis, watch: Watch) -> States:
    """Copies, from the rows of `STATE`, which are taken out of `rows`."""
    filters = np.array(rows.pop(FILTER), float, order="C")
    change = rows.pop("alert_change").reshape(len(filters), -1)
    alerts = np.full((len(filters), columns.CHANGE + change.shape[1]), np.nan)
    alerts[:, columns.ALERT], alerts[:, columns.N_ALERTS] = rows.pop("alert"), rows.pop("n_alerts")
    stages = {"alert_location": columns.PROVISIONAL, "alert_confirmed": columns.CONFIRMED}
    for name, least in stages.items():
        has = alerts[:, columns.ALERT] >= least
        alerts[has, _OF_ALERT[name]] = as_offsets(rows.pop(name)[has], axis)
    alerts[:, columns.CHANGE :] = change
    is_new, states = np.isnan(filters[:, STAGE]), States(filters, plain(alerts))
    if filters.shape[1] != watch.parts.end:
        states = from_format_1(filters, alerts, watch)
    if len(new := np.flatnonzero(is_new)):
        states.put(new, new_states(len(new), watch))
        states.filters[new, POOL] = NEW
    return states


def as_arrays(states: States, report: Report, axis: Axis) -> Arrays:
    filters, alerts = states
    found = {name: alerts[:, column] for name, column in _OF_ALERT.items()}
    found |= {"monitored_until": filters[:, UNTIL], "n_valid": filters[:, N_SAMPLES]}
    found |= {name: as_sites(found[name], axis) for name in _SITES}
    status = np.where(is_watched(filters), *map(STATUS_MEANINGS.index, ("ok", "too_few_samples")))
    found |= {LOG: once(report, len(filters)), "provisional": filters[:, IS_PROVISIONAL]}
    return found | {"alert_change": alerts[:, columns.CHANGE :], "status": status, FILTER: filters}


def assemble_state(
    cube: Cube, watch: Watch, variables: Mapping[str, xr.DataArray], record: Mapping[str, Any]
) -> xr.Dataset:
    """Add the labels of the series, and attributes. `record` has further settings."""
    axis, y = stored_axis(cube.axis), cube.y
    labels = {name: each for name, each in y.coords.items() if cube.dim not in each.dims}
    if clash := {*LONG_NAMES, FIELD} & {*labels, *y.dims}:
        raise ValueError(f"The input has a {clash.pop()!r}, as the state has. Rename it.")
    state = y.coords.to_dataset().drop_dims([cube.dim], errors="ignore").copy()
    own = {name: each.variable for name, each in state.coords.items() if name not in state.xindexes}
    state = state.assign_coords({name: storable_label(each) for name, each in own.items()})
    for label in state.variables.values():
        label.encoding = {}
        label.attrs.pop("bounds", None)
    placed = {"grid_mapping": mapping} if (mapping := carry_mapping(y, state)) else {}
    for name in LONG_NAMES:
        variable = variables[name].variable.transpose(*cube.series_dims, ...)
        variable.attrs = attributes_of(name, None, None) if name == "status" else {}
        variable.attrs |= {"long_name": LONG_NAMES[name]} | placed
        variable.encoding = location_encoding(axis) if name in _SITES else {}
        state[name] = variable
    state["alert"].attrs |= {
        "flag_values": FlagValues(range(3), np.int8),
        "flag_meanings": " ".join(ALERTS),
    }
    state["alert_change"].attrs |= {key: y.attrs[key] for key in y.attrs.keys() & {"units"}}
    settings: dict[str, Any] = {"dim": cube.dim, "x": cube.x_name, "vector_dim": cube.vector_dim}
    settings |= {"sites": [str(axis.dtype), axis.calendar, axis.has_year_zero]}
    settings |= {"n_components": cube.n_components, "variable": y.name} | watch.keywords
    state.attrs = {FORMAT_KEY: STATE_FORMAT, "cssd_xr_version": __version__}
    return state.assign_attrs(cssd_xr_settings=json.dumps(settings | dict(record)))


# Alerts as a table, and as the jumps of a result.

FROM_STATE = "cssd_xr_alerts"
"""The attribute that marks a result whose jumps are alerts."""

_COLUMNS = "alert", "alert_location", "alert_confirmed", "alert_change", "n_alerts", "provisional"
_AS_JUMP = {"jump_location": "alert_location", "jump_latest": "alert_confirmed"}
_AS_JUMP |= {"jump_change": "alert_change"}


def alert_tables(layout: StateLayout) -> Iterator[pd.DataFrame]:
    """The latest alert of each series that has one, a few chunks at a time."""
    state, labels = with_labels(layout.state, "alert")
    vector_dim = layout.vector_dim
    components = None if vector_dim is None else list(state[vector_dim].values)
    for region in regions_of(state["alert"]):
        part = state[[name for name in _COLUMNS if name in state]].isel(region).compute()
        alert = part["alert"]
        part["provisional"] = part.get("provisional", alert == columns.PROVISIONAL)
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
    for name, variable in variables.items():
        described = attributes_of(name, None, units) | _placed(state)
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
