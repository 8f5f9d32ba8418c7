"""What a job computes: the accessor's call, in a form that can be cut into blocks."""

import logging
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ...conventions.labels import candidates
from ...conventions.units import in_units_of
from ...labelled.calls import Call, read_call
from ...labelled.covariates import named_covariates
from ...labelled.known import as_listed
from ...labelled.layout import GROUP, RESERVED, SUFFIXED
from ...labelled.monitoring.methods import monitor_array
from ...labelled.pooling.groups import with_groups
from ...labelled.pooling.plan import Plan, means_every, plan_pools, pooled_dims
from ...labelled.variables import VARIABLE, as_one_array, fit_variables
from ...series.precompile import FEATURES
from ...series.solve import BATCHED_SERIES
from ..options import METHODS, as_list, section
from .groups import read_groups
from .known import read_known_table

logger = logging.getLogger("cssd_xr")

MOST_LOADED = 2**26

_SIGNAL = "covariate "


@dataclass(frozen=True)
class Problem:
    """A call of the accessor, without its data. It is small, and travels with every block."""

    method: str
    dim: str
    var: list[Any]
    shared_jumps: bool
    keywords: dict[str, Any]  # those that are arrays lie among the data, as "<name>"

    def solve(self, data: xr.Dataset, log: Any = None) -> xr.Dataset:
        """The accessor's result, which is lazy if the data are. A monitor fills the `log`."""
        if self.method == "monitor":
            array, keywords = as_one_array(data, *self.arguments(data))
            return monitor_array(array, self.dim, keywords, log)
        return fit_variables(data, METHODS[self.method], *self.arguments(data))

    def call(self, data: xr.Dataset) -> Call:
        """The accessor's call, read but not run."""
        array, keywords = as_one_array(data, *self.arguments(data))
        return read_call(array, self.dim, keywords, is_fit=self.method in ("fit", "monitor"))

    def arguments(self, data: xr.Dataset) -> tuple[str, Any, bool, dict[str, Any]]:
        """The dimension, the variables, whether they share their jumps, and the keywords."""
        arrays = {str(name)[1:-1]: data[name] for name in data if name not in self.var}
        signals = [name for name in arrays if name.startswith(_SIGNAL)]
        listed = [arrays.pop(name).rename(name.removeprefix(_SIGNAL)) for name in signals]
        var = self.var[0] if len(self.var) == 1 else self.var
        return (
            self.dim,
            var,
            self.shared_jumps,
            self.keywords | arrays | ({"covariates": listed} if listed else {}),
        )

    @property
    def plan(self) -> Plan | None:
        """That of a pooled fit."""
        return pool if isinstance(pool := self.keywords.get("pool"), Plan) else None

    def pooled_by(self, pool: Any) -> "Problem":
        return replace(self, keywords=self.keywords | {"pool": pool})

    def outline(self, data: xr.Dataset) -> xr.Dataset:
        """The whole result, not computed. The accessor refuses bad keywords here."""
        return self.solve(self.lazily(data))

    def lazily(self, data: xr.Dataset) -> xr.Dataset:
        lazy = {name: data[name].variable.chunk(-1) for name in data}
        sites = {name: data[name].variable.chunk(-1) for name in self.sample_coords(data)}
        return data.assign(lazy).assign_coords(sites)

    def series_dims(self, data: xr.Dataset) -> list[Hashable]:
        whole = self.dim, self.keywords.get("vector_dim")
        return [dim for dim in data[self.var[0]].dims if dim not in whole]

    def sample_coords(self, data: xr.Dataset) -> list[Hashable]:
        """The coordinates that are as large as the data, such as the sites of a long table."""
        dims = {self.dim, *self.series_dims(data)}
        return [
            name
            for name, array in data.coords.items()
            if len(dims) > 1 and set(array.dims) == dims and array.dtype.kind in "fiuMm"
        ]

    def essentials(self, data: xr.Dataset) -> xr.Dataset:
        """The data without the labels that a block has no use for."""
        needed = {self.keywords.get("x", self.dim), self.keywords.get("groups")}
        needed |= set(self.sample_coords(data))
        # A block must name its variables as the store does, which gave way to these labels.
        needed |= {
            name for name in data.coords if str(name).startswith((*SUFFIXED, GROUP, "covariate"))
        }
        return data.drop_vars([name for name in data.coords if name not in needed])

    def with_loaded_parameters(self, data: xr.Dataset) -> xr.Dataset:
        """A map of parameters may be computed from the very store that is to be replaced."""
        maps = [name for name in data if self.dim not in data[name].dims]
        small = [name for name in maps if data[name].size <= MOST_LOADED]
        return data.assign({name: data.variables[name].compute() for name in small})

    def warm_up(self, data: xr.Dataset) -> None:
        """Solve short, made-up series, so that the compiled code is on disk afterwards.

        If the job has enough series to share their search, so has this.
        """
        if self.method == "monitor":
            for feature in "fits", "monitoring":
                FEATURES[feature]()
            return
        dims = self.series_dims(data)
        corner: dict[Hashable, Any] = dict.fromkeys(dims, slice(1))
        if math.prod(data.sizes[dim] for dim in dims) >= BATCHED_SERIES:
            corner[dims[0]] = [0] * BATCHED_SERIES
        data = data.isel(corner | {self.dim: slice(BATCHED_SERIES)})
        rng = np.random.default_rng(0)
        made_up = {name: (data[name].dims, rng.random(data[name].shape)) for name in self.var}
        folds = {"folds": 2} if self.method == "cv" else {}
        pool = {"pool": True, "groups": None} if self.plan else {}
        problem = replace(self, keywords=self.keywords | folds | pool)
        problem.solve(data.assign(made_up).compute(scheduler="synchronous"))


def define_problem(
    source: xr.Dataset, method: str, options: Mapping[str, Any]
) -> tuple[Problem, xr.Dataset]:
    """The problem, and the arrays that it is solved on, with all their coordinates."""
    dim, keywords = options["dim"], section(options, "model")
    if isinstance(x := keywords.get("x"), xr.DataArray):
        keywords["x"] = x.name if x.name is not None and x.name not in source.dims else f"{dim}_x"
        source = source.assign_coords({keywords["x"]: _aligned("x", x, source).variable})
    if "groups" in keywords:
        labels = read_groups(keywords["groups"], source, dim)
        source, keywords["groups"] = with_groups(source, labels)
    named = {key: keywords[key] for key in ("delta", "folds") if isinstance(keywords.get(key), str)}
    for key, name in named.items():
        if name not in source.variables:
            raise ValueError(
                f"{key}={name!r} is neither a number nor a variable. "
                f"The input has {list(source.variables)}."
            )
        keywords[key] = source[name]
    covariates = keywords.pop("covariates", None)
    signals = {} if covariates is None else named_covariates(covariates, source, dim)
    var = _variables(source, options, ignored=[*named.values(), *signals])
    data = source[var]
    for name, signal in signals.items():
        data[f"<{_SIGNAL}{name}>"] = _aligned(
            "covariates", signal, data
        ).variable.to_base_variable()

    if np.ndim(keywords.get("folds", 0)):
        keywords["folds"] = np.asarray(keywords["folds"])
    if "known_jumps" in keywords:
        whole = dim, keywords.get("vector_dim")
        dims = [name for name in data[var[0]].dims if name not in whole]
        sites = str(keywords.get("x", dim))
        known = read_known_table(keywords["known_jumps"], data, dims, sites)
        keywords["known_jumps"] = as_listed(known, [*dims, VARIABLE])
    if "delta" in keywords:
        keywords["delta"] = in_units_of(keywords["delta"], data[var[0]])
    delta: Any = keywords.get("delta")
    if not isinstance(delta, xr.DataArray) and np.shape(delta) == (data.sizes[dim],):
        keywords["delta"] = xr.DataArray(np.asarray(delta), dims=[dim])
    for name, value in list(keywords.items()):
        if isinstance(value, xr.DataArray) and set(value.dims) & set(data.dims):
            value = _aligned(name, keywords.pop(name), data)
            swept = {key: value[key].variable for key in value.indexes if key not in data.dims}
            data = data.assign({f"<{name}>": value.variable}).assign_coords(swept)
        elif isinstance(value, xr.DataArray):  # a sweep, which travels with each task
            keywords[name] = value.compute()
    problem = Problem(method, dim, var, options.get("shared_jumps", False), keywords)
    problem, data = _rename_reserved(problem, data)
    return _with_pools(problem, data), data


def _with_pools(problem: Problem, data: xr.Dataset) -> Problem:
    """`pool` as dimensions for cross-validation, and as the plan of the whole for a fit."""
    pool, dims = problem.keywords.get("pool"), problem.series_dims(data)
    if means_every(as_list(pool), dims):
        problem = problem.pooled_by(True)
    if problem.method == "path" or not any(as_list(pool)):
        return problem.pooled_by(None)
    data = problem.lazily(data)
    keywords = as_one_array(data, *problem.arguments(data))[1]
    call = problem.call(data)
    if problem.method == "cv":
        return problem.pooled_by(pooled_dims(keywords["pool"], call.cube.series_dims))
    return problem.pooled_by(plan_pools(call, keywords))


def _variables(source: xr.Dataset, options: Mapping[str, Any], ignored: list[str]) -> list[Any]:
    dim = options["dim"]
    usable = [name for name in candidates(source, dim) if name not in ignored]
    listed = ", ".join(map(str, usable))
    if not usable:
        raise ValueError(f"No variable holds numbers along {dim!r}. Check --dim.")
    var = as_list(options.get("var"))
    if not var and len(usable) > 1 and not options.get("shared_jumps"):
        raise ValueError(f"Several variables could be fitted. Choose with --var among {listed}.")
    return var or usable


def _aligned(name: str, array: xr.DataArray, data: xr.Dataset) -> xr.DataArray:
    """`array` in the order of the data, because blocks are cut by position."""
    labels = {
        dim: data.indexes[dim]
        for dim in array.dims
        if dim in array.indexes and dim in data.indexes
        if not array.indexes[dim].equals(data.indexes[dim])
    }
    try:
        return xr.align(array.sel(labels), data, join="exact", copy=False)[0]
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"{name} and the data have different labels or sizes ({error}). "
            f"Give {name} a value for each of the data's."
        ) from None


def _rename_reserved(problem: Problem, data: xr.Dataset) -> tuple[Problem, xr.Dataset]:
    """Rename what the result needs for itself, as the accessor would in every block."""
    array = data[problem.var[0]]
    new: dict[Any, str] = {
        name: f"{name}_input" for name in (*array.dims, *array.coords) if name in RESERVED
    }
    for old, name in new.items():
        logger.warning("The result has its own %r, so the input's is %r.", old, name)
    keywords = dict(problem.keywords)
    for key in keywords.keys() & {"x", "vector_dim", "groups"}:
        keywords[key] = new.get(keywords[key], keywords[key])
    dim = new.get(problem.dim, problem.dim)
    return replace(problem, dim=dim, keywords=keywords), data.rename(new)
