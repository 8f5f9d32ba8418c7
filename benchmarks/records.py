"""The default on real records with known answers. `accuracy.py` prints these tables.

In the folder that CSSD_XR_RECORDS names, `labelled/NAME.csv.gz` has the columns series, x and the
values, and `labelled/NAME_labels.csv` has series, position, earliest and latest.
"""

import json
from functools import cache, partial

import numpy as np
import pandas as pd
import Rbeast
import ruptures
import xarray as xr
from harness import RECORDS, decimals, percent, verdict
from scores import annotated_f1, covering, matched

import cssd_xr as cx

YEAR = "365.25D"
QUIET = {"quiet": True, "print_param": False, "print_progress": False, "mcmc_seed": 1}

# The set, the period, and the least F1. The mean is that of the first nine.
LABELLED = [
    ("orbit", None, 0.711),
    ("rtt", None, 0.598),
    ("mowing", None, 0.541),
    ("fire", None, 0.688),
    ("gnss", None, 0.62),
    ("pivot", None, 0.77),
    ("fire", YEAR, 0.826),
    ("gnss", YEAR, 0.40),
    ("clearing", YEAR, 0.0),
    ("solar", YEAR, 1.0),
    ("water", "1D", 0.50),
    ("fire", "auto", 0.78),
]


def as_sites(column):
    numeric = pd.api.types.is_numeric_dtype(column)
    return column if numeric else pd.to_datetime(column, format="ISO8601")


@cache
def labelled_series(name):
    """The sites, the values and the labels of each series of a set."""
    read = partial(pd.read_csv, dtype={"series": str})
    labels = read(RECORDS / "labelled" / f"{name}_labels.csv")
    labels = labels.assign(**{c: as_sites(labels[c]) for c in ("position", "earliest", "latest")})
    return [
        (
            as_sites(rows.x).to_numpy(),
            rows.iloc[:, 2:].to_numpy().squeeze(),
            labels[labels.series == key],
        )
        for key, rows in read(RECORDS / "labelled" / f"{name}.csv.gz").groupby("series")
    ]


def pelt(_x, y):
    """Changes in mean at a penalty of 2 ln N, with the noise from the median difference."""
    sigma = np.median(np.abs(np.diff(y))) / 0.954
    search = ruptures.KernelCPD("linear", min_size=2).fit(y / sigma)
    return np.array(search.predict(pen=2 * np.log(len(y)))[:-1], int)


def beast_on_years(_x, y):
    """23 composites a year. Its jumps are those of the trend with a probability above one half."""
    trend = Rbeast.beast(y, start=0, deltat=1, period=23, **QUIET).trend
    return np.sort(np.ravel(trend.cp)[np.ravel(trend.cpPr) > 0.5].round().astype(int))


def precision_recall_f1(series, founds):
    counts = [
        matched(x, found, labels) for (x, _, labels), found in zip(series, founds, strict=True)
    ]
    hits, false, total = np.sum(counts, axis=0)
    return hits / max(hits + false, 1), hits / total, 2 * hits / (hits + false + total)


def labelled():
    scores = []
    for name, period, least in LABELLED:
        series = labelled_series(name)
        fits = [cx.fit(x, y, period=period) for x, y, _ in series]
        ours = precision_recall_f1(series, [fit.jump_index for fit in fits])
        peers = [
            decimals(precision_recall_f1(series, [peer(x, y) for x, y, _ in series])[2])
            if use
            else ""
            for peer, use in (
                (pelt, period is None and name != "gnss"),
                (beast_on_years, (name, period) == ("fire", YEAR)),
            )
        ]
        case = f"`{name}`" + (f', `period="{period}"`' if period else "")
        seasonal = percent(np.mean(["seasonal" in fit.hints for fit in fits]))
        yield case, *map(decimals, ours), verdict(ours[2], least, form=decimals), *peers, seasonal
        scores.append(ours[2])
    mean = np.mean(scores[:9])
    yield (
        "Mean of the first nine",
        "",
        "",
        decimals(mean),
        verdict(mean, 0.69, form=decimals),
        "",
        "",
        "",
    )


def forest():
    share = np.mean(
        [cx.fit(x, y, period=YEAR).n_jumps > 0 for x, y, _ in labelled_series("forest")]
    )
    yield count("`forest`: series with a jump", share, most=0.03, form=percent)


def steadiness(name, cuts):
    """How often one more sample adds or removes a jump that lies over 50 samples back."""

    def lost(ours, theirs, cut):
        return any(abs(theirs - jump).min(initial=99) > 5 for jump in ours[ours < cut - 50])

    rng, flips = np.random.default_rng(1), []
    for x, y, _ in labelled_series(name):
        for cut in rng.integers(max(len(y) // 2, 60), len(y), cuts):
            before, after = (cx.fit(x[:n], y[:n]).jump_index for n in (cut, cut + 1))
            flips.append(lost(before, after, cut) or lost(after, before, cut))
    return count(f"`{name}`: cuts that move an old jump", np.mean(flips), most=0.01, form=percent)


def beast_on_landsat(pixel):
    """In monthly bins, as in Rbeast's own example for this cube."""
    years = pixel.time.dt.year.values + (pixel.time.dt.dayofyear.values - 0.5) / 365.25
    return Rbeast.beast_irreg(pixel.values, time=years, deltat=1 / 12, period=1.0, **QUIET)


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
    found = (timely & (result.jump_change < 0)).any("jump")
    yield count(f"Landsat: drop found, of {int(drops.sum())}", int((found & drops).sum()), 9)
    quiet = int(((result.n_jumps == 0) & stable).sum())
    yield count(f"Landsat: no jump, of {int(stable.sum())} stable pixels", quiet, 78)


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


def tcpd(suffix="", **keywords):
    results = []
    for name, marks in json.loads((RECORDS / "tcpd" / "annotations.json").read_text()).items():
        series = json.loads((RECORDS / "tcpd" / f"{name}.json").read_text())["series"]
        y = np.array([component["raw"] for component in series], float).T
        found = cx.fit(None, y, **keywords).jump_index
        results.append(
            (covering(marks.values(), found, len(y)), annotated_f1(marks.values(), found))
        )
    cover, f1 = np.mean(results, axis=0)
    yield count(f"TCPD: covering{suffix}", cover, 0.70, form=decimals)
    yield count(f"TCPD: F1{suffix}", f1, 0.74, form=decimals)


def copy_number():
    """A labelled region is wrong if it holds another number of jumps than it says."""
    read = partial(pd.read_csv, dtype={"sequence": str})
    labels, wrong = read(RECORDS / "copy_number_labels.csv"), []
    for name, profile in read(RECORDS / "copy_number.csv.gz").groupby("sequence"):
        jumps = cx.fit(profile.position, profile.logratio, model="constant").jump_location
        for label in labels[labels.sequence == name].itertuples():
            wrong.append(((label.start < jumps) & (jumps < label.end)).sum() != label.changes)
    name = 'Copy number: wrong labels, with `model="constant"`'
    yield count(name, np.mean(wrong), most=0.299, form=percent)
