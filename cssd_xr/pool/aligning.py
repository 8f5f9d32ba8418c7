"""Pooling series that each have their own sites, but mostly the same ones, as stations do.

A shared signal needs one axis. So each block is spread over all the sites that any series has, and
its result is brought back to the series' own samples.
"""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..cube.call import Call
from ..cube.inputs import CHUNK_VALUES, Cube
from ..cube.layout import JUMP, VARIABLES
from ..cube.passes import Analysis, Reduction, Variables
from ..kernels.compiler.arrays import Floats

MOST_CELLS, FEWEST_AT_A_SITE = 4, 2
"""The axis may have so many cells for each sample, and its average site needs so many series."""

_AXIS = "<axis>"


@dataclass(frozen=True)
class Aligning(Analysis):
    inner: Analysis  # of the series on one axis
    sites: Floats  # sorted, as offsets from `origin`
    origin: int

    @classmethod
    def of(
        cls, call: Call, keywords: Mapping[str, Any], analysis_of: Callable[..., Analysis]
    ) -> "Aligning | None":
        """None if the call stays as it is."""
        if (aligned := on_one_axis(call)) is call:
            return None
        return cls(analysis_of(aligned, keywords), aligned.cube.x.values, int(aligned.cube.origin))

    @property
    def reductions(self) -> list[Reduction]:
        return [
            each._replace(summarise=partial(self._summarise, each))
            for each in self.inner.reductions
        ]

    def _summarise(self, reduction: Reduction, cube: Cube, earlier: xr.DataArray) -> Variables:
        return reduction.summarise(_aligned(cube, self.sites, self.origin), earlier)

    def part_of(self, outcome: Any, region: Mapping[Hashable, slice]) -> Any:
        return self.inner.part_of(outcome, region)

    def apply(self, cube: Cube, outcome: xr.DataArray) -> Variables:
        variables = self.inner.apply(_aligned(cube, self.sites, self.origin), outcome)
        column, sample = _places(cube, self.sites, self.origin)
        for name, array in variables.items():
            if cube.dim in array.dims:
                variables[name] = _taken(array, column, cube.dim, VARIABLES[name].missing)
        index = variables["jump_index"].rename({JUMP: cube.dim})
        variables["jump_index"] = _taken(sample, index, cube.dim, -1).rename({cube.dim: JUMP})
        return variables

    def warm_up(self, cube: Cube) -> None:
        sites = xr.DataArray(np.arange(float(cube.n_samples)), dims=[cube.dim])
        self.inner.warm_up(replace(cube, x=sites, origin=xr.DataArray(self.origin)))

    def assemble(self, cube: Cube, variables: Variables, keywords: Mapping[str, Any]) -> xr.Dataset:
        return self.inner.assemble(cube, variables, keywords)


def on_one_axis(call: Call) -> Call:
    """The call itself, unless it wants a shared signal and its sites allow one only this way."""
    cube, request = call
    if request.pool is None or request.common is False or cube.x.ndim == 1 or not cube.x.size:
        return call
    origin = int(cube.origin[(0,) * cube.origin.ndim])
    sites = _shared_sites(cube, origin)
    return call if sites is None else Call(_aligned(cube, sites, origin), request)


def _shift(cube: Cube, origin: int) -> xr.DataArray:
    """From each series' own origin to this one."""

    def offsets(own: Any) -> Floats:
        return cube.axis.zero(np.asarray(own - origin))

    return xr.apply_ufunc(offsets, cube.origin, dask="parallelized", output_dtypes=[float])


def _shared_sites(cube: Cube, origin: int) -> Floats | None:
    """All distinct sites, unless a series repeats one, or most cells would be empty.

    Lazy sites are read for this, a slab at a time.
    """
    x = (cube.x + _shift(cube, origin)).variable.transpose(..., cube.dim)
    sites, n_samples, step = np.empty(0), 0, max(CHUNK_VALUES * len(x) // x.size, 1)
    for start in range(0, len(x), step):
        slab = np.sort(x[start : start + step].values)
        present = slab[np.isfinite(slab)]
        sites, n_samples = np.union1d(sites, present), n_samples + len(present)
        if len(sites) > MOST_CELLS * cube.n_samples or (slab[..., 1:] == slab[..., :-1]).any():
            return None
    n_cells = math.prod(x.shape[:-1]) * len(sites)
    is_dense = 0 < FEWEST_AT_A_SITE * len(sites) <= n_samples and n_cells <= MOST_CELLS * n_samples
    return sites if is_dense else None


def _places(cube: Cube, sites: Floats, origin: int) -> tuple[xr.DataArray, xr.DataArray]:
    """Each sample's place on the axis, and each place's sample. Either is -1 if there is none."""

    def both(x: Floats) -> tuple[Any, Any]:
        column = np.where(np.isfinite(x), np.searchsorted(sites, x), -1)
        sample = np.full((*x.shape[:-1], len(sites) + 1), -1)
        np.put_along_axis(sample, column, np.arange(x.shape[-1]), -1)
        return column, sample[..., :-1]

    meta = np.empty(0, np.int64)
    column, sample = xr.apply_ufunc(
        both,
        cube.x + _shift(cube, origin),
        input_core_dims=[[cube.dim]],
        output_core_dims=[[cube.dim], [_AXIS]],
        dask="parallelized",
        dask_gufunc_kwargs={"meta": (meta, meta), "output_sizes": {_AXIS: len(sites)}},
    )
    return column, sample.rename({_AXIS: cube.dim})


def _taken(array: xr.DataArray, index: xr.DataArray, dim: Hashable, missing: Any) -> xr.DataArray:
    """The values at `index` along `dim`, and `missing` where that is -1."""
    dtype = np.result_type(array.dtype, np.float32) if missing != missing else array.dtype

    def take(values: Any, at: Any) -> Any:
        lead = np.broadcast_shapes(values.shape[:-1], at.shape[:-1])
        values, at = (np.broadcast_to(each, (*lead, each.shape[-1])) for each in (values, at))
        return np.where(at < 0, missing, np.take_along_axis(values, at, -1)).astype(dtype)

    source = xr.DataArray(array.variable).rename({dim: _AXIS})
    taken = xr.apply_ufunc(
        take,
        *xr.unify_chunks(source, index),
        input_core_dims=[[_AXIS], [dim]],
        output_core_dims=[[dim]],
        dask="parallelized",
        dask_gufunc_kwargs={"meta": np.empty(0, dtype), "allow_rechunk": True},
    )
    return taken.transpose(..., *array.dims)


def _aligned(cube: Cube, sites: Floats, origin: int) -> Cube:
    sample = _places(cube, sites, origin)[1]

    def spread(array: Any) -> Any:
        is_sampled = array is not None and cube.dim in array.dims
        return _taken(array, sample, cube.dim, np.nan) if is_sampled else array

    labels = cube.y.coords.to_dataset().drop_dims([cube.dim], errors="ignore").coords
    return replace(
        cube,
        y=spread(cube.y).assign_coords(labels),
        x=xr.DataArray(sites, dims=[cube.dim]),
        origin=xr.DataArray(np.int64(origin)),
        delta=spread(cube.delta),
        covariates=spread(cube.covariates),
        known=None if cube.known is None else cube.known + _shift(cube, origin),
    )
