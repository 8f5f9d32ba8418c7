"""Pooled fits: accuracy on real cubes and in simulations. `gains.py` has their speed."""

import warnings
from contextlib import ExitStack
from functools import cache, partial
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr
from harness import (
    RECORDS,
    begin,
    has_records,
    percent,
    table,
    verdict,
)
from scipy.signal import lfilter

import cssd_xr as cx
from cssd_xr.pool import baseline, model, null

YEAR = {"period": "365.25D"}


# The least share of the loss that should get a jump down, and the most of the stable pixels.
WANTED = {
    "amazon": (0.90, 0.05),
    "radar": (0.97, 0.01),
    "ohio": (1.0, 0.03),
    "ardennes": (0.80, 0.03),
    "romania": (0.65, 0.03),
    "bc_fire": (0.35, 0.10),
    "alaska": (0.40, 0.04),
}
FEWEST_FOR_COLD = 30
"""It crashes on the cubes that have some twenty samples."""

FOR_PEERS = 500
"""So many pixels of the loss, and as many stable ones, are fitted alone and by COLD."""


@cache
def real_cube(name):
    """It has the coordinates `loss` and `stable`, and any period among its attributes."""
    if name == "ohio":
        cube = ohio()
    else:
        (cube,) = xr.load_dataset(RECORDS / "cubes" / f"{name}.nc", decode_coords="all").values()
    has_season = name not in ("bc_fire", "alaska")  # One is yearly, and one covers a single year.
    return cube.assign_attrs(YEAR if has_season else {})


def ohio():
    (cube,) = xr.load_dataset(RECORDS / "landsat_ohio.nc").sortby("time").values()
    summer = cube.where(cube.time.dt.month.isin([6, 7, 8]))
    early, late = summer.sel(time=slice("2005", "2011")), summer.sel(time=slice("2014", "2020"))
    change = late.median("time") - early.median("time")
    return cube.assign_coords(loss=change < -0.15, stable=abs(change) < 0.05)


def as_pixels(cube):
    if "pixel" in cube.dims:
        return cube
    pixels = cube.stack(pixel=[dim for dim in cube.dims if dim != "time"], create_index=False)
    return pixels.drop_vars(set(pixels.coords) - {"time", "loss", "stable"}).transpose("pixel", ...)


def draw(cube, n_loss, n_stable):
    """At most so many pixels of each kind."""
    pixels, rng = as_pixels(cube), np.random.default_rng(0)
    loss, stable = (rng.permutation(np.flatnonzero(pixels[kind])) for kind in ("loss", "stable"))
    return pixels.isel(pixel=np.r_[loss[:n_loss], stable[:n_stable]])


def with_loss(cube, share):
    """Up to 1000 labelled pixels, of which this share are loss."""
    n = int(min(1000, cube.loss.sum() / share, cube.stable.sum() / (1 - share)))
    return draw(cube, round(share * n), n - round(share * n))


def fit(cube, **keywords):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "In .*pool")
        return cube.cssd.fit("time", period=cube.attrs.get("period"), **keywords)


def shares(down, cube):
    return np.array([float(down.where(cube[kind]).mean()) for kind in ("loss", "stable")])


def scores(cube, **keywords):
    """The shares of the loss and of the stable pixels that get a jump down."""
    return shares((fit(cube, **keywords).jump_change < 0).any("jump"), cube)


def pair(found):
    return "{:.0f} / {:.1f}".format(*100 * np.array(found))


def cold_inputs(pixels):
    """For COLD (Zhu et al.): one band, scaled as it expects, with every valid sample clear."""
    pixels = pixels.sortby("time")
    values = 1e4 * (1 + pixels.values / 50 if pixels.min() < -2 else pixels.values)  # dB or index
    days = np.array([date.toordinal() for date in pd.DatetimeIndex(pixels.time)], np.int64)
    return [
        (days[seen], y[seen, None].astype(np.int64), np.zeros(seen.sum(), np.int64))
        for y in values
        for seen in [np.isfinite(y)]
    ]


def cold_finds_loss(pixel):
    import pyxccd

    segments = pyxccd.cold_detect_flex(*pixel, lam=20)
    return bool(((segments["change_prob"] == 100) & (segments["magnitude"].ravel() < 0)).any())


def accuracy():
    for name, (least, most) in WANTED.items():
        some = draw(cube := real_cube(name), FOR_PEERS, FOR_PEERS)
        cold = "too short"
        if some.count("time").min() >= FEWEST_FOR_COLD:
            down = xr.DataArray(list(map(cold_finds_loss, cold_inputs(some))), dims="pixel")
            cold = pair(shares(down, some))
        pooled = fit(cube, pool=True)
        found = shares((pooled.jump_change < 0).any("jump"), cube)
        patches = shares(pooled.cssd.maps(direction="down", min_patch=6).n_jumps > 0, cube)
        targets = verdict(found[0], least, form=percent), verdict(found[1], None, most, percent)
        cells = map(pair, (scores(some), found, patches))
        yield name, cold, *cells, "; ".join(targets)


SHARES = 0.03, 0.3, 0.5, 0.7


def draws():
    for name in (name for name in WANTED if name != "ohio"):
        cubes = [with_loss(real_cube(name), share) for share in SHARES]
        cells = [pair(scores(cube, pool=True)) for cube in cubes]
        yield name, *cells, pair(scores(cubes[-1], pool=True, reference="stable"))


def crops():
    """Of the windows with half the cube's side, those nearest to each share of loss."""
    for name in "amazon", "ardennes", "romania", "alaska":
        cube, cells = real_cube(name), []
        size = {dim: min(n // 2, 40) for dim, n in cube.loss.sizes.items()}
        loss, stable = (cube[k].astype(float).rolling(size).mean() for k in ("loss", "stable"))
        for share in 0.01, 0.1, 0.3, 0.5:
            end = abs(loss - share).where((loss > 0) & (stable > 0.02)).argmin(...)
            crop = cube.isel(
                {d: slice(int(end[d]) + 1 - n, int(end[d]) + 1) for d, n in size.items()}
            )
            cells += [f"{percent(float(crop.loss.mean()))}: {pair(scores(crop, pool=True))}"]
        yield name, *cells


def mixed():
    """Two cubes by months. The noisy class is stable pixels with noise of five times the pool's."""
    parts = [as_pixels(real_cube(n)).resample(time="MS").mean() for n in ("ardennes", "romania")]
    parts = [part.assign_attrs(YEAR) for part in xr.align(*parts, exclude="pixel")]
    noisy = draw(parts[1], 0, 800)
    level = float(fit(parts[1], pool=True).noise.median())
    noisy = noisy.copy(
        data=noisy.values + np.random.default_rng(0).normal(0, 5 * level, noisy.shape)
    )
    classes = dict(zip(("ardennes", "romania", "noisy"), (*parts, noisy), strict=True))
    classes["constant"] = xr.zeros_like(noisy)
    whole = xr.concat(
        [each.assign_coords(kind=name) for name, each in classes.items()], "pixel", coords="all"
    )
    downs = [(fit(whole, pool=True, groups=g).jump_change < 0).any("jump") for g in (None, "kind")]
    for name in classes:
        rows = whole.kind.values == name
        yield name, *(pair(shares(down[rows], whole[rows])).replace("nan", "–") for down in downs)


def by_cover():
    for name in "ardennes", "romania":
        yield name, *(pair(scores(real_cube(name), pool=True, groups=g)) for g in (None, "cover"))


def left_out(n_candidates=12):
    """For each cube, the constants that do best on the others. A false pixel costs three found."""
    spreads = {"HIGHEST_DEFAULT": 0.08, "LOW": 0.2, "ALLOWED_FOR": 0.08, "WEIGHT_SPREAD": 0.5}
    spreads |= {"RIDGE": 1.0, "SPIKE": 0.15, "SURE": 0.3}
    modules, rng, found = (baseline, null, model), np.random.default_rng(0), []
    for _ in range(n_candidates):
        with ExitStack() as stack:
            for name, spread in spreads.items():
                factor = np.exp(spread * rng.normal())
                for module in (each for each in modules if hasattr(each, name)):
                    stack.enter_context(patch.object(module, name, factor * getattr(module, name)))
            found.append([scores(real_cube(name), pool=True) for name in WANTED])
    found = np.array(found)
    for k, name in enumerate(WANTED):
        best = np.delete(found @ [1, -3], k, axis=1).mean(axis=1).argmax()
        ranges = (f"{100 * each.min():.0f} to {100 * each.max():.0f}" for each in found[:, k].T)
        yield name, pair(found[best, k]), " / ".join(ranges)


def noise(kind, shape, rng):
    white = rng.normal(size=(shape[0], 4 * shape[1]))
    if kind == "AR(1), 0.7":
        white = lfilter([1], [1, -0.7], white)
    elif kind == "flicker":
        gain = np.append(0, np.arange(1, white.shape[1] // 2 + 1) ** -0.5)
        white = np.fft.irfft(np.fft.rfft(white) * gain)
    elif kind.startswith("Student t"):
        white = rng.standard_t(int(kind[-1]), size=white.shape)
    elif kind == "unequal, by 30 %":
        white *= rng.lognormal(0, 0.3, (len(white), 1))
    return white[:, -shape[1] :]


def false_alarms():
    rng, rates = np.random.default_rng(0), xr.DataArray([0.01, 0.05], dims="rate")
    for kind in "white", "AR(1), 0.7", "flicker", "Student t, 3", "unequal, by 30 %":
        cells = []
        for n in 30, 200:
            y = np.where(rng.random((20_000, n)) < 0.2, np.nan, noise(kind, (20_000, n), rng))
            pooled = partial(fit, xr.DataArray(y, dims=["series", "time"]), pool=True)
            cells += [*(pooled(false_alarm=rates).n_jumps > 0).mean("series").values]
            cells += [float((pooled().n_jumps > 0).mean())]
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


def main():
    begin("pyxccd")
    if has_records():
        header = ["Cube", "COLD", "Alone", "Pooled", "With `min_patch=6`", "Target"]
        table("Loss found / stable flagged, in %", header, accuracy())
        header = ["Cube", *(f"{share:.0%} loss" for share in SHARES), "70% with `reference`"]
        table("Draws of labelled pixels", header, draws())
        table("Crops, with their share of loss", ["Cube", *"1234"], crops())
        table("A mixed cube", ["Class", "One pool", "With `groups`"], mixed())
        table("Groups by land cover", ["Cube", "One pool", "With `groups`"], by_cover())
        header = ["Cube", "Chosen without it", "All candidates"]
        table("Constants varied at random", header, left_out())
    table("The demo cube", ["Jumps found", "Others, per true jump"], demo())
    header = ["Noise", "N = 30: 1 %", "5 %", "default", "N = 200: 1 %", "5 %", "default"]
    table("Quiet series with a jump, by false_alarm", header, false_alarms())
    header = ["Series with a jump", "Found", "Quiet ones flagged", "Warns"]
    table("Pools with many jumps of 6σ", header, crowded())


if __name__ == "__main__":
    main()
