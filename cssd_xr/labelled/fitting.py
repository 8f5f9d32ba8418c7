"""Fits and paths of many series, as labelled results."""

from collections.abc import Hashable, Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..kernels import records
from ..kernels.compiler.arrays import Floats
from ..kernels.records import Results
from ..series.axis import Axis
from ..series.block import Data, make_data
from ..series.components import check_components
from ..series.correlation import check_correlation
from ..series.path import trace
from ..series.prepare import Prepared
from ..series.search import fit_data
from ..series.settings import AUTO, Settings
from .blockwise import Arrays, Operand, Product, map_rows
from .covariates import COVARIATE
from .inputs import Cube
from .known import KNOWN
from .layout import COMPONENT, JUMP, OF_FIT, OF_PATH, PATH, SAMPLE, VARIABLES

_SUMMARY = {
    "status": records.STATUS,
    "n_jumps": records.N_JUMPS,
    "n_valid": records.N_VALID,
    "objective": records.OBJECTIVE,
    "noise": records.NOISE,
    "bandwidth": records.BANDWIDTH,
    "penalty": records.PENALTY,
    "p": records.P,
    "gamma": records.GAMMA,
}
_OF_COVARIATES = "coefficient", "coefficient_stderr", "covariate_effect"
_ONCE_PER_PATH = (
    "outlier",
    "season",
    "n_fits",
    "sample_noise",
    "season_period",
    "hints",
    *_OF_COVARIATES,
)


def operands_of(cube: Cube) -> dict[str, Operand]:
    """The data, as `as_data` takes them."""
    per_sample = cube.delta is not None and cube.dim in cube.delta.dims
    return {
        "y": Operand(cube.y, cube.value_dims),
        "x": Operand(cube.x, [cube.dim]),
        "delta": Operand(cube.delta, [cube.dim] if per_sample else []),
        "known": Operand(cube.known, [KNOWN]),
        "covariates": Operand(cube.covariates, [cube.dim, COVARIATE]),
    }


def as_data(
    y: Any,
    x: Floats,
    delta: Floats | None,
    known: Floats | None = None,
    covariates: Floats | None = None,
) -> Data:
    delta = delta if delta is None or delta.ndim == 2 else delta[:, None]
    check_components(y := y if y.ndim == 3 else y[..., None], stacklevel=1)
    return make_data(x, y, delta, known, covariates)


def fit_cube(
    cube: Cube,
    settings: Settings,
    smoothness: xr.DataArray | None,
    price: xr.DataArray | None,
    slots: int,
    cross_validated: bool = False,
) -> dict[str, xr.DataArray]:
    """If the parameters were `cross_validated` on single sites, correlated noise is warned of."""
    parameters = {"smoothness": Operand(smoothness), "price": Operand(price)}
    return map_rows(
        partial(_fit_rows, settings, cube.axis, slots, cross_validated),
        operands_of(cube) | {"origin": Operand(cube.origin)} | parameters,
        products_of(cube, settings, OF_FIT, along_path=False),
        {JUMP: slots},
    )


def trace_cube(
    cube: Cube,
    settings: Settings,
    smoothness: xr.DataArray | None,
    extent: Any,
    path_slots: int,
    slots: int,
) -> dict[str, xr.DataArray]:
    return map_rows(
        partial(_trace_rows, settings, cube.axis, extent, path_slots, slots),
        operands_of(cube) | {"origin": Operand(cube.origin), "smoothness": Operand(smoothness)},
        products_of(cube, settings, OF_FIT | OF_PATH, along_path=True),
        {JUMP: slots, PATH: path_slots},
    )


def products_of(
    cube: Cube, settings: Settings, names: Iterable[str], along_path: bool
) -> dict[str, Product]:
    absent = {"outlier": not settings.robust, "season": settings.period is None}
    absent |= {"sample_noise": not settings.local_noise, "season_period": settings.period != AUTO}
    absent |= dict.fromkeys(_OF_COVARIATES, cube.covariates is None)
    actual: dict[str, Hashable] = {SAMPLE: cube.dim, COMPONENT: cube.vector_dim}
    products = {}
    for name in names:
        variable = VARIABLES[name]
        core = [PATH] * (along_path and name not in _ONCE_PER_PATH) + list(variable.core)
        dims = [actual.get(dim, dim) for dim in core]
        dtype = variable.dtype or cube.axis.location_dtype
        if not absent.get(name):
            products[name] = Product([dim for dim in dims if dim is not None], dtype)
    return products


def _fit_rows(
    settings: Settings,
    axis: Axis,
    slots: int,
    cross_validated: bool,
    *,
    origin: Any,
    smoothness: Floats | None,
    price: Floats | None,
    **data: Any,
) -> Arrays:
    prices, given = None if price is None else price[:, None], as_data(**data)
    problem, results = fit_data(given, settings, smoothness, prices, slots)
    if cross_validated:
        check_correlation(given, settings, results, stacklevel=1)
    return unpack(given.block.y, problem, results, axis, origin)


def _trace_rows(
    settings: Settings,
    axis: Axis,
    extent: Any,
    path_slots: int,
    slots: int,
    *,
    origin: Any,
    smoothness: Floats | None,
    **data: Any,
) -> Arrays:
    found = trace(given := as_data(**data), settings, smoothness, extent, path_slots, slots)
    return unpack(given.block.y, found.problem, found.results, axis, origin) | {
        "penalty_min": found.ranges[..., 0],
        "penalty_max": found.ranges[..., 1],
        "n_fits": found.n_fits,
    }


def _residuals(y: Floats, problem: Prepared, results: Results) -> Any:
    """A series may have several fits. Where y is missing, so is its residual."""
    rest = y if isinstance(explained := problem.explained(), float) else y - explained
    fitted = results.fitted.reshape(len(y), len(results.fitted) // len(y), *y.shape[1:])
    with np.errstate(over="ignore", invalid="ignore"):
        residual = np.subtract(rest[:, None], fitted, out=np.empty(fitted.shape, np.float32))
    n_invalid = results.valid.size - np.count_nonzero(results.valid)
    if n_invalid and np.count_nonzero(np.isnan(residual)) != y.shape[2] * n_invalid:
        residual[~results.valid.reshape(fitted.shape[:3])] = np.nan
    return residual.reshape(results.fitted.shape)


def unpack(y: Floats, problem: Prepared, results: Results, axis: Axis, origin: Any) -> Arrays:
    """The kernels' tables for the values y as named arrays, with the unused slots filled."""
    block = problem.data.block
    n_rows, slots, _ = results.jumps.shape
    row, slot = np.nonzero(np.arange(slots) < results.summary[:, records.N_JUMPS, None])
    jumps = results.jumps[row, slot]
    series = row // (n_rows // len(block.y))
    samples = jumps[:, : records.JUMP_PVALUE].astype(np.int64)
    before, after, *ends = block.x[series if len(block.x) > 1 else 0, samples.T]
    offsets = np.stack([0.5 * (before + after), *ends], axis=1)
    places = axis.restore(offsets, origin[series] if len(origin) > 1 else origin)
    sizes = jumps[:, records.JUMP_VALUES :].reshape(len(jumps), records.N_VALUES, block.y.shape[2])

    def padded(values: Any, missing: Any) -> Any:
        array = np.full((n_rows, slots, *values.shape[1:]), missing, values.dtype)
        array[row, slot] = values
        return array

    valid = results.valid[:: n_rows // len(block.y)]
    nowhere = axis.restore(np.array([np.nan]), np.zeros((), np.int64))[0]
    return {name: results.summary[:, column] for name, column in _SUMMARY.items()} | {
        "fitted": results.fitted,
        "slope": results.slope,
        "segment": results.segment,
        "valid": results.valid,
        "outlier": block.outlier,
        "season": block.y if (season := problem.season(valid)) is None else season,
        "residual": _residuals(y, problem, results),
        "sample_noise": problem.sample_noise(valid, np.float32)
        if problem.settings.local_noise
        else block.y,
        "season_period": problem.found_period,
        "coefficient": problem.coefficients[:, 0],
        "coefficient_stderr": problem.coefficients[:, 1],
        "covariate_effect": block.y if problem.tuned is None else problem.tuned.effect,
        "jump_kind": padded(jumps[:, records.JUMP_KIND].astype(np.int8), 0),
        "hints": problem.chosen(records.HINTS, 0),
        "jump_location": padded(places[:, 0], nowhere),
        "jump_earliest": padded(places[:, 1], nowhere),
        "jump_latest": padded(places[:, 2], nowhere),
        "jump_index": padded(samples[:, records.JUMP_AFTER], -1),
        "jump_pvalue": padded(jumps[:, records.JUMP_PVALUE], np.nan),
        "jump_size": padded(sizes[:, records.SIZE], np.nan),
        "jump_change": padded(sizes[:, records.CHANGE], np.nan),
        "jump_slope": padded(sizes[:, records.SLOPE], np.nan),
        "jump_size_stderr": padded(sizes[:, records.SIZE_STDERR], np.nan),
        "jump_slope_stderr": padded(sizes[:, records.SLOPE_STDERR], np.nan),
    }
