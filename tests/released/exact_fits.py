"""The calls whose results never change: smoothness and price are given, and nothing is automatic.

Standard errors are no part of the optimum, so they are not recorded.
"""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from records import plain
from samples import DATES, DELTA, FOLDS, GAPPY, VECTOR, N, X, Y, gappy, in_calendar, many, uniform

import cssd_xr as cx

_SHUFFLE = np.argsort(uniform("shuffle", N))
_SUMMARY = (
    "n_jumps",
    "n_valid",
    "status",
    "objective",
    "noise",
    "bandwidth",
    "penalty",
    "p",
    "gamma",
)
_JUMPS = ("jump_index", "jump_location", "jump_size", "jump_slope")
_CURVES = ("fitted", "slope", "segment", "valid")
_OTHERS = ("cv_score", "cv_best_score", "cv_on_edge", "penalty_min", "penalty_max", "n_fits")
_EVERY = 17


def of_fit(fit):
    found = {name: getattr(fit, name) for name in _SUMMARY + _JUMPS}
    return plain(found | {name: getattr(fit, name)[::_EVERY] for name in _CURVES})


def _fit(x, y, **keywords):
    return of_fit(cx.fit(x, y, **keywords))


def _curve(**keywords):
    fit = cx.fit(X, Y, **keywords)
    sites = [-5, 10.5, fit.jump_location[0], 50.25, 200]
    found = {f"derivative {nu}": fit(sites, nu) for nu in range(3)}
    return plain(found | {"integral": fit.to_ppoly().integrate(5, 80)})


def _path(x, y, **keywords):
    fits = cx.path(x, y, **keywords)
    names = "n_jumps", "objective", "penalty_range"
    found = {name: [getattr(fit, name) for fit in fits] for name in names}
    return plain(found | {"jump_index": np.concatenate([fit.jump_index for fit in fits])})


def _cv(x, y, **keywords):
    cv = cx.cross_validate(x, y, folds=FOLDS, **keywords)
    found = {name: getattr(cv, name) for name in ("score", "grid", "best_score", "on_edge")}
    return plain(found) | of_fit(cv.best)


def _labelled(data, method="fit", only=_SUMMARY + _JUMPS + _CURVES + _OTHERS, slots=3, **keywords):
    result = getattr(data.cssd, method)("time", jump_slots=slots, **keywords)
    result = result.isel(time=slice(None, None, 2 * _EVERY))
    return plain({name: result[name].values for name in only if name in result})


def _single_series():
    shapes = {
        "spline": ({"bandwidth": 5}, {"p": 0.001}),
        "linear": ({"model": "linear"},) * 2,
        "constant": ({"model": "constant"},) * 2,
    }
    for model, (free, paper) in shapes.items():
        gamma = 0.015 if model == "spline" else 15
        given = free | {"penalty": 15}
        for name, x, y, keywords in [
            ("estimated noise", X, Y, given),
            ("one delta", X, Y, given | {"delta": 0.25}),
            ("a delta per sample", X, Y, given | {"delta": DELTA}),
            ("gamma", X, Y, paper | {"gamma": gamma / 10}),
            ("gamma and delta", X, Y, paper | {"gamma": gamma, "delta": DELTA}),
            ("a low penalty", X, Y, free | {"penalty": 3}),
            ("no jumps allowed", X, Y, free | {"penalty": np.inf}),
            ("a count", X, Y, free | {"n_jumps": 3}),
            ("min_size", X, Y, given | {"min_size": 7}),
            ("a count and min_size", X, Y, free | {"n_jumps": 4, "min_size": 7}),
            ("vector", X, VECTOR, given),
            ("vector and delta", X, VECTOR, given | {"delta": DELTA}),
            ("gaps", X, GAPPY, given),
            ("shuffled repeats", (X / 2).round()[_SHUFFLE] * 2, Y[_SHUFFLE], given),
            ("no sites", None, Y, given),
        ]:
            yield f"{model}: {name}", partial(_fit, x, y, **keywords)
        yield f"{model}: the curve", partial(_curve, **given)
        yield f"{model}: path of counts", partial(_path, X, Y, max_jumps=6, **free)
        yield f"{model}: path of penalties", partial(_path, X, GAPPY, penalty=(4, 400), **free)

        algorithms = {"penalty": ["dual", "pelt", "fpvi", "op"], "n_jumps": ["dual", "snip", "sn"]}
        if model == "constant":
            algorithms["penalty"] += ["fpop", "binseg"]
            algorithms["n_jumps"] += ["pdpa", "binseg"]
        for price, names in algorithms.items():
            for name in names:
                call = partial(_fit, X, GAPPY, algorithm=name, **free, **{price: 5})
                yield f"{model}: {name} with {price}", call

    timed = {"bandwidth": "50D", "penalty": 15}
    calendar = in_calendar(many(1), "360_day").time.values
    yield "dates", partial(_fit, DATES, Y, **timed)
    yield "dates with p", partial(_fit, DATES, Y, p=1e-5, gamma=2e-5)
    yield "dates in a zone", partial(_fit, pd.DatetimeIndex(DATES, tz="Asia/Tokyo"), Y, **timed)
    yield "dates in a calendar", partial(_fit, calendar, Y, bandwidth="150D", penalty=15)
    yield "p with a count", partial(_fit, X, Y, p=0.01, n_jumps=2)
    yield "path of gammas", partial(_path, X, VECTOR, p=0.01, gamma=(0.01, 1))

    grid = {"bandwidth": [2, 6, np.inf], "penalty": [5, 20, np.inf]}
    for loss in "capped", "squared", "absolute":
        yield f"cv: {loss}", partial(_cv, X, Y, loss=loss, **grid)
    yield "cv: vector and delta", partial(_cv, X, VECTOR, delta=DELTA, **grid)
    yield "cv: p and gamma", partial(_cv, X, GAPPY, p=[0.01, 0.2], gamma=[0.02, 0.3], delta=0.3)
    yield "cv: counts", partial(_cv, X, Y, bandwidth=[3, 9], n_jumps=[1, 3, 4])
    yield "cv: constant", partial(_cv, X, Y, model="constant", penalty=[5, 40, 400])


def _many_series():
    given, level = {"bandwidth": "80D", "penalty": 15}, gappy(3)
    both = xr.Dataset({"a": many(2), "b": 1000 * gappy(4)[2:].drop_vars("station")})
    own_sites = level.assign_coords(day=(level.dims, [X, X[::-1], 3 * X]))
    sweep = xr.DataArray([4, 400], dims="price")
    grid = {"bandwidth": ["30D", "200D"], "penalty": [6, 30], "folds": FOLDS}
    for name, data, keywords in [
        ("gaps", level, given),
        ("chunks", level.chunk(station=2), given),
        ("a delta per sample", level, given | {"delta": xr.DataArray(DELTA, dims="time")}),
        ("a sweep beyond the slots", level, given | {"penalty": sweep}),
        ("sites of their own", own_sites, {"x": "day", "bandwidth": 8, "penalty": 15}),
        ("vector_dim", many(2), given | {"vector_dim": "station"}),
        ("variables", both, given),
        ("shared jumps", both, given | {"shared_jumps": True}),
        ("shared jumps with delta", both, given | {"shared_jumps": True, "delta": 200}),
        ("cv", level, grid | {"method": "cross_validate"}),
        ("pooled cv", level, grid | {"method": "cross_validate", "pool": "station"}),
        ("path", level[:2], {"method": "path", "bandwidth": "80D", "max_jumps": 2}),
    ]:
        yield f"accessor: {name}", partial(_labelled, data, **keywords)

    # So many short series on the same sites are searched together.
    only = "n_jumps", "jump_index", "objective"
    for name, keywords in [
        ("estimated noise", given),
        ("p and gamma", {"p": 1e-5, "gamma": 1e-4, "delta": 0.25}),
        ("linear", {"model": "linear", "penalty": 8, "delta": 0.25}),
    ]:
        yield f"shared sites: {name}", partial(_labelled, many(67, 40), only=only, **keywords)


CASES = dict([*_single_series(), *_many_series()])

FITS_WITH_PARAMS = {
    "given": (X, Y, {"bandwidth": 5, "penalty": 15}),
    "p and gamma": (X, Y, {"p": 0.001, "gamma": 0.015, "delta": DELTA}),
    "a count": (X, VECTOR, {"model": "linear", "n_jumps": 3, "algorithm": "snip", "min_size": 3}),
    "constant": (DATES, GAPPY, {"model": "constant", "penalty": 15}),
    "default": (X, Y, {}),
    "robust": (X, Y, {"bandwidth": 5, "penalty": 15, "robust": True}),
    "period": (DATES, Y, {"period": "365.25D"}),
}
"""Fits whose `params` are recorded. The results are too, unless `robust` or `period` is on."""
