"""Are the right jumps found with no parameter given? Synthetic cases, then real records.

Usage: python benchmarks/accuracy.py [series per case]
"""

import json
import sys
from functools import partial

import numpy as np
import pandas as pd
import Rbeast
import xarray as xr
from harness import RECORDS, begin, has_records, table, verdict
from scipy.signal import lfilter
from scipy.special import j1
from scores import annotated_f1, covering, pooled_f1

import cssd_xr as cx

FIRST_SEED = 10**6  # The rule's constants were set on seeds below this.
N_SERIES = int(sys.argv[1]) if __name__ == "__main__" and len(sys.argv) > 1 else 1000
N_BEAST = 40
YEAR = "365.25D"


def curve(function, jumps, n, noise, seed):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.random(n))
    return cx.datasets.Signal(x, function(x) + noise * rng.normal(size=n), function(x), jumps)


def step(x):
    return np.sin(6 * x) + 5 * (x >= 0.5)


# Name, generator, N, noise, and the least F1 or None for a case without jumps.
CASES = [
    ("g1", cx.datasets.bessel, 100, 0.05, 0.82),
    ("g1", cx.datasets.bessel, 100, 0.1, 0.45),
    ("g1", cx.datasets.bessel, 500, 0.1, 0.93),
    ("HeaviSine", cx.datasets.heavisine, 400, 0.4, 0.96),
    ("sin(6x) and a step", partial(curve, step, [0.5]), 200, 0.1, 0.98),
    ("Pure noise", partial(curve, np.zeros_like, []), 200, 1.0, None),
    ("J1(20x)", partial(curve, lambda x: j1(20 * x), []), 200, 0.1, None),
]


def draw(generator, n, noise, disturb=None):
    """Signals whose standard normal noise has passed through `disturb`."""
    for seed in range(FIRST_SEED, FIRST_SEED + N_SERIES):
        signal = generator(n, noise=noise, seed=seed)
        if disturb:
            errors = disturb((signal.y - signal.truth) / noise, np.random.default_rng([seed, 1]))
            signal = signal._replace(y=signal.truth + noise * errors)
        yield signal


def outliers(errors, rng):
    moved = rng.choice(len(errors), len(errors) // 50, replace=False)
    errors[moved] += rng.choice([-8, 8], len(moved))
    return errors


def autoregressive(errors, _rng):
    return lfilter([0.75**0.5], [1, -0.5], errors)


def student(errors, rng):
    return rng.standard_t(3, len(errors))


def default(x, y):
    return cx.fit(x, y).jump_index


def validated(x, y, loss):
    return cx.cross_validate(x, y, loss=loss).best.jump_index


def beast(x, y):
    """Rbeast bins uneven sites. Its jumps are those with a probability above one half."""
    quiet = {"quiet": True, "print_param": False, "print_progress": False, "mcmc_seed": 1}
    trend = Rbeast.beast_irreg(y, time=x, deltat=1 / len(x), season="none", **quiet).trend
    return np.searchsorted(x, np.ravel(trend.cp)[np.ravel(trend.cpPr) > 0.5] - 0.5 / len(x))


def beast_on_landsat(pixel):
    """In monthly bins, as in Rbeast's own example for this cube."""
    years = pixel.time.dt.year.values + (pixel.time.dt.dayofyear.values - 0.5) / 365.25
    quiet = {"quiet": True, "print_param": False, "print_progress": False, "mcmc_seed": 1}
    return Rbeast.beast_irreg(pixel.values, time=years, deltat=1 / 12, period=1.0, **quiet)


def score(method, signals):
    """F1, or without true jumps the share of series in which one is found."""
    trues = [np.searchsorted(signal.x, signal.jump_location) for signal in signals]
    founds = [method(signal.x, signal.y) for signal in signals]
    return pooled_f1(trues, founds) if len(trues[0]) else np.mean([len(f) > 0 for f in founds])


def percent(share):
    return f"{100 * share:.1f} %"


decimals = "{:.3f}".format


def clean():
    for name, generator, n, noise, least in CASES:
        signals, form = list(draw(generator, n, noise)), decimals if least else percent
        ours = score(default, signals)
        target = verdict(ours, least, None if least else 0.05, form)
        losses = "capped", "absolute", "squared"
        others = [score(partial(validated, loss=loss), signals[:400]) for loss in losses]
        others.append(score(beast, signals[:N_BEAST]))
        yield f"{name}, N = {n}, σ = {noise:g}", form(ours), target, *map(form, others)


def disturbed():
    for name, generator, n, noise, least in CASES:
        if n >= 200:
            before = score(default, list(draw(generator, n, noise)))
            after = score(default, list(draw(generator, n, noise, outliers)))
            form = decimals if least else percent
            target = verdict(after, before - 0.05, None if least else 0.1, form)
            yield f"{name}, N = {n}, 2 % outliers", form(after), target
    for name, disturb in ("AR(1), 0.5", autoregressive), ("Student t, 3", student):
        alarms = score(default, list(draw(partial(curve, np.zeros_like, []), 500, 1.0, disturb)))
        yield f"{name}, N = 500, no jump", percent(alarms), verdict(alarms, most=0.1, form=percent)


def coverage():
    """Of size ± 1.96 standard errors, among the jumps that are found at the right sample."""
    sizes = {"g1": [0.3, -0.4, -0.6], "HeaviSine": [-2, 2], "sin(6x) and a step": [5]}
    for name, generator, n, noise, _ in CASES[2:5]:
        cells = []
        for disturb in None, outliers, autoregressive, student:
            covered = []
            for signal in draw(generator, n, noise, disturb):
                fit = cx.fit(signal.x, signal.y)
                indices = np.searchsorted(signal.x, signal.jump_location)
                for index, size in zip(indices, sizes[name], strict=True):
                    near = np.abs(fit.jump_size - size) < 1.96 * fit.jump_size_stderr
                    covered.extend(near[fit.jump_index == index])
            cells.append(percent(np.mean(covered)))
        yield f"{name}, N = {n}", *cells


def count(name, value, least=None, most=None, form="{:g}".format):
    return name, form(value), verdict(value, least, most, form)


def landsat():
    ndvi = xr.load_dataset(RECORDS / "landsat_ohio.nc").ndvi
    summers = ndvi.sel(time=ndvi.time.dt.season == "JJA").groupby("time.year").median()
    before, after = (summers.sel(year=slice(y, y + 6)).median("year") for y in (2005, 2014))
    drops, stable = after - before < -0.15, abs(after - before) < 0.05
    result = ndvi.cssd.fit("time", period=YEAR)
    dates = result.jump_location
    timely = (dates > np.datetime64("2012-07-01")) & (dates < np.datetime64("2014-07-01"))
    found = (timely & (result.jump_size < 0)).any("jump")
    yield count(f"Landsat: drop found, of {int(drops.sum())}", int((found & drops).sum()), 9)
    quiet = int(((result.n_jumps == 0) & stable).sum())
    yield count(f"Landsat: no jump, of {int(stable.sum())} stable pixels", quiet, 75)


def gnss(period):
    suffix = ", with `period`" if period else ""
    counts, found = [], 0
    for file in sorted((RECORDS / "gnss_japan").glob("*.csv")):
        station = pd.read_csv(file, parse_dates=["time"])
        fit = cx.fit(station.time, station[["lon", "lat"]], period=period)
        quake = np.datetime64("2016-04-16" if file.stem == "G073" else "2011-03-11")
        counts.append(fit.n_jumps)
        near = np.abs(fit.jump_location - quake) <= np.timedelta64(1, "D")
        found += file.stem != "J460" and near.any()
    yield count(f"GNSS Japan: earthquake within a day, of 8{suffix}", found, 8)
    yield count(f"GNSS Japan: median jumps{suffix}", np.median(counts), most=4)
    days, position = np.loadtxt(RECORDS / "gnss_dobs.mom").T
    fit = cx.fit(days, position, period=period and 365.25)
    miss = np.abs(fit.jump_location - 55285).min(initial=np.inf)
    yield count(f"DOBS: days from the offset at 55285{suffix}", miss, most=3)
    yield count(f"DOBS: jumps{suffix}", fit.n_jumps, most=5)


def tcpd():
    results = []
    for name, marks in json.loads((RECORDS / "tcpd" / "annotations.json").read_text()).items():
        series = json.loads((RECORDS / "tcpd" / f"{name}.json").read_text())["series"]
        y = np.array([component["raw"] for component in series], float).T
        found = cx.fit(None, y).jump_index
        results.append(
            (covering(marks.values(), found, len(y)), annotated_f1(marks.values(), found))
        )
    cover, f1 = np.mean(results, axis=0)
    yield count("TCPD: covering", cover, 0.68, form=decimals)
    yield count("TCPD: F1", f1, 0.72, form=decimals)


if __name__ == "__main__":
    begin("Rbeast")
    print(f"{N_SERIES} series per case; up to 400 for cross-validation, {N_BEAST} for Rbeast")
    header = ["Case", "Default", "Target", "CV capped", "CV absolute", "CV squared", "Rbeast"]
    table("F1, or the share of series with a false jump", header, clean())
    table("Outliers, correlation and heavy tails", ["Case", "Default", "Target"], disturbed())
    header = ["Case", "White", "2 % outliers", "AR(1)", "Student t"]
    table("Coverage of the 95 % interval of a jump's size", header, coverage())
    if has_records():
        rows = [*landsat(), *gnss(None), *gnss(YEAR), *tcpd()]
        table("Real records", ["Case", "Default", "Target"], rows)
