"""What version 0.2.0 added to the interface, the exact fits and the stores of 0.1.0."""

import inspect
from functools import partial
from pathlib import Path

import exact_fits
import interface
import numpy as np
import old_stores
import pandas as pd
import rasterio
import xarray as xr
from records import HERE, plain
from samples import DATES, DELTA, FOLDS, GAPPY, VECTOR, X, Y, gappy, in_calendar, many, seasonal

import cssd_xr as cx

FOLDER = "0.2.0"

OPTIONS = interface.OPTIONS | {
    "false_alarm": [0.05],
    "known_jumps": [12.5, "2011-03-11", [3, 4], "events.csv"],
    "local_noise": [True, False],
    "period": [12, "365.25D", "auto"],
    "nodata": [-99, [0, 255]],
    "mask": ["qa"],
}


def with_growing_flags(described):
    """Lists of flags become mappings from each meaning to its place and code, which may grow."""
    if not isinstance(described, dict):
        return described
    described = {key: with_growing_flags(item) for key, item in described.items()}
    if "flag_meanings" in described:
        kind = "flag_masks" if "flag_masks" in described else "flag_values"
        flags = zip(described.pop("flag_meanings").split(), described[kind], strict=True)
        described[kind] = {name: [place, code] for place, (name, code) in enumerate(flags)}
    return described


def layouts():
    return with_growing_flags(interface.layouts())


def read_signature():
    parameters = inspect.signature(cx.read).parameters
    return {name: [each.kind.name, repr(each.default)] for name, each in parameters.items()}


def new_layouts():
    """The variables and columns that come with the new keywords, or give way to a label."""
    level = gappy(2)
    results = {
        "auto": seasonal(2).cssd.fit("time", period="auto"),
        "false_alarm": level.cssd.fit("time", false_alarm=0.05),
        "known_jumps": level.cssd.fit("time", known_jumps=[DATES[20]]),
        "a label in the way": level.rename(station="hints").cssd.fit("time"),
    }
    return {
        kind: {
            "dims": {name: list(array.dims) for name, array in result.items()},
            "columns": {name: place for place, name in enumerate(result.cssd.jump_table())},
        }
        for kind, result in results.items()
    }


PARTS = interface.PARTS | {each.__name__: each for each in (layouts, read_signature, new_layouts)}


def _fit(x, y, **keywords):
    return exact_fits.of_fit(cx.fit(x, y, **keywords))


def _known_of_many(**keywords):
    known = xr.DataArray(DATES[[[10, 50], [30, 30], [5, 80]]], dims=["station", "event"])
    result = gappy(3).cssd.fit("time", known_jumps=known, jump_slots=4, **keywords)
    return plain({name: result[name].values for name in ("jump_index", "jump_size", "objective")})


def _known_in_a_path(**keywords):
    fits = cx.path(X, Y, known_jumps=[30], max_jumps=3, **keywords)
    return {str(k): exact_fits.of_fit(fit) for k, fit in enumerate(fits)}


def _cases():
    long = np.tile(Y, 12)  # long enough for the coarse-to-fine search
    for model in "spline", "linear", "constant":
        free = {"model": model} | ({"bandwidth": 9} if model == "spline" else {})
        known = free | {"known_jumps": [X[10], 55.5, 1000]}
        yield f"{model}: known jumps", partial(_fit, X, GAPPY, penalty=15, **known)
        yield f"{model}: known and a count", partial(_fit, X, VECTOR, n_jumps=2, **known)
        yield f"{model}: known and min_size", partial(_fit, X, Y, penalty=9, min_size=12, **known)
        yield f"{model}: known in a path", partial(_known_in_a_path, **free)
        yield f"{model}: a long series", partial(_fit, None, long, penalty=60, **free)
        off = {"robust": False, "local_noise": False, "delta": DELTA}
        yield f"{model}: switches off", partial(_fit, X, Y, penalty=15, **free, **off)
    yield "known per series", partial(_known_of_many, bandwidth="80D", penalty=15)


CASES = exact_fits.CASES | dict(_cases())

FITS_WITH_PARAMS = exact_fits.FITS_WITH_PARAMS | {
    "known": (X, Y, {"bandwidth": 5, "penalty": 15, "known_jumps": [30.0]}),
    "a chosen penalty": (X, Y, {"robust": False, "local_noise": False}),
    "false_alarm": (X, Y, {"false_alarm": 0.05, "robust": False, "local_noise": False}),
    "auto": (DATES, seasonal(1).values[0], {"period": "auto"}),
}

_GIVEN = {"bandwidth": "80D", "penalty": 15}
_GRID = {"bandwidth": ["30D", "200D"], "penalty": [15, 60], "folds": FOLDS[:40]}
_PIXELS = old_stores.JOBS["jumps"][0].assign_attrs(crs="EPSG:32633")
_BANDS = xr.Dataset({"red": _PIXELS, "nir": 2 - _PIXELS})
_TABLE = many(2, 40).to_dataframe().reset_index().assign(height=np.repeat([12.5, 40.0], 40))

JOBS = {
    "default": (seasonal(2), {"period": "auto", "known_jumps": ["2019-08-01"]}),
    "cv": (gappy(2, 40), _GRID | {"method": "cv", "pool": "station"}),
    "path": (gappy(2, 40), {"method": "path", "bandwidth": "80D", "max_jumps": 2}),
    "calendar": (in_calendar(gappy(2, 40), "noleap"), {"false_alarm": 0.05}),
    "bands": (_BANDS, _GIVEN | {"var": ["red", "nir"], "keep": "jumps"}),
    "shared": (_BANDS, _GIVEN | {"shared_jumps": True}),
    "table": (_TABLE, _GIVEN | {"series": "station", "var": "level"}),
}
MAPPED = ("bands", "shared")


def stored(name):
    """As the functions of `old_stores` take it."""
    return f"{FOLDER}/{name}"


def write_store(name, folder):
    data, job = JOBS[name]
    if isinstance(data, pd.DataFrame):  # In memory, so that the store names no local path.
        data.to_csv(data := f"memory://{name}.csv", index=False)
    cx.run(data, folder / f"{name}.zarr", dim="time", jump_slots=3, **job)


def curves(name):
    """Between the sites, and after them."""
    result = old_stores.opened(name)
    time = result.time.values
    sites = [time[k] + (time[9] - time[0]) / 2 for k in (3, -1)]
    return plain({f"derivative {nu}": result.cssd.evaluate(sites, nu).values for nu in (0, 1)})


def geotiff(name, folder):
    """The bands in their order, and where they lie."""
    old_stores.command("maps", HERE / f"{name}.zarr", "-o", path := Path(folder, "maps.tif"))
    with rasterio.open(path) as file:
        bands = dict(zip(file.descriptions, file.read().astype(float).round(3), strict=True))
        return plain({"crs": file.crs.to_epsg(), "transform": file.transform[:6], "bands": bands})
