"""Fits of many series, from their rows to a result's variables."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.axis import Axis
from ..core.data import Data, check_components, make_data, plain
from ..core.families import first_fault, fit_family
from ..core.method import Method
from ..core.solve import (
    Prepared,
    check_table,
    noise_of_components,
    prepare_fit,
    solve,
    used_slots,
    values_of,
)
from ..kernels import records
from ..kernels.compiler.arrays import Floats
from ..kernels.curves import residuals_block
from ..kernels.records import Results
from ..options.request import AUTO, BANK
from ..options.values import read_count, warn
from .inputs import KNOWN, Cube
from .layout import COMPONENT, COVARIATE, JUMP, OF_COVARIATES, OF_FIT, PATH, SAMPLE, VARIABLES
from .passes import Analysis, Arrays, Operand, Product, Variables, map_rows
from .result import assemble

JUMP_SLOTS, MOST_IDLE_SLOTS = 16, 10**6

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
_ONCE_PER_PATH = {"outlier", "season", "n_fits", "sample_noise", "season_period", "hints"}
_ONCE_PER_PATH |= set(OF_COVARIATES)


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
    allows_own_gaps: bool = False,
) -> Data:
    delta = delta if delta is None or delta.ndim == 2 else delta[:, None]
    y = y if y.ndim == 3 else y[..., None]
    if not allows_own_gaps:
        check_components(y)
    return make_data(x, y, delta, known, covariates)


def warn_of_faults(data: Data, method: Method) -> None:
    if fault := first_fault(data, method.family):
        warn(f"{fault} Each series with such a value gets the status invalid_values.")


@dataclass(frozen=True)
class Fitting(Analysis):
    """Each series by itself."""

    method: Method
    slots: int
    check: Callable[[Data, Method, Results], None] | None = None  # it may warn of a block's fits
    curves: bool = True  # whether any variable along the samples is wanted

    def apply(self, cube: Cube, outcome: xr.DataArray) -> Variables:
        names = [name for name in OF_FIT if self.curves or SAMPLE not in VARIABLES[name].core]
        return map_fits(self._fit_rows, cube, self.method, names, {JUMP: self.slots})

    def _fit_rows(
        self, axis: Axis, origin: Any, smoothness: Any, price: Any, **data: Any
    ) -> Arrays:
        prices = None if price is None else price[:, None]
        given = as_data(**data, allows_own_gaps=self.method.allows_own_gaps)
        warn_of_faults(given, self.method)
        if self.curves:
            problem, results = fit_family(given, self.method, smoothness, prices, self.slots)
        else:
            problem = prepare_fit(given, self.method, smoothness, prices)
            results = solve(problem, self.slots, curves=False)
        if self.check is not None:
            self.check(given, self.method, results)
        return unpack(given.block.y, problem, results, axis, origin)

    def without_curves(self) -> "Fitting | None":
        """They take much of the time of a plain exact fit. Any other fit needs them itself."""
        method = self.method
        is_plain = method.algorithm != BANK and method.family == "normal" and not method.cleans
        return replace(self, curves=False) if is_plain else None

    def assemble(self, cube: Cube, variables: Variables, keywords: Mapping[str, Any]) -> xr.Dataset:
        return assemble(cube, self.method, variables, keywords)


def fit_operands(cube: Cube) -> dict[str, Operand]:
    more = {"smoothness": cube.smoothness, "price": cube.price, "origin": cube.origin}
    return operands_of(cube) | {name: Operand(array) for name, array in more.items()}


def map_fits(
    rows: Callable[..., Arrays], cube: Cube, method: Method, names: Iterable[str], sizes: Any
) -> Variables:
    """`map_rows` for the variables `names`. `rows` gets the axis, the parameters and the data."""
    cube, scale = equalised(cube)
    operands = fit_operands(cube)
    products = products_of(cube, method, names, along_path=PATH in sizes)
    return in_own_units(map_rows(partial(rows, cube.axis), operands, products, sizes), scale)


def jump_slots(cube: Cube, keywords: Mapping[str, Any], most_jumps: int) -> int:
    """The length of the result's dimension of jumps, if at most so many are asked for."""
    check_table(most_jumps, cube.n_samples)
    if (given := keywords.get("jump_slots")) is None:
        most_jumps += 0 if cube.known is None else cube.known.sizes[KNOWN]
        return max(JUMP_SLOTS, min(most_jumps, cube.n_samples))
    if read_count("jump_slots", given, least=1) > max(cube.n_samples, MOST_IDLE_SLOTS):
        raise ValueError(
            f"jump_slots={given} would fill the memory with empty slots. A series of "
            f"{cube.n_samples} samples has fewer jumps than that, so give at most so many."
        )
    return int(given)


def equalised(cube: Cube) -> tuple[Cube, xr.Variable | None]:
    """Components with units of their own are divided by their noise, which is returned too."""
    if not cube.own_units:
        return cube, None
    operands = {name: operands_of(cube)[name] for name in ("y", "x")}
    scale = map_rows(_noise_rows, operands, {"noise": Product([cube.vector_dim], float)}, {})
    y = cube.y.copy(data=(cube.y.variable / scale["noise"].variable).data)
    return replace(cube, y=y, own_units=False), scale["noise"].variable


def _noise_rows(y: Any, x: Floats) -> Arrays:
    """A component without an estimate gets 1."""
    return {"noise": np.nan_to_num(noise_of_components(make_data(x, y, None)), nan=1.0)}


def in_own_units(variables: Variables, scale: xr.Variable | None) -> Variables:
    """Undo `equalised`."""
    return variables | {
        name: (array * scale).astype(VARIABLES[name].dtype)
        for name, array in variables.items()
        if scale is not None and "{y}" in VARIABLES[name].units
    }


def products_of(
    cube: Cube, method: Method, names: Iterable[str], along_path: bool
) -> dict[str, Product]:
    absent = {"outlier": not method.robust, "season": method.period is None}
    absent |= {"sample_noise": not method.local_noise, "season_period": method.period != AUTO}
    absent |= dict.fromkeys(OF_COVARIATES, cube.covariates is None)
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


def _residuals(y: Floats, problem: Prepared, results: Results) -> Any:
    """A series may have several fits. Where y is missing, so is its residual."""
    explained = y[:, :0] if isinstance(explained := problem.explained(), float) else explained
    residuals: Any = np.empty(results.fitted.shape, np.float32)
    residuals_block(plain(y), plain(explained), plain(results.fitted), results.valid, residuals)
    return residuals


def unpack(y: Floats, problem: Prepared, results: Results, axis: Axis, origin: Any) -> Arrays:
    """The kernels' tables for the values y as named arrays, with the unused slots filled."""
    block = problem.data.block
    n_rows, slots, _ = results.jumps.shape
    row, slot = used_slots(results)
    jumps = results.jumps[row, slot]
    series = row // (n_rows // len(block.y))
    samples = jumps[:, : records.JUMP_PVALUE].astype(np.int64)
    before, after, *ends = block.x[series if len(block.x) > 1 else 0, samples.T]
    offsets = np.stack([0.5 * (before + after), *ends], axis=1)
    places = axis.restore(offsets, origin[series] if len(origin) > 1 else origin)
    sizes = values_of(jumps)

    def padded(values: Any, missing: Any) -> Any:
        array = np.full((n_rows, slots, *values.shape[1:]), missing, values.dtype)
        array[row, slot] = values
        return array

    valid = results.valid[:: n_rows // len(block.y)]
    noise = problem.sample_noise(valid, np.float32) if problem.method.local_noise else block.y
    nowhere = axis.restore(np.array([np.nan]), np.zeros((), np.int64))[0]
    return {name: results.summary[:, column] for name, column in _SUMMARY.items()} | {
        "fitted": results.fitted,
        "slope": results.slope,
        "segment": results.segment,
        "valid": results.valid,
        "outlier": block.outlier,
        "season": block.y if (season := problem.season(valid)) is None else season,
        "residual": _residuals(y, problem, results) if results.valid.size else y,
        "sample_noise": noise,
        "season_period": problem.found_period,
        "coefficient": problem.coefficients[:, 0],
        "coefficient_stderr": problem.coefficients[:, 1],
        "covariate_effect": block.y if problem.tuned is None else problem.tuned.effect,
        "jump_kind": padded(jumps[:, records.JUMP_KIND].astype(np.int8), 0),
        "jump_duration": padded(jumps[:, records.JUMP_DURATION], np.nan),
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
