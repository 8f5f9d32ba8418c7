"""Which series are pooled with which, and the sample that stands for each pool."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ..core.data import pick
from ..cube.call import Call
from ..cube.fitting import operands_of
from ..cube.inputs import CHUNK_VALUES, Cube, pooled_dims
from ..cube.passes import SUMMARY, Arrays, Operand, Product, Reduction, Variables, map_rows, once
from ..kernels.compiler.arrays import Integers
from ..options.request import BANK
from .baseline import varies
from .model import FEWEST_POOLED, Constraints

MOST_SAMPLED, FEWEST_SAMPLED, SAMPLE_VALUES = 4096, 256, 2**25
"""Series in the sample of a pool. There are fewer where all samples would exceed these values."""

MIN_SIZE = 2


@dataclass(frozen=True)
class Plan:
    """The pools of a whole cube, which hold for each of its blocks too.

    A pool has a number, its key. It counts through the places along `apart`, and within each
    through the groups. A series without a label has the key -1.
    """

    pooled: dict[Hashable, int]  # the sizes of the dimensions along which series are alike
    apart: dict[Hashable, int]  # and of the others, with those of sweeps
    counts: pd.Series | None  # of the series in each group, by label
    constraints: Constraints
    n_sampled: int
    references: NDArray[Any] | None = None  # their number in each group, if only they are sampled

    @property
    def n_pools(self) -> int:
        return self.n_groups * math.prod(self.apart.values())

    @property
    def n_groups(self) -> int:
        return 1 if self.counts is None else len(self.counts)

    @property
    def sizes(self) -> NDArray[Any]:
        """The number of series in a pool of each group."""
        return np.array([math.prod(self.pooled.values())] if self.counts is None else self.counts)

    def record(self, cube: Cube) -> dict[str, Any]:
        """What a result says of its pools."""
        record = {"pool": list(map(str, self.pooled)), "common": self.constraints.common}
        return record | {keyword: str(labels.name) for keyword, labels in cube.per_series.items()}


def plan_pools(call: Call) -> Plan | None:
    """None if the call does not pool."""
    cube, request = call
    if request.pool is None:
        return None
    shared_sites = not set(cube.x.dims) & set(cube.series_dims)
    if request.common and not shared_sites:
        raise ValueError(
            f"common={request.common!r} needs sites that the series share, but {cube.x_name!r} "
            "differs between them. Bring them to one axis, or leave out common=."
        )
    if request.paper and request.chooses_smoothness:
        raise ValueError("With pool=, gamma= needs p=. Give both, or give penalty= instead.")
    constraints = Constraints(
        method=call.method,
        min_size=request.min_size or MIN_SIZE,
        model_is_open=request.model is None and request.chooses_smoothness,
        common=shared_sites and request.common in (None, True),
        exact=request.algorithm != BANK and request.changes is None and not request.has_covariates,
    )
    apart, counts = cube.sizes, None
    pooled = {d: apart.pop(d) for d in sorted(pooled_dims(request.pool, cube.series_dims), key=str)}
    if (labels := cube.per_series.get("groups")) is not None:
        counts = count_labels(labels.variable) * (math.prod(pooled.values()) / max(labels.size, 1))
    n_pools = (1 if counts is None else len(counts)) * math.prod(apart.values())
    room = SAMPLE_VALUES // max(n_pools * cube.n_samples * cube.n_components, 1)
    plan = Plan(pooled, apart, counts, constraints, min(max(room, FEWEST_SAMPLED), MOST_SAMPLED))
    if (mask := cube.per_series.get("reference")) is None:
        return plan
    return replace(plan, references=_count_references(plan, mask, labels))


def _count_references(plan: Plan, mask: xr.DataArray, labels: xr.DataArray | None) -> NDArray[Any]:
    """In a pool of each group. The mask is checked on the way."""
    values = _value_counts(mask.variable, most=2)
    if not values.index.isin([0, 1, False, True]).all():
        raise ValueError(
            "reference= must be a mask: True or 1 for a series that is known to be quiet, and "
            "False, 0 or NaN for the others. From labels, make one such as cover == 3."
        )
    if (count := values[values.index == 1].sum()) * plan.sizes.sum() < FEWEST_POOLED * mask.size:
        raise ValueError(
            f"reference= marks {count:g} series, but a pool needs at least {FEWEST_POOLED}. "
            "Mark more, or leave it out."
        )
    n_pooled = math.prod(plan.pooled.values())
    if labels is None or plan.counts is None:
        return np.array([count * n_pooled / mask.size])
    marked = labels.variable.where(mask.variable == 1)
    counts = _value_counts(marked, MOST_GROUPS).reindex(plan.counts.index, fill_value=0)
    return np.asarray(counts) * n_pooled / marked.size


# A seeded sample of each pool's series, which does not depend on how they are chunked.
#
# Each series has a priority, a hash of its place. The sample holds the series with data that have
# the lowest. So the samples of any parts can be merged, in any order.

OVERSAMPLING = 16
"""So many times more series are looked at than are wanted, since many may lie under a mask."""

FEWEST_VALID = 4

_PER_SERIES = "y", "key", "priority"

Sample = Arrays
"""`key`, `priority`, and the operands of a fit, with a row per series or one for all."""


def sampling(plan: Plan, conclude: Callable[[Sample | None], Any]) -> Reduction:
    """The pass that draws the samples of all pools."""
    combine = partial(merge, n_sampled=plan.n_sampled)
    return Reduction(
        "Sampling", lambda cube, _: draw(plan, cube), combine, lambda sample, _: conclude(sample)
    )


def key_operands(plan: Plan, cube: Cube) -> dict[str, Operand]:
    """What `keys_of` takes."""
    place, groups = cube.numbers(plan.apart), cube.per_series.get("groups")
    return {"place": Operand(place), "groups": Operand(groups)}


def keys_of(plan: Plan, place: NDArray[Any], groups: NDArray[Any] | None) -> NDArray[np.int64]:
    if plan.counts is None:
        return place
    # An index of its own: while pandas 2 builds a shared one's table, other threads find no label.
    group = pd.Index(plan.counts.index.array).get_indexer(pd.Index(groups))
    return np.where(group < 0, -1, place * plan.n_groups + group)


def priority_of(number: NDArray[Any]) -> NDArray[np.uint64]:
    return pd.util.hash_array(number + 1)


def sample_operands(plan: Plan, cube: Cube) -> dict[str, Operand]:
    """What decides whether a series is in the sample of its pool."""
    reference, number = cube.per_series.get("reference"), cube.numbers(plan.pooled)
    return key_operands(plan, cube) | {"reference": Operand(reference), "number": Operand(number)}


def draw(plan: Plan, cube: Cube) -> Variables:
    operands = operands_of(cube) | sample_operands(plan, cube)
    operands["smoothness"] = Operand(cube.smoothness)
    return map_rows(partial(_draw_rows, plan), operands, {SUMMARY: Product([], object)}, {})


def _draw_rows(
    plan: Plan, *, number: Any, place: Any, groups: Any, reference: Any, **data: Any
) -> Arrays:
    y = data["y"]
    key = np.broadcast_to(keys_of(plan, place, groups), len(y))
    priority = np.broadcast_to(priority_of(number), len(y))
    key = key if reference is None else np.where(reference == 1, key, -1)
    sizes = plan.sizes if plan.references is None else plan.references.clip(1)
    shares = OVERSAMPLING * plan.n_sampled / sizes[key % plan.n_groups]
    waiting = np.flatnonzero((key >= 0) & (priority / 2.0**64 <= shares))
    waiting, rows = waiting[np.argsort(priority[waiting], kind="stable")], waiting[:0]
    while len(waiting):
        some, waiting = np.split(waiting, [plan.n_sampled])
        values = y[some].reshape(len(some), y.shape[1], math.prod(y.shape[2:]))
        usable = np.isfinite(values).all(axis=2).sum(axis=1) >= FEWEST_VALID
        usable &= varies(values).any(axis=1)
        rows = np.append(rows, some[usable])
        keys, counts = np.unique(key[rows], return_counts=True)
        waiting = waiting[~np.isin(key[waiting], keys[counts >= plan.n_sampled])]

    found = {name: array for name, array in data.items() if array is not None}
    found |= {"key": key, "priority": priority}
    return {SUMMARY: once(rows_of(found, rows) if len(rows) else None, len(y))}


def rows_of(arrays: Mapping[str, Any], rows: Integers) -> dict[str, Any]:
    return {name: each if each is None else pick(each, rows) for name, each in arrays.items()}


def by_key(keys: NDArray[Any]) -> Iterator[tuple[Any, Integers]]:
    """Each key, and the rows that have it."""
    return ((key, np.flatnonzero(keys == key)) for key in np.unique(keys).tolist())


def by_pool(sample: Sample | None) -> Iterator[tuple[int, Sample]]:
    """Each pool's key and sample, in the order of the priorities."""
    if sample:
        for key, rows in by_key(sample["key"]):
            yield key, rows_of(sample, rows[np.argsort(sample["priority"][rows])])


def merge(samples: Iterable[Sample], n_sampled: int) -> Sample | None:
    """The sample of all the parts together."""
    whole: list[Sample] = []
    waiting, n_waiting = [], 0
    for sample in samples:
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
    if len(samples) == 1 and kept.all():
        return samples[0]
    parts = np.split(kept, np.cumsum([len(each["y"]) for each in samples[:-1]]))

    def joined(name: str) -> NDArray[Any]:
        if name not in _PER_SERIES and serves_all(samples, name):
            return samples[0][name]
        pairs = zip((each[name] for each in samples), map(np.flatnonzero, parts), strict=True)
        return np.concatenate([array[rows % len(array)] for array, rows in pairs])

    return {name: joined(name) for name in samples[0]}


def serves_all(parts: list[Arrays], name: str) -> bool:
    """Whether all have one and the same row of this array."""
    rows = [each[name] for each in parts]
    return all(len(row) == 1 and np.array_equal(row, rows[0], equal_nan=True) for row in rows)


MOST_GROUPS = 10_000


def _value_counts(labels: xr.Variable, most: int) -> pd.Series:
    """Without NaN. Lazy labels are read a slab at a time, until there are over `most` of them."""
    labels = labels if labels.ndim else labels.set_dims("<series>")
    step = max(CHUNK_VALUES * len(labels) // max(labels.size, 1), 1)
    counts = pd.Series([], dtype=np.int64)
    for start in range(0, len(labels), step):
        more = pd.Series(labels[start : start + step].values.ravel()).value_counts()
        counts = counts.add(more, fill_value=0) if len(counts) else more
        if len(counts) > most:
            break
    return counts


def count_labels(labels: xr.Variable) -> pd.Series:
    """How often each label occurs, in their order. NaN and "" are no labels."""
    if len(counts := _value_counts(labels, MOST_GROUPS)) > MOST_GROUPS:
        raise ValueError(
            f"groups= has over {MOST_GROUPS:,} different labels. Give classes, such as land "
            "cover or tiles, and not measurements."
        )
    counts = counts[[label != "" for label in counts.index]]
    if not len(counts):
        raise ValueError("groups= has no label at all. Label the series, or leave it out.")
    try:
        return counts.sort_index()
    except TypeError:
        raise TypeError("groups= mixes numbers and text. Give labels of one type.") from None
