"""A seeded sample of each pool's series, which does not depend on how they are chunked.

Each series has a priority, a hash of its place. The sample holds the series with data that have
the lowest. So the samples of any parts can be merged, in any order.
"""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ..blockwise import Arrays, Operand, Product, map_rows
from ..calls import Call
from ..fitting import operands_of
from ..inputs import name_in_result
from .plan import Plan

OVERSAMPLING = 16
"""So many times more series are looked at than are wanted, since many may lie under a mask."""

FEWEST_VALID = 4

_PER_SERIES = "y", "key", "priority"

Sample = Arrays
"""`key`, `priority`, and the operands of a fit, with a row per series or one for all."""


def keyed_operands(call: Call, plan: Plan) -> dict[str, Operand]:
    """The data and the smoothness, with what `keys_of` takes."""
    cube, like = call.cube, extents(call, plan)
    smoothness = cube.parameter(call.settings.smoothness_name, call.smoothness)
    labels = None
    if call.groups is not None:
        labels = xr.DataArray(cube.y[name_in_result(call.groups)].variable.to_base_variable())
    more = {"smoothness": smoothness, "label": labels, "place": plan.places(plan.apart, like)}
    return operands_of(cube) | {name: Operand(array) for name, array in more.items()}


def extents(call: Call, plan: Plan) -> dict[Any, Any]:
    return plan.apart | dict(call.cube.y.sizes) | dict(call.cube.y.variable.chunksizes)


def keys_of(plan: Plan, place: NDArray[Any], label: NDArray[Any] | None) -> NDArray[np.int64]:
    if plan.counts is None:
        return place
    group = plan.counts.index.get_indexer(pd.Index(label))
    return np.where(group < 0, -1, place * plan.n_groups + group)


def priority_of(number: NDArray[Any]) -> NDArray[np.uint64]:
    return pd.util.hash_array(number + 1)


def draw(call: Call, plan: Plan, operands: dict[str, Operand]) -> xr.DataArray:
    """An array of objects, in which the first of each chunk is its `Sample`, and the rest None."""
    number = Operand(plan.places(plan.pooled, extents(call, plan)))
    product = {"sample": Product([], object)}
    return map_rows(partial(_draw_rows, plan), operands | {"number": number}, product, {})["sample"]


def _draw_rows(plan: Plan, *, number: Any, place: Any, label: Any, **data: Any) -> Arrays:
    y = data["y"]
    key = np.broadcast_to(keys_of(plan, place, label), len(y))
    priority = np.broadcast_to(priority_of(number), len(y))
    shares = OVERSAMPLING * plan.n_sampled / plan.sizes[key % plan.n_groups]
    waiting = np.flatnonzero((key >= 0) & (priority / 2.0**64 <= shares))
    waiting, rows = waiting[np.argsort(priority[waiting], kind="stable")], waiting[:0]
    while len(waiting):
        some, waiting = np.split(waiting, [plan.n_sampled])
        valid = np.isfinite(y[some]).reshape(len(some), y.shape[1], math.prod(y.shape[2:]))
        rows = np.append(rows, some[valid.all(axis=2).sum(axis=1) >= FEWEST_VALID])
        keys, counts = np.unique(key[rows], return_counts=True)
        waiting = waiting[~np.isin(key[waiting], keys[counts >= plan.n_sampled])]

    found = {name: array for name, array in data.items() if array is not None}
    found |= {"key": key, "priority": priority}
    out = np.full(len(y), None)
    if len(rows):
        out[0] = {name: each[rows] if len(each) > 1 else each for name, each in found.items()}
    return {"sample": out}


def merge(samples: Iterable[Sample | None], n_sampled: int) -> Sample | None:
    """The sample of all the parts together."""
    whole: list[Sample] = []
    waiting, n_waiting = [], 0
    for sample in filter(None, samples):
        waiting.append(sample)
        n_waiting += len(sample["y"])
        if n_waiting > n_sampled + sum(len(each["y"]) for each in whole):
            whole, waiting, n_waiting = [_lowest(whole + waiting, n_sampled)], [], 0
    return _lowest(whole + waiting, n_sampled) if whole or waiting else None


def _lowest(samples: list[Sample], n_sampled: int) -> Sample:
    key, priority = (np.concatenate([each[name] for each in samples]) for name in _PER_SERIES[1:])
    order = np.lexsort([priority, key])
    kept = np.empty(len(key), bool)
    kept[order] = np.arange(len(key)) - np.searchsorted(key[order], key[order]) < n_sampled
    parts = np.split(kept, np.cumsum([len(each["y"]) for each in samples[:-1]]))

    def joined(name: str) -> NDArray[Any]:
        if _serves_all(samples, name):
            return samples[0][name]
        rows = (
            np.flatnonzero(part) % len(each[name])
            for each, part in zip(samples, parts, strict=True)
        )
        return np.concatenate([each[name][at] for each, at in zip(samples, rows, strict=True)])

    return {name: joined(name) for name in samples[0]}


def _serves_all(samples: list[Sample], name: str) -> bool:
    first = samples[0][name]
    return name not in _PER_SERIES and all(
        len(each[name]) == 1 and np.array_equal(each[name], first, equal_nan=True)
        for each in samples
    )
