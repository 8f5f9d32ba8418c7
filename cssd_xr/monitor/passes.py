"""The passes that begin a state from a history, and that take new samples into it.

A pooled state needs a pass of its own before either: one that samples the history, or one that
finds what the reference series share in the new scenes.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..conventions.variables import read_nodata
from ..core.axis import Axis
from ..core.data import check_components, make_data, pick
from ..core.families import first_fault, link, without_faults
from ..cube.call import Call, read_call
from ..cube.fitting import operands_of
from ..cube.inputs import Cube
from ..cube.passes import (
    SUMMARY,
    Analysis,
    Arrays,
    Operand,
    Passes,
    Product,
    Reduction,
    Variables,
    map_rows,
    once,
)
from ..kernels.compiler.arrays import Flags
from ..kernels.monitoring.advance import Scenes
from ..kernels.monitoring.state import N_SAMPLES, REFERENCES, UNTIL
from ..options.request import noise_keyword
from ..options.table import NEIGHBOURS, is_spread
from ..options.values import warn
from ..pool.sampling import (
    FEWEST_VALID,
    Plan,
    Sample,
    by_pool,
    keys_of,
    plan_pools,
    priority_of,
    sample_operands,
    sampling,
)
from .layout import (
    FIELD,
    FILTER,
    STATE,
    Report,
    StateLayout,
    as_arrays,
    as_states,
    assemble_state,
    products_of,
    stored_axis,
)
from .matching import from_zero
from .pools import PoolHistory, Shared, find_shared, read_history, take_pooled_history, take_scenes
from .states import States, advance, compile_monitor, in_order, new_states, take_history, valid_in
from .watch import Watch, read_watch


@dataclass(frozen=True)
class Beginning(Analysis):
    """From a history to the first state."""

    label = "Learning"

    watch: Watch
    plan: Plan | None
    is_counted: bool  # the samples have no sites but their numbers, so a missing one counts too

    @classmethod
    def of(cls, call: Call, keywords: Mapping[str, Any]) -> "Beginning":
        if call.request.common == NEIGHBOURS:
            raise ValueError(
                f"common={NEIGHBOURS!r} works only in fit: it corrects each neighbour by its whole "
                "record, which a monitor does not keep. Use common=True, with groups= for regions."
            )
        cube = call.cube
        if call.request.pool is not None and cube.n_samples < FEWEST_VALID:
            raise ValueError(
                f"With pool=, some series need {FEWEST_VALID} valid samples of history, to show "
                "what they share. Begin when more have arrived, or leave out pool=."
            )
        keywords = {**keywords, "has_delta": cube.delta is not None}
        watch = read_watch(cube.axis, cube.n_components, keywords)
        return cls(watch, plan_pools(call), cube.x_name is None)

    @property
    def reductions(self) -> list[Reduction]:
        if self.plan is None:
            return []
        drawing = sampling(self.plan, partial(read_pools, self.plan, self.watch))
        return [drawing._replace(summarise=lambda cube, _: drawing.summarise(from_zero(cube), _))]

    def apply(self, cube: Cube, outcome: xr.DataArray) -> Variables:
        operands, axis = _samples(from_zero(cube)), stored_axis(cube.axis)
        if self.plan is not None:
            operands |= sample_operands(self.plan, cube) | {"pools": Operand(outcome)}
        products, sizes = products_of(axis, cube.vector_dim), {FIELD: self.watch.parts.end}
        return map_rows(partial(self._rows, axis), operands, products, sizes)

    def _rows(self, axis: Axis, y: Any, x: Any, delta: Any, **rows: Any) -> Arrays:
        check_components(as_vectors(y))
        states, watch = new_states(len(y), self.watch), self.watch._replace(holds=True)
        history = as_scenes(x, y, delta, watch, warns=True)
        if self.plan is None:
            take_history(states, history, watch)
        else:
            keys = np.broadcast_to(keys_of(self.plan, rows["place"], rows["groups"]), len(y))
            priorities = np.broadcast_to(priority_of(rows["number"]), len(y))
            if rows["reference"] is not None:
                priorities = np.where(rows["reference"] == 1, priorities, ~np.uint64(0))
            take_pooled_history(states, history, keys, priorities, rows["pools"][0], watch)
        if self.is_counted:
            states.filters[:, UNTIL] = np.fmax.reduce(x, axis=1, initial=-np.inf)
        return as_arrays(states, Report([], 0, 0), axis)

    def warm_up(self, cube: Cube) -> None:
        compile_monitor()

    def assemble(self, cube: Cube, variables: Variables, keywords: Mapping[str, Any]) -> xr.Dataset:
        record: dict[str, Any] = {"nodata": read_nodata(keywords.get("nodata")), "common": False}
        given = keywords.get(noise_keyword(keywords))
        if cube.delta is not None:  # What an update takes, unless it is given another.
            is_number = not cube.delta.ndim
            record["noise"] = float(cube.delta) if is_number else getattr(given, "name", None)
        if (plan := self.plan) is not None:
            record |= {"pool": list(map(str, plan.pooled)), "common": plan.constraints.common}
        return assemble_state(cube, self.watch, variables, record)


def read_history_call(array: xr.DataArray, dim: Hashable, keywords: Mapping[str, Any]) -> Call:
    """A monitor's `false_alarm` is a rate of its own, and no price of a fit."""
    if is_spread(keywords.get("delta")):
        raise ValueError(
            "delta='spread' works only in fit: the spread of a whole record is not known while it "
            "grows. Give a number, such as the standard deviation of the history."
        )
    if not array.sizes.get(dim, 1):  # Dask cannot map over an empty dimension.
        array = array.copy(data=np.empty(array.shape, array.dtype))
    own = {"false_alarm": None, "model": keywords.get("model") or "spline"}
    return read_call("fit", array, dim, {**keywords, **own})


def read_pools(plan: Plan, watch: Watch, sample: Sample | None) -> dict[int, PoolHistory | None]:
    if not sample:
        warn(
            f"No series has {FEWEST_VALID} valid samples that differ, so the history shows nothing "
            "that they share, and each is watched by itself. Begin again when more have arrived."
        )
        return {}
    pools = {}
    for key, own in by_pool(sample):
        x = own["x"][:1] if plan.constraints.common else own["x"]
        history = as_scenes(x, own["y"], own.get("delta"), watch)
        pools[key] = read_history(history, own["priority"], plan.constraints, watch)
    return pools


def as_vectors(y: Any) -> Any:
    return y if y.ndim == 3 else y[..., None]


def as_scenes(x: Any, y: Any, delta: Any, watch: Watch, warns: bool = False) -> Scenes:
    """A value that the family cannot have is left out, since its series must go on."""
    y, family = as_vectors(y), watch.method.family
    delta = delta if delta is None or delta.ndim == 2 else delta[:, None]
    if family != "normal" and (fault := first_fault(data := make_data(x, y, delta), family)):
        kept = without_faults(data, family)
        if warns:
            count = np.count_nonzero(np.isfinite(y) & np.isnan(kept))
            warn(f"{fault} Such values are left out, of which there are {count:,}.")
        y = kept
    return in_order(x, link(family, y), delta)


def _samples(cube: Cube) -> dict[str, Operand]:
    return {name: operands_of(cube)[name] for name in ("y", "x", "delta")}


LEFT_OUT = "A series takes only samples after its latest, and none that is dated far in the future."


@dataclass(frozen=True)
class Updating(Passes):
    """From new samples to the next state. The cube brings the present one as its `per_series`."""

    label = "Updating"

    watch: Watch
    axis: Axis
    has_common: bool
    is_counted: bool
    # A job reports what is left out by itself. Its input may hold what the state has taken:
    warns: bool = True
    is_whole: bool = False  # all of that,
    is_known: Flags | None = None  # or some, at these places

    @classmethod
    def of(cls, layout: StateLayout, **more: Any) -> "Updating":
        settings = layout.settings
        return cls(layout.watch, layout.axis, settings["common"], settings["x"] is None, **more)

    @property
    def reductions(self) -> list[Reduction]:
        return [Reduction("Sampling", self._draw, _joined, self._shared)] * self.has_common

    def _operands(self, cube: Cube) -> dict[str, Operand]:
        cores: dict[str, Any] = {FILTER: [FIELD], "alert_change": cube.value_dims[1:]}
        state = {name: Operand(cube.per_series[name], cores.get(name, ())) for name in STATE}
        return state | _samples(cube)

    def _draw(self, cube: Cube, _earlier: Any) -> Variables:
        return map_rows(self._draw_rows, self._operands(cube), {SUMMARY: Product([], object)}, {})

    def _draw_rows(self, y: Any, x: Any, delta: Any, **rows: Any) -> Arrays:
        """The `filters` and `alerts` of the reference series, and their new samples."""
        if not len(chosen := np.flatnonzero(rows[FILTER][:, REFERENCES] > 0)):
            return {SUMMARY: once(None, len(y))}
        own = {name: each[chosen] for name, each in rows.items()}
        delta = None if delta is None else pick(delta, chosen)
        scenes = as_scenes(pick(x, chosen), y[chosen], delta, self.watch)
        drawn = {name: np.broadcast_to(getattr(scenes, name), scenes.y.shape[:2]) for name in _OWN}
        drawn |= as_states(own, self.axis, self.watch)._asdict() | {"y": scenes.y}
        return {SUMMARY: once(drawn, len(y))}

    def _shared(self, drawn: Arrays | None, _earlier: Any) -> dict[int, Shared]:
        if drawn is None:
            return {}
        states = States(drawn["filters"], drawn["alerts"])
        return find_shared(states, in_order(drawn["x"], drawn["y"], drawn["delta"]), self.watch)

    def apply(self, cube: Cube, outcome: xr.DataArray) -> Variables:
        operands = self._operands(cube) | {"pools": Operand(outcome)}
        products = products_of(self.axis, cube.vector_dim)
        products[FILTER] = Product([NEXT_FIELD], float)
        found = map_rows(self._rows, operands, products, {NEXT_FIELD: self.watch.parts.end})
        return found | {FILTER: found[FILTER].rename({NEXT_FIELD: FIELD})}

    def _rows(self, y: Any, x: Any, delta: Any, pools: Any, **rows: Any) -> Arrays:
        states = as_states(rows, self.axis, self.watch)
        before = states.filters[:, N_SAMPLES].copy()
        scenes = as_scenes(x, y, delta, self.watch, warns=True)
        if self.has_common:
            log = take_scenes(states, scenes, pools[0], self.watch)
        else:
            log = advance(states, scenes, self.watch)
        if self.is_counted:
            states.filters[:, UNTIL] = np.fmax(states.filters[:, UNTIL], x.max(axis=1))

        offered, taken = valid_in(scenes), states.filters[:, N_SAMPLES] - before
        if self.is_known is not None:
            offered = offered[:, ~self.is_known[np.argsort(x[0], kind="stable")]]
        n_left = int((offered.sum(axis=1) - taken - self.is_whole * before).clip(0).sum())
        if n_left and self.warns:
            warn(
                f"{n_left:,} samples are not newer than the state, and were left out. {LEFT_OUT} "
                "If they are new to it and matter, begin again from a history that has them."
            )
        return as_arrays(states, Report(log, int(taken.sum()), n_left), self.axis)

    def warm_up(self, cube: Cube) -> None:
        compile_monitor()


_OWN, NEXT_FIELD = ("x", "delta"), "<field>"


def _joined(parts: Iterable[Arrays]) -> Arrays | None:
    if not (found := list(parts)):
        return None
    return {name: np.concatenate([each[name] for each in found]) for name in found[0]}
