"""From a state and new samples to the next state."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...kernels.monitoring.state import REFERENCE
from ...series.axis import Axis
from ...series.monitoring.pools import Shared, find_shared, take_scenes
from ...series.monitoring.states import Log, States, in_order, only_new
from ...series.monitoring.watch import Watch
from ..blockwise import Arrays, Operand, Product, map_rows
from ..inputs import Cube
from ..pooling.graphs import boxed, read_after, reduced
from .beginning import as_vectors
from .layout import FILTER, StateLayout, as_arrays, as_states, products_of

References = Arrays
"""The `filters`, `alerts` and new `y` of some reference series, and the one row of `x`."""

Report = Callable[[Log, int], None]
"""It receives a chunk's confirmed alerts, and the number of its samples that were too old."""


def warn_of_old(_log: Log, n_old: int) -> None:
    if n_old:
        warnings.warn(
            f"{n_old:,} samples are not newer than the state, and were left out. If it has not "
            "seen them, and they matter, begin again from a history that has them.",
            stacklevel=2,
        )


def update_state(
    layout: StateLayout,
    cube: Cube,
    pools: Mapping[int, Shared] | None = None,
    report: Report = warn_of_old,
) -> xr.Dataset:
    """A block of a job is given what its `pools` share."""
    operands, found = _operands(layout, cube), boxed(pools or {})
    if layout.settings["common"] and pools is None:
        finish = partial(shared_of, layout.watch)
        if (references := draw_references(layout, cube)).chunks is None:
            found = boxed(finish(joined(references.values.flat)))
        else:
            found = reduced(references.data, joined, finish)
            operands = {name: read_after(operand, found) for name, operand in operands.items()}
    operands["pools"] = Operand(xr.DataArray(xr.Variable((), found)))
    update = partial(_update_rows, layout.watch, layout.axis, report)
    variables = map_rows(update, operands, products_of(layout.axis, layout.vector_dim), {})
    return layout.with_variables(variables)


def _operands(layout: StateLayout, cube: Cube) -> dict[str, Operand]:
    if layout.settings["common"] and cube.x.ndim > 1:
        raise ValueError("The series of a pooled state share their sites, but the new ones do not.")
    return layout.operands() | {
        "y": Operand(cube.y, cube.value_dims),
        "x": Operand(cube.x, [cube.dim]),
    }


def _update_rows(
    watch: Watch, axis: Axis, report: Report, *, y: Any, x: Any, pools: Any, **rows: Any
) -> Arrays:
    states = as_states(rows, axis)
    scenes, n_old = only_new(states, in_order(x, as_vectors(y)))
    report(take_scenes(states, scenes, pools[0], watch), n_old)
    return as_arrays(states, axis)


def draw_references(layout: StateLayout, cube: Cube) -> xr.DataArray:
    """An array of objects, in which the first of each chunk has its `References`."""
    draw = partial(_draw_rows, layout.axis)
    return map_rows(draw, _operands(layout, cube), {"drawn": Product([], object)}, {})["drawn"]


def _draw_rows(axis: Axis, *, y: Any, x: Any, **rows: Any) -> Arrays:
    out, chosen = np.full(len(y), None), np.flatnonzero(rows[FILTER][:, REFERENCE])
    if len(chosen):
        states = as_states({name: each[chosen] for name, each in rows.items()}, axis)
        out[0] = states._asdict() | {"y": as_vectors(y[chosen]), "x": x[:1]}
    return {"drawn": out}


def joined(parts: Iterable[References | None]) -> References | None:
    if not (found := list(filter(None, parts))):
        return None
    whole = {name: np.concatenate([each[name] for each in found]) for name in found[0]}
    return whole | {"x": found[0]["x"]}


def shared_of(watch: Watch, references: References | None) -> dict[int, Shared]:
    if references is None:
        return {}
    states = States(references["filters"], references["alerts"])
    return find_shared(states, in_order(references["x"], references["y"]), watch)
