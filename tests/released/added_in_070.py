"""What version 0.7.0 added to the interface, the exact fits and the stores of 0.2.0."""

import json
from functools import partial

import added_in_020
import exact_fits
import fsspec
import interface
import numpy as np
import old_stores
import pandas as pd
import xarray as xr
from old_stores import command
from records import HERE, columns, plain
from samples import (
    DATES,
    DAYS,
    DELTA,
    FOLDS,
    GAPPY,
    VECTOR,
    N,
    X,
    Y,
    gappy,
    many,
    noise,
    scenes,
    seasonal,
)

import cssd_xr as cx

FOLDER = "0.7.0"
GIVEN = {"bandwidth": "80D", "penalty": 15}
RAIN = xr.DataArray(noise("rain", N), {"time": DATES}, name="rain")
LABELS = pd.DataFrame(
    {
        "station": ["s0", "s1", "s2", "s3"],
        "earliest": [DATES[45], DATES[25], DATES[2], None],
        "latest": [DATES[65], DATES[40], DATES[8], None],
    }
)
FILTERS = {
    "direction": "down",
    "min_change": 2.0,
    "between": ("2020-01", None),
    "max_pvalue": 1e-3,
    "min_patch": 2,
}

OPTIONS = added_in_020.OPTIONS | {
    "algorithm": ["pelt", "beam"],
    "period": [12, "365.25D", "auto", [7, 365.25]],
    "pool": [True, "all", "y", ["y", "x"]],
    "groups": ["cover"],
    "common": [True, False],
    "covariates": ["rain", ["rain", "heat"]],
    "changes": ["slope", ["level", "slope", "season", "noise"]],
    "fold_length": [10, "30D"],
    "nodata": [-99, [0, 255], "missing"],
    "mask_values": [3, [3, 8], "cloud"],
    "mask_bits": [3, [3, 4]],
    "dates": ["dates.txt"],
    "bounds": [[0, 0, 30.5, 60]],
    "dates_between": [["2019-01-01", "2020-01-01"], [3, 9]],
    "date_columns": [["year", "month"]],
}


def learnt():
    """Over a small grid of exact fits."""
    grid = {"model": ["linear", "constant"], "penalty": [15, 60], "min_change": [0.5]}
    return gappy(4).cssd.learn("time", LABELS, folds=2, pool=False, **grid)


def _described(dataset):
    """Integers may widen, flags and comments may grow, and `filter_state` is private."""

    def describe(name, array):
        dtype = array.dtype.name if array.dtype.kind == "f" else array.dtype.kind
        attrs = {key: value for key, value in array.attrs.items() if key != "comment"}
        found = {"dims": list(array.dims), "dtype": dtype, "attrs": plain(attrs)}
        return {} if name == "filter_state" else added_in_020.with_growing_flags(found)

    return {name: describe(name, array) for name, array in dataset.items()}


def _places(names):
    return {name: place for place, name in enumerate(names)}


def layouts():
    """The variables of each kind of result, and the columns and bands that it gives."""
    level, cube = gappy(2), scenes()
    results = {
        "given": level.cssd.fit("time", **GIVEN),
        "default with a period": seasonal(2).cssd.fit("time", period="365.25D"),
        "vector": level.cssd.fit("time", vector_dim="station", **GIVEN),
        "variables": xr.Dataset({"a": level, "b": -level}).cssd.fit("time", **GIVEN),
        "covariates": level.assign_coords(rain=RAIN).cssd.fit("time", covariates="rain"),
        "cv": level.cssd.cross_validate("time", bandwidth=[50, 100], penalty=[10], fold_length=30),
        "path": level.cssd.path("time", bandwidth=100, max_jumps=2),
        "pool": cube.cssd.fit("time", pool=True),
        "groups": cube.cssd.fit("time", pool=True, groups=cube.y > 40),
    }
    described = {
        kind: {
            "variables": _described(result),
            "attrs": dict.fromkeys(result.attrs, True),
            "settings": {"attrs": dict.fromkeys(json.loads(result.cssd_xr_settings), True)},
            "jumps": _places(result.cssd.jump_table()),
            "segments": _places(result.cssd.segment_table()),
        }
        for kind, result in results.items()
    }
    described["pool"]["maps"] = _places(results["pool"].cssd.maps())
    for kind in "given", "path":
        described[kind]["score"] = _described(results[kind].cssd.score(LABELS[:2]))
    return described


def monitors():
    """The variables of a state that the guide names, and the columns of its alerts."""
    public = "alert alert_location alert_confirmed alert_change n_alerts status n_valid"
    public = [*public.split(), "monitored_until", "filter_state"]
    history = many(2, 30)
    states = {
        "plain": history.cssd.monitor("time"),
        "vector": history.cssd.monitor("time", vector_dim="station"),
        "numbers as sites": history.assign_coords(time=X[:30]).cssd.monitor("time"),
    }
    return {
        kind: {"variables": _described(state[public]), "alerts": _places(state.cssd.alert_table())}
        for kind, state in states.items()
    }


def learning():
    found = learnt()
    names = "params", "filters", "score", "default_score", "grid", "plot"
    return {
        "attributes": {name: type(getattr(found, name)).__name__ for name in names},
        "grid": {"attrs": dict.fromkeys(found.grid, True)},
        "plot": interface.signature(found.plot),
    }


PARTS = {name: interface.PARTS[name] for name in ("names", "signatures", "commands")}
LAYOUTS = {
    each.__name__: each
    for each in (
        layouts,
        monitors,
        learning,
        added_in_020.read_signature,
        interface.attribute_types,
    )
}


def _certain(table):
    """Errors, intervals and p-values are no part of the optimum."""
    loose = "stderr", "pvalue", "earliest", "latest"
    return columns(table[[name for name in table if not any(word in name for word in loose)]])


def _fit(x, y, **keywords):
    fit = cx.fit(x, y, **keywords)
    found = {"jumps": _certain(fit.jump_table()), "segments": _certain(fit.segment_table())}
    found["falls"] = plain(fit.jump_table(direction="down", min_change=1)["jump"].to_numpy())
    return exact_fits.of_fit(fit) | found | plain({"residual": fit.residual[::17]})


def _filtered(**filters):
    result = scenes().cssd.fit("time", **GIVEN)
    maps = result.cssd.maps(**filters).drop_vars("jump_pvalue")
    found = plain({name: band.values for name, band in maps.items()})
    return {"jumps": _certain(result.cssd.jump_table(**filters)), "maps": found}


def _score(method, keywords, **how):
    result = getattr(gappy(4).cssd, method)("time", **keywords)
    return plain({name: each.values for name, each in result.cssd.score(LABELS, **how).items()})


def _cv():
    grid = {"bandwidth": [2, 6], "penalty": [5, 20], "folds": FOLDS}
    cv = cx.cross_validate(X, Y, known_jumps=[30], **grid)
    return plain({"score": cv.score}) | exact_fits.of_fit(cv.best)


def _read(**keywords):
    rows = [f"{'ab'[k % 2]};{2019 + k // 4};{1 + k % 4 // 2};{k},5;{k % 5}" for k in range(12)]
    with fsspec.open("memory://read.csv", "w") as file:
        file.write("\n".join(["id;year;month;v;qa", *rows]))
    spelling = {"series": "id", "date_columns": ["year", "month"], "delimiter": ";", "decimal": ","}
    data = cx.read("memory://read.csv", "time", var="v", **spelling, **keywords)
    return plain({"dims": data.v.dims} | {name: data[name].values for name in ("id", "time", "v")})


def _cases():
    for model in "spline", "linear", "constant":
        free = {"model": model} | ({"bandwidth": 5} if model == "spline" else {})
        yield f"{model}: gaps", partial(_fit, X, GAPPY, penalty=15, **free)
        yield f"{model}: vector", partial(_fit, X, VECTOR, n_jumps=3, delta=DELTA, **free)
        yield f"{model}: known", partial(_fit, X, Y, penalty=15, known_jumps=[30], **free)
        long = np.tile(Y, 12)[:1050] + 0.1 * noise("long", 1050)
        yield f"{model}: a long series", partial(_fit, None, long, penalty=150, **free)
    yield "dates", partial(_fit, DATES, Y, **GIVEN)
    yield "cv with a known jump", _cv
    yield "no filter", _filtered
    for name in "direction", "min_change", "between", "min_patch":
        yield f"filter: {name}", partial(_filtered, **{name: FILTERS[name]})
    yield "score", partial(_score, "fit", GIVEN)
    yield "score: partial", partial(_score, "fit", GIVEN, partial=True)
    yield "score: filtered", partial(_score, "fit", GIVEN, direction="down")
    yield "score: path", partial(_score, "path", {"bandwidth": "80D", "max_jumps": 2})
    yield "read", _read
    yield "read: mask_values", partial(_read, mask="qa", mask_values=[1, 4])
    yield "read: mask_bits", partial(_read, mask="qa", mask_bits=1)
    yield "read: dates_between", partial(_read, dates_between=["2020-01-01", "2020-12-31"])


CASES = dict(_cases())

FITS_WITH_PARAMS = {
    "given": (X, Y, {"bandwidth": 5, "penalty": 15}),
    "default": (X, Y, {}),
    "an exact default": (X, Y, {"algorithm": "dual", "robust": False, "local_noise": False}),
    "periods": (DAYS, seasonal(1).values[0], {"period": [365.25, 50]}),
    "covariates": (X, Y + RAIN.values, {"covariates": RAIN.values}),
    "changes": (X, Y, {"changes": ["level", "slope", "noise"]}),
}

NDVI = cx.datasets.cube(3, 3, 120).ndvi
HISTORY, LATER = NDVI.isel(time=slice(36)), NDVI.isel(time=slice(36, None))
WATCH = {"period": "365.25D", "direction": "down", "min_change": 0.2, "pool": True}
FLAGS = "--dim time --period 365.25D --direction down --min-change 0.2 --block-size 9"

RESULTS, STATES = ("pooled", "ragged"), ("state", "monitor")

JOBS = {
    "covariates": (
        (seasonal(2) + RAIN).rename("level").assign_coords(rain=RAIN),
        {"period": "365.25D", "covariates": "rain", "changes": ["level", "slope"]},
    ),
    "groups": (
        scenes()[..., 30:].assign_coords(cover=scenes().y > 40),
        {"pool": True, "groups": "cover", "keep": "jumps"},
    ),
    "vector": (gappy(2, 40), GIVEN | {"vector_dim": "station"}),
}

ALL_STORES = [
    "format1",
    *old_stores.JOBS,
    *map(added_in_020.stored, added_in_020.JOBS),
    *(f"{FOLDER}/{name}" for name in (*RESULTS, *JOBS)),
]
"""The results that any release stored."""


def path(name):
    return HERE / FOLDER / (f"{name}.nc" if name == "state" else f"{name}.zarr")


def monitor(samples, store, flags=FLAGS):
    samples.to_zarr("memory://scenes.zarr", mode="w", zarr_format=2)
    command("monitor", "memory://scenes.zarr", store, *flags.split())


def contents(name):
    """Every public variable. Of those along the samples, every ninth."""
    stored = xr.load_dataset(path(name), engine="netcdf4" if name == "state" else "zarr")
    stored = stored.isel(
        dict.fromkeys(["time", "sample"], slice(1, None, 9)), missing_dims="ignore"
    )
    return plain({key: stored[key].values for key in sorted(stored) if key != "filter_state"})


def tables(name):
    """Those that a store has the variables for."""
    result = old_stores.opened(name).compute()
    found = {"jumps": columns(result.cssd.jump_table())}
    if "fitted" in result:
        found["segments"] = columns(result.cssd.segment_table())
    if "fitted" in result or "jump_change" in result:
        found["falls"] = columns(result.cssd.jump_table(direction="down", min_change=0.2))
    if {"y", "x"} <= set(result.dims):
        found["maps"] = plain({key: band.values for key, band in result.cssd.maps().items()})
    return found
