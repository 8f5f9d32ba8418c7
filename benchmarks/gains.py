"""The calls that users really make, beside version 0.7.0 and COLD, on one core.

It unpacks that release from git. For AVX2 alone, set NUMBA_CPU_NAME=haswell and
NUMBA_CPU_FEATURES=+avx2,+fma.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import xarray as xr
from harness import (
    RECORDS,
    begin,
    duration,
    has_records,
    in_new_process,
    race,
    table,
    times,
    verdict,
)

import cssd_xr as cx

RELEASE, ROUNDS, MANY = "bb39458", 3, 100_000
YEAR = {"period": "365.25D"}
COLD_START = """
import time, numpy as np, cssd_xr as cx
start = time.perf_counter()
cx.fit(None, np.sin(np.arange(99.0)))
print(time.perf_counter() - start)
"""


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def one_step(n):
    return noise(n) + (np.arange(n) >= 0.6 * n)


def curve(n):
    return noise(n) + 10 * np.sin(np.linspace(0, 6, n))


def fit_of(y, x):
    return partial(xr.DataArray(y, {"x": x}, ["series", "x"]).cssd.fit, "x")


def images(side):
    """The call that builds the graph for 500 images, each one chunk."""
    lazy = dask.array.random.default_rng(0).random((500, side, side), "f4", chunks=(1, -1, -1))
    return partial(xr.DataArray(lazy, dims=["time", "y", "x"]).cssd.fit, "time")


def landsat():
    ndvi = xr.load_dataset(RECORDS / "landsat_ohio.nc").ndvi.sortby("time")
    return ndvi.stack(pixel=[dim for dim in ndvi.dims if dim != "time"]).transpose("pixel", "time")


def cases():
    """By a short key: the name of each, its call, and its number of series."""
    signal, even = cx.datasets.heavisine(250), cx.datasets.heavisine(250, even=True)
    holes = np.where(np.random.default_rng(1).random((3000, 250)) < 0.3, np.nan, 0.0)
    gappy = fit_of(signal.truth + 0.4 * noise(3000, 250) + holes, signal.x)
    given = partial(gappy, bandwidth=0.03, penalty=25, delta=0.4)
    whole = fit_of(even.truth + 0.4 * noise(10_000, 250), even.x)
    levels, step = noise(200_000) + 2 * noise(10).repeat(20_000), one_step(100_000)
    found = {
        "default": ("3000 HeaviSine series, N = 250, 30 % missing: the default", gappy, 3000),
        "bandwidth": ("The same with `bandwidth`", partial(gappy, bandwidth=0.03), 3000),
        "given": ("With `bandwidth`, `penalty` and `delta`", given, 3000),
        "robust": ("With those and `robust=True`", partial(given, robust=True), 3000),
        "period": ("With those and `period`", partial(given, period=0.2), 3000),
        "whole": (
            "10,000 series without gaps, given parameters",
            partial(whole, p=0.9999, gamma=20, delta=0.4),
            10_000,
        ),
        "noise": ("The gaps in noise: the default", fit_of(noise(3000, 250) + holes, even.x), 3000),
        "step": ("N = 1e5 with a step: the default", partial(cx.fit, None, step), 1),
        "spline": (
            "The same with given parameters",
            partial(cx.fit, None, step, bandwidth=512, penalty=37, delta=1),
            1,
        ),
        "levels": (
            "N = 2e5 in 10 levels, given penalty",
            partial(cx.fit, None, levels, model="constant", penalty=25),
            1,
        ),
    }
    for k in 4, 5, 6:
        lines = partial(cx.fit, None, curve(10**k), model="linear", penalty=30, delta=1)
        found[f"1e{k}"] = f"Lines on a sine, given penalty, N = 1e{k}", lines, 1
    for side in 4096, 10_980:
        found[f"{side}"] = f"The graph for {side}² × 500", images(side), 1
        found[f"{side} pooled"] = "The same with `pool`", partial(images(side), pool=True), 1
    if RECORDS.is_dir():
        pixels = landsat()
        many = xr.DataArray(
            pixels.values[np.arange(MANY) % 108], {"time": pixels.time}, pixels.dims
        )
        lazy = partial(many.chunk(pixel=2048).cssd.fit, "time", pool=True, **YEAR)
        found["landsat"] = "Landsat with a season", partial(pixels.cssd.fit, "time", **YEAR), 108
        found["pooled"] = (
            "100,000 such pixels with `pool`",
            lambda: lazy().n_jumps.compute(scheduler="synchronous"),
            MANY,
        )
        found["cold"] = "COLD on those pixels", cold(pixels), 108
    return found


def cold(pixels):
    """COLD (Zhu et al.) on the one band, scaled as it expects, with every valid sample clear."""
    import pyxccd

    days = np.array([date.toordinal() for date in pd.DatetimeIndex(pixels.time)], np.int64)
    inputs = [
        (days[seen], (1e4 * y[seen, None]).astype(np.int64), np.zeros(seen.sum(), np.int64))
        for y in pixels.values
        for seen in [np.isfinite(y)]
    ]
    return lambda: [pyxccd.cold_detect_flex(*pixel, lam=20) for pixel in inputs]


RATIOS = [
    ("A given `bandwidth`, against the default", "bandwidth", "default", {"most": 1}),
    ("`robust=True`, against the plain fit", "robust", "given", {"most": 4}),
    ("`period`, against the plain fit", "period", "given", {"most": 5}),
    ("Lines on a sine, from 1e4 to 1e5", "1e5", "1e4", {"most": 12}),
    ("From 1e5 to 1e6", "1e6", "1e5", {"most": 12}),
    ("A pooled graph against a plain one, 4096²", "4096 pooled", "4096", {"most": 3}),
    ("The same, 10980²", "10980 pooled", "10980", {"most": 3}),
    ("COLD, against the default", "cold", "landsat", {"least": 12}),
    ("COLD, against `pool`", "cold", "pooled", {"least": 60}),
]


def serve():
    """As the released version: time the case whose key comes in, until the input ends."""
    found = cases()
    for line in sys.stdin:
        print(*race(found[line.strip()][1], rounds=1), flush=True)


def gains(released, spans):
    """The two versions take turns on the same core, and each keeps its best time in `spans`."""
    command, pipes = [sys.executable, __file__, "serve"], {"stdin": -1, "stdout": -1, "text": True}
    with subprocess.Popen(command, env=os.environ | released, **pipes) as old:
        for key, (name, call, n_series) in cases().items():
            before = now = np.inf
            for _ in range(ROUNDS):
                print(key, file=old.stdin, flush=True)
                before = min(before, float(old.stdout.readline()) / n_series)
                now = min(now, race(call, rounds=1)[0] / n_series)
            spans[key] = np.array([before, now])
            yield name, duration(before), duration(now), times(before / now)
    first = np.full((ROUNDS, 2), np.inf)
    for turn, k in np.ndindex(first.shape):
        with tempfile.TemporaryDirectory() as cache:
            own = {} if k else released
            (first[turn, k],) = in_new_process(COLD_START, NUMBA_CACHE_DIR=cache, **own)
    before, now = first.min(axis=0)
    yield "The first default fit, cold cache", duration(before), duration(now), times(before / now)


def ratios(spans):
    for name, key, base, target in RATIOS:
        if key in spans:
            before, now = spans[key] / spans[base]
            yield name, times(before), times(now), verdict(now, **target)


def growth():
    for name, series, keywords in [
        ("A step of 1σ: the default", one_step, {}),
        ('The same with `model="constant"`', one_step, {"model": "constant"}),
        ('A sine, `model="linear"`', curve, {"model": "linear"}),
    ]:
        calls = (partial(cx.fit, None, series(10**k), **keywords) for k in (4, 5, 6))
        yield name, *map(duration, race(*calls, rounds=2))


@contextlib.contextmanager
def unpacked():
    """The environment in which Python imports the release."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", RELEASE, "cssd_xr"]
        archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        path = os.pathsep.join([folder, str(Path(__file__).parent)])
        yield {"PYTHONPATH": path, "PYTHONSAFEPATH": "1"}


def main():
    begin("pyxccd")
    has_records()
    with unpacked() as released:
        table("Times", ["Work, per series", "0.7.0", "Now", "Gain"], gains(released, spans := {}))
    table("Ratios", ["Work", "0.7.0", "Now", "Target"], ratios(spans))
    table("One long series", ["Work", "N = 1e4", "N = 1e5", "N = 1e6"], growth())


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "In the pool")
    serve() if sys.argv[1:] == ["serve"] else main()
