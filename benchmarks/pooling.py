"""Pooled fits: accuracy on real cubes and in simulations, and speed beside given parameters."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from harness import (
    RECORDS,
    begin,
    duration,
    has_records,
    percent,
    race,
    table,
    times,
    verdict,
)
from scipy.signal import lfilter

import cssd_xr as cx

YEAR = {"period": "365.25D"}
MANY = 100_000
CHUNK = 2048


def real_cubes():
    """Each with the coordinates `loss` and `stable`, and the least and most that it may flag."""
    for name, least, most in ("amazon", 0.85, 0.05), ("radar", 0.97, 0.01):
        (cube,) = xr.load_dataset(RECORDS / "cubes" / f"{name}.nc", decode_coords="all").values()
        yield name, cube, least, most
    yield "ohio", ohio(), 1.0, 0.03


def ohio():
    (cube,) = xr.load_dataset(RECORDS / "landsat_ohio.nc").sortby("time").values()
    summer = cube.where(cube.time.dt.month.isin([6, 7, 8]))
    early, late = summer.sel(time=slice("2005", "2011")), summer.sel(time=slice("2014", "2020"))
    change = late.median("time") - early.median("time")
    return cube.assign_coords(loss=change < -0.15, stable=abs(change) < 0.05)


def accuracy():
    for name, cube, least, most in real_cubes():
        shares = []
        alone, pooled = (cube.cssd.fit("time", pool=pool, **YEAR) for pool in (None, True))
        downs = [(result.jump_change < 0).any("jump") for result in (alone, pooled)]
        for down in *downs, pooled.cssd.maps(direction="down", min_patch=6).n_jumps > 0:
            shares += [float(down.where(cube[kind]).mean()) for kind in ("loss", "stable")]
        targets = verdict(shares[2], least, form=percent), verdict(shares[3], None, most, percent)
        yield name, *map(percent, shares), "; ".join(targets)


def noise(kind, shape, rng):
    white = rng.normal(size=(shape[0], 4 * shape[1]))
    if kind == "AR(1), 0.7":
        white = lfilter([1], [1, -0.7], white)
    elif kind == "flicker":
        gain = np.append(0, np.arange(1, white.shape[1] // 2 + 1) ** -0.5)
        white = np.fft.irfft(np.fft.rfft(white) * gain)
    elif kind == "Student t, 4":
        white = rng.standard_t(4, size=white.shape)
    return white[:, -shape[1] :]


def false_alarms():
    rng, rates = np.random.default_rng(0), xr.DataArray([0.01, 0.05], dims="rate")
    for kind in "white", "AR(1), 0.7", "flicker", "Student t, 4":
        cells = []
        for n in 30, 200:
            y = np.where(rng.random((20_000, n)) < 0.2, np.nan, noise(kind, (20_000, n), rng))
            fit = partial(xr.DataArray(y, dims=["series", "t"]).cssd.fit, "t", pool=True)
            cells += [*(fit(false_alarm=rates).n_jumps > 0).mean("series").values]
            cells += [float((fit().n_jumps > 0).mean())]
        yield kind, *(f"{100 * share:.2f} %" for share in cells)


def crowded():
    rng = np.random.default_rng(0)
    for share in 0.1, 0.3, 0.6, 0.9:
        at, jumps = rng.integers(15, 105, 2000), rng.random(2000) < share
        y = rng.normal(size=(2000, 120)) - 6 * jumps[:, None] * (np.arange(120) >= at[:, None])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = xr.DataArray(y, dims=["series", "t"]).cssd.fit("t", pool=True)
        found = (abs(result.jump_index.values - at[:, None]) <= 2).any(axis=1)
        others = result.n_jumps.values[~jumps] > 0
        yield percent(share), percent(found[jumps].mean()), percent(others.mean()), bool(caught)


def demo():
    cube = cx.datasets.cube(100, 100)
    result, cleared = cube.ndvi.cssd.fit("time", pool=True), int(cube.true_jump.count())
    hits = int((abs(result.jump_location - cube.true_jump) < pd.Timedelta("80D")).any("jump").sum())
    yield percent(hits / cleared), percent((int(result.n_jumps.sum()) - hits) / cleared)


def counting(array, **keywords):
    """A fit of everything, on one core, of which only the counts are kept."""
    return lambda: array.cssd.fit("time", **keywords).n_jumps.compute(scheduler="synchronous")


def beside_given():
    ndvi = cx.datasets.cube(250, MANY // 250).ndvi
    for name, array in ("in memory", ndvi), ("in chunks", ndvi.chunk(y=10)):
        given, pooled, seasonal = race(
            counting(array, bandwidth="200D", penalty=25),
            counting(array, pool=True),
            counting(array, pool=True, **YEAR),
        )
        ratios = times(pooled / given), verdict(pooled / given, most=2), times(seasonal / given)
        yield name, duration(given / MANY), duration(pooled / MANY), *ratios


def beside_cold():
    """COLD (Zhu et al.) on the one band, scaled as it expects, with every valid sample clear."""
    import pyxccd

    pixels = ohio().reset_coords(drop=True).stack(pixel=["y", "x"]).transpose("pixel", "time")
    days = np.array([date.toordinal() for date in pd.DatetimeIndex(pixels.time)], np.int64)
    inputs = [
        (days[seen], (1e4 * y[seen, None]).astype(np.int64), np.zeros(seen.sum(), np.int64))
        for y in pixels.values
        for seen in [np.isfinite(y)]
    ]
    repeated = pixels.values[np.arange(MANY) % len(inputs)]
    many = xr.DataArray(repeated, {"time": pixels.time}, ["pixel", "time"]).chunk(pixel=CHUNK)
    theirs, ours = race(
        lambda: [pyxccd.cold_detect_flex(*pixel, lam=20) for pixel in inputs],
        counting(many, pool=True, **YEAR),
    )
    theirs, ours = theirs / len(inputs), ours / MANY
    yield duration(theirs), duration(ours), times(theirs / ours), verdict(theirs / ours, 40)


def main():
    begin("pyxccd")
    if has_records():
        header = ["Cube", "Alone: loss", "stable", "Pooled: loss", "stable"]
        header += ["With `min_patch=6`: loss", "stable", "Target"]
        table("Pixels with a jump down", header, accuracy())
        table("The Ohio pixels, repeated", ["COLD", "Pooled", "Ratio", "Target"], beside_cold())
    table("The demo cube", ["Jumps found", "Others, per true jump"], demo())
    header = ["Noise", "N = 30: 1 %", "5 %", "default", "N = 200: 1 %", "5 %", "default"]
    table("Quiet series with a jump, by false_alarm", header, false_alarms())
    header = ["Series with a jump", "Found", "Quiet ones flagged", "Warns"]
    table("Pools with many jumps of 6σ", header, crowded())
    header = ["100,000 series", "Given parameters", "Pooled", "Ratio", "Target", "With a period"]
    table("Time per series", header, beside_given())


if __name__ == "__main__":
    main()
