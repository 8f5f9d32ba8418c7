"""The calls behind the pickles in 0.7.0/pickles, and what a user gets out of one."""

import pickle

import numpy as np
from added_in_070 import FOLDER, RAIN, learnt
from records import HERE, columns, plain, read
from samples import DATES, DELTA, FOLDS, GAPPY, VECTOR, X, Y, in_calendar, many, seasonal

import cssd_xr as cx

_SEASONAL = seasonal(1).values[0]
_NOLEAP = in_calendar(many(1), "noleap").time.values
_GIVEN = {"bandwidth": 5, "penalty": 15}


def _used(fit):
    """A fit may remember what it was asked for."""
    fit.jump_table()
    return fit


CALLS = {
    "default": lambda: cx.fit(X, GAPPY),
    "exact": lambda: cx.fit(X, Y, **_GIVEN),
    "used": lambda: _used(cx.fit(X, Y, p=0.001, gamma=0.015, delta=DELTA, known_jumps=[30])),
    "count": lambda: cx.fit(None, Y, model="constant", n_jumps=3),
    "period": lambda: cx.fit(DATES, _SEASONAL, period="365.25D"),
    "auto": lambda: cx.fit(DATES, _SEASONAL, period="auto", bandwidth="200D", penalty=20),
    "covariates": lambda: cx.fit(X, Y + RAIN.values, covariates=RAIN.values),
    "dates": lambda: cx.fit(DATES, GAPPY, bandwidth="50D", penalty=15, robust=True),
    "calendar": lambda: cx.fit(_NOLEAP, Y, bandwidth="150D", penalty=15),
    "vector": lambda: cx.fit(X, VECTOR),
    "path": lambda: cx.path(X, Y, bandwidth=5, max_jumps=2),
    "cv": lambda: cx.cross_validate(X, Y, bandwidth=[2, 6], penalty=[5, 20], folds=FOLDS),
    "learnt": learnt,
}


def path(name):
    return HERE / FOLDER / "pickles" / f"{name}.pickle"


def loaded(name):
    return pickle.loads(path(name).read_bytes())


def _printed(thing):
    """The rows of its repr, by their first word. The advice of a hint may be reworded."""
    rows = (line.split(maxsplit=1) for line in repr(thing).splitlines())
    return {label: text for label, text in rows if label != "hint"}


def _of_fit(fit):
    found = {}
    for key in read(f"{FOLDER}/interface")["names"]["Fit"]:
        if not callable(value := getattr(fit, key)):
            found[key] = value[::11] if np.shape(value)[:1] == Y.shape else value
    sites = np.concatenate([fit.jump_earliest, fit.jump_latest])
    found |= {f"derivative {nu}": fit(sites, nu) for nu in range(3)}
    found["with the season"] = fit(sites, season=True)
    found["ppoly"] = fit.to_ppoly()([10.5, 40.25])
    found["corrected"] = fit.corrected(fit.fitted + fit.season + fit.covariate_effect)[::11]
    tables = {"jumps": columns(fit.jump_table()), "segments": columns(fit.segment_table())}
    return plain(found) | tables | {"repr": _printed(fit)}


def contents(name):
    thing = loaded(name)
    if name == "path":
        return {"length": len(thing)} | {str(k): _of_fit(fit) for k, fit in enumerate(thing)}
    if name == "cv":
        names = "score", "grid", "best_score", "on_edge"
        return plain({key: getattr(thing, key) for key in names}) | {"best": _of_fit(thing.best)}
    if name == "learnt":
        names = "params", "filters", "score", "default_score"
        grid = {key: list(map(str, column)) for key, column in thing.grid[:4].items()}
        found = plain({key: getattr(thing, key) for key in names})
        return found | {"grid": grid, "points": len(thing.grid), "repr": _printed(thing)}
    return _of_fit(thing)
