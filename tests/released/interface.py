"""Describe what the installed package offers, from the outside."""

import inspect
import json
from functools import partial
from pathlib import Path

import click
import numpy as np
import xarray as xr
from click.testing import CliRunner
from records import plain
from samples import DATES, FOLDS, X, Y, gappy, in_calendar, many, seasonal

import cssd_xr as cx
from cssd_xr import plotting
from cssd_xr.cli import main

GIVEN = {"bandwidth": 100, "penalty": 20}


def _public(thing):
    return [name for name in dir(thing) if not name.startswith("_") and not hasattr((), name)]


def _objects():
    return {
        "Fit": cx.fit(X, Y, **GIVEN),
        "CrossValidation": cx.cross_validate(X, Y, bandwidth=[5], penalty=[20]),
        "Path": cx.path(X, Y, bandwidth=5, max_jumps=1),
        "DataArray.cssd": xr.DataArray().cssd,
        "Dataset.cssd": xr.Dataset().cssd,
    }


def names():
    found = {"cx": [name for name in cx.__all__ if hasattr(cx, name)]}
    found |= {kind: _public(thing) for kind, thing in _objects().items()}
    found["cube"] = list(cx.datasets.cube(2, 2, 10).variables)
    listed = {kind: dict.fromkeys(sorted(names), True) for kind, names in found.items()}
    # A Signal is unpacked, so it cannot gain a field.
    return listed | {"Signal": list(cx.datasets.steps(50)._fields)}


def signature(function):
    described = {}
    for place, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if parameter.kind is not parameter.VAR_KEYWORD:  # `options` tries what these take
            described[name] = {"kind": parameter.kind.name}
            if parameter.kind is not parameter.KEYWORD_ONLY:
                described[name]["place"] = place
            if parameter.default is not parameter.empty:
                described[name]["default"] = repr(parameter.default)
    return described


def signatures():
    functions = {name: getattr(cx, name) for name in ("fit", "cross_validate", "path", "run")}
    for name in "heavisine", "bessel", "steps", "cube":
        functions[f"datasets.{name}"] = getattr(cx.datasets, name)
    for name in "plot_result", "plot_overview":
        functions[f"plotting.{name}"] = getattr(plotting, name)
    for kind, thing in _objects().items():
        members = {f"{kind}.{name}": getattr(thing, name) for name in _public(thing)}
        functions |= {name: each for name, each in members.items() if inspect.ismethod(each)}
    functions["Fit()"] = _objects()["Fit"]
    return {name: signature(function) for name, function in functions.items()}


def commands():
    def describe(parameter, place):
        facts = {"nargs": parameter.nargs, "multiple": parameter.multiple}
        facts |= {} if parameter.required else {"optional": True}
        facts |= {"default": parameter.default} if isinstance(parameter.default, str) else {}
        if isinstance(parameter, click.Argument):
            return {f"argument {place}": facts}
        spellings = parameter.opts + parameter.secondary_opts
        return dict.fromkeys(spellings, facts | {"switch": parameter.is_flag})

    described = {}
    for name, command in ({"cssd-xr": main} | main.commands).items():
        found = {}
        for place, parameter in enumerate(command.params):
            found |= describe(parameter, place)
        described[name] = dict(sorted(found.items()))
    return described


OPTIONS = {
    "dim": ["time"],
    "var": ["a", ["a", "b"]],
    "shared_jumps": [True],
    "x": ["day"],
    "vector_dim": ["band"],
    "model": ["spline", "linear", "constant"],
    "bandwidth": [2.5, "60D", ["30D", 90]],
    "penalty": [20, [5, 50.5]],
    "p": [0.5, [0.1, 0.9]],
    "gamma": [2.5, [1, 10]],
    "n_jumps": [2, [0, 1]],
    "max_jumps": [3],
    "delta": [0.1, "sd"],
    "min_size": [3],
    "algorithm": ["pelt"],
    "robust": [True, False],
    "period": [12, "365.25D"],
    "folds": [3, "fold"],
    "loss": ["capped", "squared", "absolute"],
    "seed": [1],
    "search": ["grid", "anneal"],
    "pool": ["y", ["y", "x"]],
    "jump_slots": [4],
    "path_slots": [4],
    "series": ["id"],
    "encoding": ["cp1252"],
    "delimiter": ["tab"],
    "decimal": [","],
    "date_format": ["%d/%m/%Y"],
    "keep": ["jumps", ["fitted", "slope"]],
    "block_size": [10],
    "overwrite": [True],
    "threads": [1],
    "workers": [1],
    "scheduler": ["scheduler.json"],
    "progress": [True, False],
}
"""Each option of a job, with a value of each kind that it takes."""


def refusals(method, name, value, folder):
    """How a keyword, a config key and a flag end in a job whose input is absent.

    Options are checked first, so one that is accepted gets as far as "there is no such file".
    """
    job = {"source": str(folder / "absent.nc"), "output": str(folder / "out.zarr")}
    options = {"dim": "time", name: value}
    try:
        by_keyword = cx.run(**job, method=method, **options)
    except (FileNotFoundError, TypeError, ValueError) as error:
        by_keyword = str(error)

    keys = job | {"method": method} | options
    config = Path(folder, "job.toml")
    config.write_text("".join(f"{key} = {json.dumps(item)}\n" for key, item in keys.items()))
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        words = [f"--{flag}" if value else f"--no-{flag}"]
    else:
        words = [f"--{flag}", ",".join(map(str, value)) if isinstance(value, list) else str(value)]
    invoke = partial(CliRunner().invoke, main)
    return {
        "keyword": by_keyword,
        "config key": invoke(["run", str(config)]).output,
        "flag": invoke([method, *job.values(), "--dim", "time", *words]).output,
    }


def _results():
    level = gappy(2)
    both = xr.Dataset({"a": level, "b": -level})
    own_sites = level.assign_coords(day=(level.dims, [X, 2 * X]))
    grid = {"bandwidth": [50, 100], "penalty": [10, 20]}
    return {
        "given": level.cssd.fit("time", **GIVEN),
        "float32": level.astype("f4").cssd.fit("time", **GIVEN),
        "default with a period": seasonal(2).cssd.fit("time", period="365.25D"),
        "numbers as sites": level.assign_coords(time=X).cssd.fit("time", **GIVEN),
        "calendar": in_calendar(level, "noleap").cssd.fit("time", **GIVEN),
        "vector": many(2).cssd.fit("time", vector_dim="station", **GIVEN),
        "variables": both.cssd.fit("time", **GIVEN),
        "shared jumps": both.cssd.fit("time", shared_jumps=True, **GIVEN),
        "sweep": level.cssd.fit("time", bandwidth=100, penalty=xr.DataArray([9, 20], dims="price")),
        "cv": level.cssd.cross_validate("time", folds=FOLDS, **grid),
        "cv of p and gamma": level.cssd.cross_validate("time", p=[0.01, 0.1], gamma=[0.1, 1]),
        "cv of counts": level.cssd.cross_validate("time", bandwidth=[50, 100], n_jumps=[0, 1]),
        "cv with grids of their own": own_sites.cssd.cross_validate("time", x="day", penalty=[20]),
        "path": level.cssd.path("time", bandwidth=100, max_jumps=2),
    }


def layouts():
    """The variables and attributes of each kind of result, and the columns of its jump table."""

    def describe(array):
        dtype = array.dtype.kind if array.dtype.kind in "MUOT" else array.dtype.name
        dtype = "text" if array.name in array.coords and dtype in "UOT" else dtype
        return {"dims": list(array.dims), "dtype": dtype, "attrs": plain(array.attrs)}

    described = {}
    for kind, result in _results().items():
        attrs = result.attrs | {"cssd_xr_version": True}
        attrs["cssd_xr_settings"] = dict.fromkeys(json.loads(attrs["cssd_xr_settings"]), True)
        described[kind] = {
            "variables": {name: describe(array) for name, array in result.items()},
            "coords": {name: describe(result[name]) for name in sorted(result.coords)},
            "attrs": plain(attrs),
            "columns": {name: place for place, name in enumerate(result.cssd.jump_table())},
        }
    return described


def attribute_types():
    """The kind of number and the rank of each attribute of a Fit."""
    fit = cx.fit(DATES, Y, **GIVEN)
    arrays = {name: np.asarray(getattr(fit, name)) for name in _public(fit)}
    return {
        name: f"{array.dtype.kind}, rank {array.ndim}"
        for name, array in arrays.items()
        if array.dtype.kind != "O"
    }


PARTS = {each.__name__: each for each in (names, signatures, commands, layouts, attribute_types)}
