"""Station networks: breaks, corrected series, velocities and earthquakes, alone and pooled.

All simulated and inserted breaks are model-labelled. `python networks.py 5000` measures instead the
time and memory for so many stations of 20 daily years; a second number gives their components.
"""

import sys
import tempfile
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from harness import (
    RECORDS,
    begin,
    duration,
    has_records,
    in_new_process,
    percent,
    table,
)
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import cssd_xr  # noqa: F401

WAYS = {
    "alone": {},
    "pool": {"pool": True},
    "neighbours": {"pool": True, "common": "neighbours"},
}
LEVELS = {"model": "constant", "period": "365.25D"}
CLIMATE = LEVELS | {"false_alarm": 0.3}
GNSS = LEVELS | {"covariates": "time", "vector_dim": "component"}
OFFSETS = (0, 1), (1, 2), (2, 4), (4, np.inf)


def mixing(places, reach):
    """It turns independent series into ones whose correlation falls by 1/e over `reach`."""
    return np.linalg.cholesky(np.exp(-cdist(places, places) / reach))


def flicker(rng, shape):
    """Cut from a longer record, so that it has power at the longest periods too."""
    n = 4 * shape[-1]
    spectrum = np.fft.rfft(rng.normal(size=(*shape[:-1], n)))
    spectrum[..., 1:] /= np.sqrt(2 * np.sin(np.pi * np.arange(1, n // 2 + 1) / n))
    return np.fft.irfft(spectrum, n)[..., : shape[-1]]


def broken(truth, rng, every, size):
    """With breaks of this standard deviation, one per `every` valid samples. Also their table."""
    y, rows = truth.copy(), []
    for station, values in zip(truth.station.values, y.values, strict=True):
        valid = np.flatnonzero(np.isfinite(values).reshape(len(values), -1).all(axis=1))
        for at in rng.choice(valid[12:-12], rng.poisson(len(valid) / every), replace=False):
            values[:at] -= rng.normal(0, size)
            rows.append((station, truth.time.values[at]))
    return y, pd.DataFrame(rows, columns=["station", "date"])


def temperatures(n_stations, side, rng):
    """A century of monthly means in a square of this side in km, with late starts and gaps."""
    time = pd.date_range("1921", periods=1200, freq="MS")
    shape, column = (n_stations, len(time)), (n_stations, 1)
    weather = mixing(rng.uniform(0, side, (n_stations, 2)), 2500) @ rng.normal(size=shape)
    local = rng.uniform(0.15, 0.4, column) * rng.normal(size=shape)
    y = lfilter([1], [1, -0.2], rng.normal(1.3, 0.07, column) * weather + local)
    y += rng.normal(9, 3, column) - rng.normal(8, 1, column) * np.cos(np.pi * time.month.values / 6)
    y += 1.2 * np.linspace(0, 1, len(time)) ** 3
    y[3:][np.arange(len(time)) < rng.integers(0, 360, column)[3:]] = np.nan
    y[rng.random(shape) < 0.02] = np.nan
    return xr.DataArray(y, {"station": np.arange(n_stations), "time": time})


def positions(n_stations, rng, n_quakes=0):
    """Ten daily years in mm, with white and flicker noise that is partly shared.

    Returns them, the velocities in mm a year, the offsets of equipment, and those of earthquakes.
    """
    time, scale = pd.date_range("2012", "2021-12-31"), np.array([1.0, 1.0, 3.0])
    places, shape = rng.uniform(0, 800, (n_stations, 2)), (3, n_stations, len(time))
    years = np.arange(len(time)) / 365.25
    shared = mixing(places, 700) @ (0.5 * rng.normal(size=shape) + 0.55 * flicker(rng, shape))
    own = 0.6 * rng.normal(size=shape) + 0.35 * flicker(rng, shape)
    cycle = np.cos(2 * np.pi * years + rng.normal(0, 0.6, (3, n_stations, 1)))
    y = np.moveaxis(shared + rng.lognormal(0, 0.3, (n_stations, 1)) * own + cycle, 0, 2) * scale
    velocity, rows = rng.normal(20, 8, (n_stations, 3)), []
    y += velocity[:, None] * years[:, None]
    for at in rng.integers(1300, len(time) - 100, n_quakes):
        away = (places - rng.uniform(0, 800, 2)) @ [1, 1j]
        moves = rng.uniform(10, 50) / (1 + abs(away / 120) ** 2) * np.exp(2j * np.angle(away))
        y[:, at:, :2] += np.c_[moves.real, moves.imag][:, None]
        rows += [(station, time[at], abs(move)) for station, move in enumerate(moves)]
    for values, start, gap in zip(y, *rng.integers([1200, 3600], size=(len(y), 2)).T, strict=True):
        values[:start] = values[gap : gap + 40] = np.nan
    at = {"station": np.arange(n_stations), "time": time, "component": ["east", "north", "up"]}
    y, offsets = broken(xr.DataArray(y, at), rng, 1500, 3 * scale)
    return y, velocity, offsets, pd.DataFrame(rows, columns=["station", "date", "size"])


def hits(jumps, truth, days):
    """For each true break, whether its station has a jump within so many days, one to one."""
    left, found = {name: list(own.jump_location) for name, own in jumps.groupby("station")}, []
    for station, date in zip(truth.station, truth.date, strict=True):
        own = left.get(station, [])
        own.sort(key=lambda each: abs(each - date))
        found.append(bool(own) and abs(own[0] - date) <= pd.Timedelta(days=days))
        del own[: found[-1]]
    return np.array(found, bool)


def f1(jumps, truth, days):
    return 2 * hits(jumps, truth, days).sum() / (len(jumps) + len(truth))


def homogenised(truth, seed, keywords):
    y, breaks = broken(truth, np.random.default_rng(seed), 240, 0.8)
    result = y.cssd.fit("time", **CLIMATE | keywords)
    error = (result.cssd.corrected(y) - truth).resample(time="YS").mean()
    error["time"] = error.time.dt.year / 100
    trends = error.polyfit("time", 1).polyfit_coefficients.sel(degree=1)
    score = f1(result.cssd.jump_table(), breaks, 366)
    return score, float(error.std("time").mean()), float(np.sqrt((trends**2).mean()))


def climate_rows(records):
    rng = np.random.default_rng(0)
    networks = {
        f"{count} stations in {side} km": [temperatures(count, side, rng) for _ in range(draws)]
        for count, side, draws in ((5, 150, 12), (10, 250, 8), (80, 900, 1))
    }
    if records:
        real = xr.load_dataset(RECORDS / "uk_stations.nc").tas.reset_coords(drop=True)
        networks["Britain, 37 real stations"] = [real.transpose("station", "time")] * 3
    for name, truths in networks.items():
        scores = (
            np.mean([homogenised(truth, seed, way) for seed, truth in enumerate(truths)], axis=0)
            for way in WAYS.values()
        )
        yield name, *(", ".join(f"{value:.2f}" for value in each) for each in scores)


def velocity_rows():
    networks = [positions(30, np.random.default_rng(seed)) for seed in range(4)]
    for name, way in WAYS.items():
        scores, errors, stderrs, hinted = [], [], [], []
        for y, velocity, offsets, _ in networks:
            result = y.cssd.fit("time", **GNSS | way)
            scores.append(f1(result.cssd.jump_table(), offsets, 5))
            errors.append(365.25 * result.coefficient.values[:, 0, :2] - velocity[:, :2])
            stderrs.append(365.25 * result.coefficient_stderr.values[:, 0, :2])
            hinted.append(result.hints.values & 1)
        errors, stderrs = np.ravel(errors), np.ravel(stderrs)
        covered = (abs(errors) < 1.96 * stderrs)[np.argsort(stderrs)]
        shares = covered.mean(), covered[: len(covered) // 5].mean(), np.mean(hinted)
        error = np.sqrt(np.mean(errors**2))
        yield name, f"{np.mean(scores):.2f}", f"{error:.2f}", *map(percent, shares)


def earthquake_rows():
    networks = [positions(30, np.random.default_rng(seed), 3) for seed in range(10, 13)]
    quakes = pd.concat([each[3] for each in networks])
    for name, way in WAYS.items():
        found, false, errors = [], 0, []
        for y, velocity, offsets, own in networks:
            result = y.cssd.fit("time", **GNSS | way)
            jumps = result.cssd.jump_table()
            found += list(hits(jumps, own, 5))
            false += len(jumps) - hits(jumps, pd.concat([own, offsets]), 5).sum()
            errors.append(365.25 * result.coefficient.values[:, 0, :2] - velocity[:, :2])
        shares = (np.mean(found, where=quakes["size"].between(*ends).values) for ends in OFFSETS)
        yield name, *map(percent, shares), false, f"{np.sqrt(np.mean(np.square(errors))):.2f}"


def real_rows():
    long = pd.read_csv(RECORDS / "labelled" / "gnss.csv.gz", parse_dates=["x"])
    wide = long.set_index(["series", "x"]).to_xarray().rename(series="station", x="time")
    labels = pd.read_csv(RECORDS / "labelled" / "gnss_labels.csv", parse_dates=["position"])
    labels = labels[labels.counts > 0].rename(columns={"series": "station", "position": "date"})
    is_quake = (labels.date == "2019-07-06").values
    for name, way in WAYS.items():
        jumps = wide.to_array("component").cssd.fit("time", **GNSS | way).cssd.jump_table()
        found = hits(jumps, labels, 5)
        counts = (f"{found[each].sum()} of {each.sum()}" for each in (is_quake, ~is_quake))
        on_the_day = (abs(jumps.jump_location - labels.date[is_quake].iloc[0]) < "5D").sum()
        unlogged = on_the_day - found[is_quake].sum()
        yield name, *counts, unlogged, len(jumps) - found.sum() - unlogged


def write_large(store, n_stations, n_components):
    """Each station mixes the weather of 200 centres, and has a break. Written in parts."""
    rng, time = np.random.default_rng(0), pd.date_range("2001", "2020-12-31")
    centres = rng.random((200, 2))
    weather = lfilter([1], [1, -0.6], rng.normal(size=(n_components, 200, len(time))))
    for start in range(0, n_stations, 100):
        places = rng.random((min(100, n_stations - start), 2))
        weights = np.exp(-((cdist(places, centres) / 0.12) ** 2))
        y = (weights / np.linalg.norm(weights, axis=1, keepdims=True)) @ weather
        y += 0.3 * rng.normal(size=y.shape)
        y += np.arange(len(time)) >= rng.integers(len(time), size=(len(places), 1))
        part = xr.DataArray(y.astype("f4"), {"time": time}, ("component", "station", "time"))
        how = {"append_dim": "station"} if start else {}
        part.to_dataset(name="y").to_zarr(store, **how)


def scale_rows(n_stations, n_components=1):
    with tempfile.TemporaryDirectory() as folder:
        write_large(f"{folder}/in.zarr", n_stations, n_components)
        keywords = WAYS["neighbours"] | {
            "model": "constant",
            "vector_dim": "component",
            "threads": 1,
        }
        seconds, peak, jumps = in_new_process(
            "import time, cssd_xr as cx\n"
            f"result = cx.run('{folder}/in.zarr', '{folder}/out.zarr', dim='time', **{keywords})\n"
            "print(time.process_time(), peak(), float(result.n_jumps.mean()))"
        )
    yield n_stations, n_components, duration(seconds), f"{peak / 1e9:.2f} GB", f"{jumps:.2f}"


def main():
    warnings.simplefilter("ignore")
    begin(one_core=False)
    if sizes := [int(word) for word in sys.argv[1:]]:
        header = ["Stations", "Components", "CPU time", "Peak memory", "Jumps per station"]
        table("A job on 20 daily years, with a break in each", header, scale_rows(*sizes))
        return
    records = has_records()
    title = "Temperatures: F1, RMSE of the corrected yearly means in K, trend error in K a century"
    table(title, ["Network", *WAYS], climate_rows(records))
    header = [
        "Fit",
        "F1",
        "Error",
        "Covered",
        "Among the smallest fifth of errors",
        "Hint seasonal",
    ]
    table("GNSS: horizontal velocities in mm a year", header, velocity_rows())
    header = ["Fit", *(f"{low} to {high} mm" for low, high in OFFSETS), "False", "Velocity error"]
    table("Offsets of earthquakes that are found", header, earthquake_rows())
    if records:
        header = ["Fit", "Earthquake", "Other logged", "Further on its day", "Further elsewhere"]
        table("23 real GNSS stations", header, real_rows())


if __name__ == "__main__":
    main()
