"""Fits of extreme values under all keywords. It runs in a process that checks every index."""

import sys
import warnings

import numpy as np
import xarray as xr

import cssd_xr as cx  # noqa: F401 - for the accessors

HUGE = np.finfo(float).max
EXTREMES = [HUGE, -HUGE, 1e300, -1e200, 1e154, 3.4e38, 1e-300, 5e-324, 0.0, np.inf, np.nan]
PRICES = [{}, {}, {"penalty": 9}, {"penalty": 0}, {"penalty": 1e300}, {"n_jumps": 2}]
PRICES += [{"false_alarm": 0.3}, {"false_alarm": 0.01, "algorithm": "dual"}]
PRICES += [{"penalty": 9, "algorithm": name} for name in ("pelt", "fpvi", "op")]
SHAPES = [{}, {"bandwidth": 3}, {"bandwidth": 1e-200}, {"bandwidth": 1e200}, {"model": "linear"}]
SHAPES += [{"model": "constant"}] * 2
MORE = {"robust": [True, False], "local_noise": [True, False], "period": [7, 1e-9, 1e200, "auto"]}
MORE |= {"min_size": [2, 5], "known_jumps": [[10.5], [0, 1e300]], "pool": [True]}
MORE |= {"changes": [["level", "slope", "noise"]]}


def spoilt(rng, values, share):
    values = values.copy()
    for row in values.reshape(len(values), -1):
        if rng.random() < share:
            places = rng.integers(len(row), size=rng.integers(1, 4))
            row[places] = rng.choice(EXTREMES, len(places))
        if rng.random() < share / 4:
            row *= rng.choice(EXTREMES[:8])
    return values


def draw(rng, n_series):
    n, dims = rng.choice([2, 3, 8, 40, 100]), ("series", "t")
    x = np.sort(rng.integers(0, n, (n_series, n)), axis=1) if rng.random() < 0.6 else np.arange(n)
    x = spoilt(rng, np.atleast_2d(x).astype(float), 0.2)
    y = rng.normal(size=(n_series, n, rng.choice([1, 1, 2]))) + 9 * (np.arange(n) > n / 2)[:, None]
    sites = (dims, x) if len(x) > 1 else ("t", x[0])
    keywords = {"x": "site", "vector_dim": "c"} | rng.choice(PRICES) | rng.choice(SHAPES)
    keywords |= {
        name: each[rng.integers(len(each))] for name, each in MORE.items() if rng.random() < 0.2
    }
    for name in "delta", "covariates":
        if rng.random() < 0.25:
            values = spoilt(rng, rng.uniform(0.5, 2, (n_series, n)), 0.3)
            keywords[name] = xr.DataArray(values, dims=dims, name=name)
    if keywords.get("model") == "constant" and y.shape[2] == 1 and "algorithm" in keywords:
        keywords["algorithm"] = rng.choice(["fpop", "binseg", "dual"])
    return xr.DataArray(spoilt(rng, y, 0.8), {"site": sites}, [*dims, "c"]), keywords


def check(seed, n_series):
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        y, keywords = draw(rng, n_series)
    try:
        y.isel(series=[]).cssd.fit(
            "t", **{k: v[:0] if hasattr(v, "dims") else v for k, v in keywords.items()}
        )
    except ValueError:  # These keywords do not go together.
        return 0
    result = y.cssd.fit("t", **keywords)
    has_fit = result.status.isin([1, 3])
    assert (has_fit | result.status.isin([2, 4])).all()
    is_left_out = (np.isfinite(y).sum("t") < 8) & result.fitted.isnull().all("t")
    curves = result.fitted.where(has_fit & result.valid & ~is_left_out, 0)
    assert np.isfinite(curves).all(), "a curve overflows"
    assert not (has_fit & is_left_out.all("c")).any()
    return 1


WATCHES = {"period": [7, "auto", 1e200], "model": ["constant", "linear"], "pool": [True]}
WATCHES |= {"family": ["lognormal", "poisson"], "min_change": [2, "10%"], "delta": [0.5, 1e-200]}


def check_monitor(seed, n_series):
    """A wild series fails no update."""
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        y = draw(rng, n_series)[0]
    y = xr.concat([y, y.assign_coords(site=y.site + 100) + 20], "t").round()
    given = {name: each[rng.integers(len(each))] for name, each in WATCHES.items()}
    given = {name: each for name, each in given.items() if rng.random() < 0.3}
    given.pop("delta" if given.get("family") == "poisson" else "", None)
    cut = rng.integers(4, y.sizes["t"] + 1)
    try:
        state = y[:, :cut].cssd.monitor("t", x="site", vector_dim="c", **given)
    except ValueError as error:
        if "period" not in str(error):
            raise
        return
    state = state.cssd.update(y[:, cut:])
    assert (state.n_valid <= np.isfinite(y).all("c").sum("t")).all()
    assert not np.isnan(state.alert_change.where(state.alert > 0, 0)).all("c").any()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first, last, n_series = map(int, sys.argv[1:])
    done = 0
    for seed in range(first, last):
        print(seed, file=sys.stderr, flush=True)
        done += check(seed, n_series)
        check_monitor(seed, n_series)
    print(done)
