"""Alerts on real fires and clearings beside nrt and S-CCD, false alerts, and what an update costs.

Usage: python benchmarks/monitoring.py
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from harness import (
    RECORDS,
    begin,
    decimals,
    duration,
    has_records,
    percent,
    race,
    table,
    times,
    verdict,
)
from pooling import ohio
from scipy.signal import lfilter

import cssd_xr as cx  # noqa: F401 - for the accessors

YEAR = {"period": "365.25D"}
HISTORIES, LATEST_HIT = (46, 69), 6
EUROPE = "romania", "ardennes"
NRT = {"ccdc": "CCDC", "cusum": "CuSum", "ewma": "EWMA", "iqr": "IQR", "mosum": "MoSum"}


def fires():
    """The dates and values (series, sample), and each series' first burnt sample."""
    rows = pd.read_csv(RECORDS / "labelled" / "fire.csv.gz", parse_dates=["x"]).groupby("series")
    labels = pd.read_csv(RECORDS / "labelled" / "fire_labels.csv", parse_dates=["position"])
    first = labels.groupby("series").position.min()
    dates, values = (np.array([own[name] for _, own in rows]) for name in "xy")
    return dates, values, np.array([np.searchsorted(own.x, first[name]) for name, own in rows])


def ours(dates, values, n):
    """The sample that confirms each series' first alert, or infinity."""
    data = xr.DataArray(values, {"date": (("series", "sample"), dates)}, ("series", "sample"))
    state = data[:, :n].cssd.monitor("sample", x="date", direction="down", **YEAR)
    first = np.where(state.n_alerts, n - 1, np.inf)
    for t in range(n, values.shape[1]):
        state = state.cssd.update(data[:, [t]])
        first = np.fmin(first, np.where(state.n_alerts, t, np.inf))
    return first


def nrt_monitor(name, dates, values):
    """Fitted to a history (series, sample) on shared dates. One band is all that there is."""
    module = __import__(f"nrt.monitor.{name}", fromlist=[NRT[name]])
    grid = {"time": dates, "y": [0.0], "x": np.arange(float(len(values)))}
    monitor = getattr(module, NRT[name])()
    more = {"screen_outliers": None} if name == "ccdc" else {}
    monitor.fit(dataarray=xr.DataArray(values.T[:, None], grid), **more)
    return monitor


def nrt(name, dates, values, n):
    first = np.full(len(values), np.inf)
    for start in np.unique(dates[:, 0]):
        rows = np.flatnonzero(dates[:, 0] == start)
        own = pd.DatetimeIndex(dates[rows[0]])
        monitor = nrt_monitor(name, own[:n], values[rows, :n])
        for t in range(n, values.shape[1]):
            monitor.monitor(values[None, rows, t], own[t].to_pydatetime())
            rose = (monitor.mask == 3) & (values[rows, t] > monitor.predict(own[t].to_pydatetime()))
            monitor.mask[rose], monitor.process[rose] = 1, 0  # Only losses count, so it goes on.
            first[rows] = np.fmin(first[rows], np.where(monitor.mask[0] == 3, t, np.inf))
    return first


def sccd(dates, values, n):
    """It is run on the record so far, after each sample."""
    import pyxccd

    first = np.full(len(values), np.inf)
    for row, (own, y) in enumerate(zip(dates, values, strict=True)):
        days = np.array([day.toordinal() for day in pd.DatetimeIndex(own)], np.int64)
        band, clear = (1e4 * y[:, None]).astype(np.int64), np.zeros(len(y), np.int64)
        for t in range(n, len(y)):
            found = pyxccd.sccd_detect_flex(days[: t + 1], band[: t + 1], clear[: t + 1], lam=20)
            if any(
                each["t_break"] >= days[n] and each["magnitude"][0] < 0 for each in found.rec_cg
            ):
                first[row] = t
                break
    return first


def on_fires():
    dates, values, burnt = fires()
    methods = {"cssd-xr": ours} | {f"nrt, {NRT[name]}": partial(nrt, name) for name in NRT}
    for label, method in (methods | {"S-CCD": sccd}).items():
        late = []
        for n in HISTORIES:
            rows = burnt > n + 5
            late += list(method(dates[rows], values[rows], n) - burnt[rows])
        hit, early = (np.array(late) >= -1) & (np.array(late) <= LATEST_HIT), np.array(late) < -1
        scores = hit.mean(), early.mean(), np.array(late)[hit].mean() + 1
        met = verdict(scores[0], 0.92, form=str), verdict(scores[1], most=0.02, form=str)
        met += (verdict(scores[2], most=2.5, form=str),)
        yield (
            label,
            *map(decimals, scores[:2]),
            f"{scores[2]:.1f}",
            "; ".join(met) * (method is ours),
        )


def in_the_amazon():
    ndvi = xr.load_dataset(RECORDS / "cubes" / "amazon.nc").ndvi
    state = ndvi.sel(time=slice("2018")).cssd.monitor("time", direction="down", pool=True, **YEAR)
    alert = state.cssd.update(ndvi.sel(time="2019")).alert
    for label, least in ("Provisional or confirmed", 1), ("Confirmed", 2):
        found, false = (
            (alert >= least).where(where).mean().item()
            for where in (ndvi.cleared_in == 2019, ndvi.stable)
        )
        met = verdict(found, 0.6, form=percent), verdict(false, most=0.03, form=percent)
        yield label, percent(found), percent(false), "; ".join(met) * (least == 2)


def in_europe():
    """The history ends with 2017. Each cell has the shares of the loss and of the stable pixels."""
    cubes = [xr.load_dataset(RECORDS / "cubes" / f"{name}.nc").ndmi for name in EUROPE]
    cubes = [each.stack(pixel=["y", "x"]).transpose("pixel", "time") for each in cubes]

    def pooled(cube, n):
        state = cube[:, :n].cssd.monitor("time", direction="down", pool=True, **YEAR)
        return state.cssd.update(cube[:, n:]).alert.values == 2

    def peer(name, cube, n):
        dates = np.broadcast_to(cube.time.values, cube.shape)
        return nrt(name, dates, cube.values.astype(float), n) < np.inf

    for label, method in (
        {"cssd-xr": pooled} | {f"nrt, {NRT[k]}": partial(peer, k) for k in NRT}
    ).items():
        cells = []
        for cube in cubes:
            alerted = method(cube, int((cube.time.dt.year <= 2017).sum()))
            shares = (alerted[each.values].mean() for each in (cube.loss, cube.stable))
            cells.append(" / ".join(map(percent, shares)))
        yield label, *cells


def false_alerts(count=4000):
    cases = [("white", 0, 50, None), ("white", 0, 200, None), ("white, with a cycle", 0, 200, 25)]
    cases += [("AR(1), 0.5", 0.5, n, None) for n in (60, 200)] + [("AR(1), 0.8", 0.8, 200, None)]
    for label, rho, n, period in cases:
        t = np.arange(n + 100)
        y = lfilter([1], [1, -rho], np.random.default_rng(1).normal(size=(count, len(t))))
        y = xr.DataArray(y + 3 * np.sin(2 * np.pi * t / (period or np.inf)), {"t": t}, ("s", "t"))
        shares = []
        for rate in 0.2, 0.05, 0.01:
            state = y[:, :n].cssd.monitor("t", period=period, false_alarm=rate)
            shares += [(state.cssd.update(y[:, n:]).n_alerts > state.n_alerts).mean().item()]
        yield label, n, *map(percent, shares)


def cost(count=100_000):
    pixels = ohio().reset_coords(drop=True).stack(pixel=["y", "x"]).transpose("pixel", "time")
    pixels = xr.DataArray(pixels.values, {"time": pixels.time}, ["pixel", "time"])
    last, many = np.flatnonzero(pixels.notnull().all("pixel"))[-1], np.arange(count) % len(pixels)
    state = pixels[:, :last].cssd.monitor("time", **YEAR).isel(pixel=many)
    scene, date = pixels[many, last], pd.Timestamp(pixels.time.values[last]).to_pydatetime()
    peer = nrt_monitor(
        "ewma", pixels.time.values[last - 60 : last], pixels.values[many, last - 60 : last]
    )
    refit, update, theirs = race(
        partial(pixels.cssd.fit, "time", **YEAR),
        partial(state.cssd.update, scene),
        lambda: peer.monitor(scene.values[None], date),
    )
    ratio, size = refit / len(pixels) / (update / count), state.nbytes / count
    yield "An update, per series", duration(update / count), ""
    yield "A default refit, against that", times(ratio), verdict(ratio, 300)
    yield "An update, against nrt's EWMA", times(update / theirs), verdict(update / theirs, most=10)
    yield "State per series", f"{size:.0f} bytes", verdict(size, most=1100, form=str)


if __name__ == "__main__":
    begin("nrt", "pyxccd")
    warnings.filterwarnings("ignore", module="nrt")
    header = ["Noise", "History", "20 %", "5 %", "1 %"]
    table("Quiet series with an alert in 100 samples, by false_alarm", header, false_alerts())
    if has_records():
        table("Fires", ["Method", "Hits", "Early", "Samples to the alert", "Target"], on_fires())
        header = ["Alerts", "2019's loss", "Stable pixels", "Target"]
        table("The Amazon, pooled", header, in_the_amazon())
        table("Confirmed alerts in pools", ["Method", *map(str.title, EUROPE)], in_europe())
        table("Cost", ["Case", "Measured", "Target"], cost())
