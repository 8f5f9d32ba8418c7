"""The calls that users really make, beside version 0.2.0 and COLD, on one core.

Usage: python benchmarks/gains.py
It unpacks that version from git. For AVX2 alone, set NUMBA_CPU_NAME=haswell and
NUMBA_CPU_FEATURES=+avx2,+fma.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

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

RELEASE = "c44d383"
ROUNDS = 3
COLD_START = """
import time, numpy as np, cssd_xr as cx
start = time.perf_counter()
cx.fit(None, np.sin(np.arange(99.0)))
print(time.perf_counter() - start)
"""


def one_step(n):
    return np.random.default_rng(0).normal(size=n) + (np.arange(n) >= 0.6 * n)


def cases():
    """The name of each, its call, its number of series, and the least gain."""
    rng, signal = np.random.default_rng(0), cx.datasets.heavisine(250)
    noise = xr.DataArray(rng.normal(size=(200, 1000)), dims=["series", "x"])
    y = np.where(rng.random((3000, 250)) < 0.3, np.nan, rng.normal(signal.truth, 0.4, (3000, 250)))
    gappy = partial(xr.DataArray(y, {"x": signal.x}, ["series", "x"]).cssd.fit, "x")
    levels = rng.normal(size=200_000) + rng.normal(0, 2, 10).repeat(20_000)
    long = partial(cx.fit, None, one_step(100_000))
    yield "3000 HeaviSine series, N = 250, 30 % missing: the default", gappy, 3000, 0.5
    yield "The same with given parameters", partial(gappy, p=0.9999, gamma=20, delta=0.4), 3000, 0.9
    yield "200 series of noise, N = 1000: the default", partial(noise.cssd.fit, "x"), 200, 0.5
    yield "N = 100,000 with a step of 1σ: the default", long, 1, 0.5
    given = partial(long, bandwidth=512, penalty=37, delta=1)
    yield "The same with `bandwidth=512, penalty=37, delta=1`", given, 1, 0.9
    yield 'The same with `model="linear"`', partial(long, model="linear"), 1, 0.5
    flat = partial(cx.fit, None, levels, model="constant", penalty=2 * np.log(len(levels)))
    yield 'N = 200,000 in 10 levels, `model="constant"`, given penalty', flat, 1, 0.9
    if RECORDS.is_dir():
        yield 'The Landsat cube, `period="365.25D"`', landsat()[1], 108, 0.5
        stock = pd.read_csv(RECORDS / "meta_stock.csv", parse_dates=["date"])
        validate = partial(cx.cross_validate, stock.date, np.log(stock.close))
        yield "Default `cross_validate` of the stock", validate, 1, 0.9


def landsat():
    ndvi = xr.load_dataset(RECORDS / "landsat_ohio.nc").ndvi
    return ndvi, partial(ndvi.cssd.fit, "time", period="365.25D")


def serve():
    """As the released version: time the case whose number comes in, until the input ends."""
    calls = [call for _, call, *_ in cases()]
    for line in sys.stdin:
        print(*race(calls[int(line)], rounds=1), flush=True)


def gains(released):
    """The two versions take turns on the same core, and each keeps its best time."""
    command, pipes = [sys.executable, __file__, "serve"], {"stdin": -1, "stdout": -1, "text": True}
    with subprocess.Popen(command, env=os.environ | released, **pipes) as old:
        for number, (name, call, n_series, least) in enumerate(cases()):
            before = now = np.inf
            for _ in range(ROUNDS):
                print(number, file=old.stdin, flush=True)
                before = min(before, float(old.stdout.readline()))
                now = min(now, *race(call, rounds=1))
            yield row(name, before / n_series, now / n_series, least)


def cold_start(released):
    spans = []
    for environment in released, {}:
        with tempfile.TemporaryDirectory() as cache:
            spans += in_new_process(COLD_START, NUMBA_CACHE_DIR=cache, **environment)
    yield row("The first default fit, with a cold cache", *spans, 0.5)


def row(name, before, now, least):
    return name, duration(before), duration(now), times(before / now), verdict(before / now, least)


def beside_cold():
    """COLD (Zhu et al.) on the one band, scaled as it expects, with every valid sample clear."""
    import pyxccd

    ndvi, ours = landsat()
    pixels = ndvi.sortby("time").stack(pixel=[d for d in ndvi.dims if d != "time"])
    days = np.array([date.toordinal() for date in pd.DatetimeIndex(pixels.time)], np.int64)
    inputs = [
        (days[seen], (1e4 * y[seen, None]).astype(np.int64), np.zeros(seen.sum(), np.int64))
        for y in pixels.transpose("pixel", "time").values
        for seen in [np.isfinite(y)]
    ]
    theirs, ours = race(lambda: [pyxccd.cold_detect_flex(*pixel, lam=20) for pixel in inputs], ours)
    yield row("The Landsat cube, per pixel", theirs / len(inputs), ours / len(inputs), 10)


def growth():
    for model in "spline", "linear", "constant":
        fits = (partial(cx.fit, None, one_step(n), model=model) for n in (10**5, 10**6))
        short, long = race(*fits, rounds=4)
        ratio = long / short
        yield model, duration(short), duration(long), times(ratio), verdict(ratio, most=12)


def main():
    begin("pyxccd")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(
            ["git", "archive", RELEASE, "cssd_xr"], cwd=Path(__file__).parents[1]
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        released = {"PYTHONPATH": folder, "PYTHONSAFEPATH": "1"}
        header = ["Work, per series", "0.2.0", "Now", "Gain", "Target"]
        table("The first call", header, cold_start(released))
        released["PYTHONPATH"] += os.pathsep + str(Path(__file__).parent)
        table("Against version 0.2.0", header, gains(released))
    if has_records():
        table("Against COLD", ["Work", "COLD", "cssd-xr", "Ratio", "Target"], beside_cold())
    table(
        "The default, with a step of 1σ",
        ["Model", "N = 1e5", "N = 1e6", "Growth", "Target"],
        growth(),
    )


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["serve"] else main()
