"""Which series are pooled with which."""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ...series.pooled.estimate import FEWEST_FOR_NULL, Wishes
from ...series.pooled.fit import Pool
from ...series.settings import AUTO, BEAM, Default
from ..calls import Call
from ..inputs import name_in_result
from .groups import count_labels

EVERY = "all"

MOST_SAMPLED, FEWEST_SAMPLED, SAMPLE_VALUES = 4096, 256, 2**25
"""Series in the sample of a pool. There are fewer where all samples would exceed these values."""

MIN_SIZE = 2


@dataclass(frozen=True)
class Plan:
    """The pools of a whole cube, for a call on it or on a block that begins at `starts`.

    A pool has a number, its key. It counts through the places along `apart`, and within each
    through the groups. A series without a label has the key -1.
    """

    pooled: dict[Hashable, int]  # the sizes of the dimensions along which series are alike
    apart: dict[Hashable, int]  # and of the others, with those of sweeps
    counts: pd.Series | None  # of the series in each group, by label
    wishes: Wishes
    n_sampled: int
    starts: Mapping[Hashable, int] = field(default_factory=dict)
    pools: Mapping[int, Pool] | None = None  # once they are estimated

    @property
    def n_groups(self) -> int:
        return 1 if self.counts is None else len(self.counts)

    @property
    def sizes(self) -> NDArray[Any]:
        """The number of series in a pool of each group."""
        return np.array([math.prod(self.pooled.values())] if self.counts is None else self.counts)

    def isel(self, region: Mapping[Hashable, slice], **_: Any) -> "Plan":
        """For a part of the series."""
        moved = {dim: self.starts.get(dim, 0) + cut.start for dim, cut in region.items()}
        return replace(self, starts={**self.starts, **moved})

    def record(self, call: Call) -> dict[str, Any]:
        """What a result's attributes say of the pooling."""
        found = {"pool": list(map(str, self.pooled)), "common": self.wishes.common}
        found |= {} if call.groups is None else {"groups": str(name_in_result(call.groups))}
        if self.sizes.max() < FEWEST_FOR_NULL or not self.wishes.exact:
            return found
        model = AUTO if self.wishes.model_is_open else call.settings.model
        found |= {"algorithm": AUTO} if call.settings.algorithm == BEAM else {}
        return found | {"model": model, "min_size": self.wishes.min_size}

    def places(self, dims: Mapping[Hashable, int], like: Mapping[Hashable, Any]) -> xr.DataArray:
        """The number of each series along `dims`. `like` has the sizes here, or the chunks."""
        number = xr.DataArray(np.int64(0))
        for dim, size in dims.items():
            along = xr.DataArray(self.starts.get(dim, 0) + np.arange(np.sum(like[dim])), dims=[dim])
            number = number * size + (
                along.chunk({dim: like[dim]}) if np.ndim(like[dim]) else along
            )
        return number


def means_every(named: list[Any], dims: Collection[Hashable]) -> bool:
    """Whether `named` is the word for all dimensions, which yields to a dimension of that name."""
    return named == [EVERY] and EVERY not in dims


def pooled_dims(pool: Any, dims: Sequence[Hashable]) -> list[Hashable] | None:
    """Those of the series' `dims` that `pool` names, or None if it asks for no pooling."""
    if pool is None or pool is False or (isinstance(pool, list | tuple) and not pool):
        return None
    named = list(pool) if isinstance(pool, list | tuple) else [pool]
    if means_every(named, dims) or (len(named) == 1 and named[0] is True):
        return list(dims)
    if unknown := [name for name in named if name_in_result(name) not in dims]:
        raise ValueError(f"pool names {unknown[0]!r}. Use some of {list(dims)}, or True for all.")
    return list(dict.fromkeys(map(name_in_result, named)))


def plan_pools(call: Call, arguments: Mapping[str, Any]) -> Plan | None:
    """None if the call does not pool. A job's blocks come with the plan of the whole."""
    pool, common, cube = arguments.get("pool"), arguments.get("common"), call.cube
    if isinstance(pool, Plan):
        return pool
    if (dims := pooled_dims(pool, cube.series_dims)) is None:
        for name in "groups", "common":
            if arguments.get(name) is not None:
                raise ValueError(f"{name} works only with pool. Add pool=True, or leave it out.")
        return None
    if common not in (None, True, False):
        raise TypeError(f"common={common!r} must be True, False or None.")
    shared_sites = not set(cube.x.dims) & set(cube.series_dims)
    if common and not shared_sites:
        raise ValueError(
            f"common=True needs sites that the series share, but {cube.x_name!r} differs between "
            "them. Bring them to one axis, or leave common out."
        )
    if call.settings.paper and call.smoothness is None:
        raise ValueError("With pool, gamma needs p. Give both, or give penalty instead.")

    sizes = {dim: cube.y.sizes[dim] for dim in cube.series_dims}
    for array in cube.delta, cube.parameter(call.settings.smoothness_name, call.smoothness):
        sizes |= {} if array is None else {d: n for d, n in array.sizes.items() if d != cube.dim}
    pooled = {dim: sizes.pop(dim) for dim in sorted(dims, key=str)}
    wishes = Wishes(
        call.settings,
        MIN_SIZE if arguments.get("min_size") is None else call.settings.min_size,
        isinstance(arguments.get("model", Default()), Default) and call.smoothness is None,
        shared_sites and common in (None, True),
        arguments.get("algorithm") != BEAM
        and arguments.get("changes") is None
        and cube.covariates is None,
    )
    plan = Plan(pooled, sizes, _counts(call, pooled), wishes, MOST_SAMPLED)
    values = plan.n_groups * math.prod(sizes.values()) * cube.n_samples * cube.n_components
    room = max(SAMPLE_VALUES // max(values, 1), FEWEST_SAMPLED)
    return replace(plan, n_sampled=min(room, MOST_SAMPLED))


def _counts(call: Call, pooled: Mapping[Hashable, int]) -> pd.Series | None:
    """The number of series that a pool of each group holds."""
    if call.groups is None:
        return None
    labels = call.cube.y[name_in_result(call.groups)].variable.to_base_variable()
    if clash := set(labels.dims) & set(call.cube.value_dims):
        raise ValueError(f"groups varies along {clash.pop()!r}. Give one label to each series.")
    return count_labels(labels) * (math.prod(pooled.values()) / max(labels.size, 1))
