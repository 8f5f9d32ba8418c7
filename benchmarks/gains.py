"""The calls that users really make, beside earlier releases and COLD, on one core.

Usage: python benchmarks/gains.py [RELEASE ...]
It unpacks those releases from git. For AVX2 alone, set NUMBA_CPU_NAME=haswell and
NUMBA_CPU_FEATURES=+avx2,+fma.
"""

import contextlib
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

RELEASES = {"0.1.0": "5abed07:src", "0.2.0": "c44d383", "0.7.0": "bb39458"}
ROUNDS = 7
COLD_START = """
import time, numpy as np, cssd_xr as cx
start = time.perf_counter()
cx.fit(None, np.sin(np.arange(99.0)))
print(time.perf_counter() - start)
"""


def one_step(n):
    return np.random.default_rng(0).normal(size=n) + (np.arange(n) >= 0.6 * n)


def cases():
    """The name of each, its call, its number of series, and the least gain over each release."""
    rng, signal = np.random.default_rng(0), cx.datasets.heavisine(250)
    noise = xr.DataArray(rng.normal(size=(200, 1000)), dims=["series", "x"])
    y = np.where(rng.random((3000, 250)) < 0.3, np.nan, rng.normal(signal.truth, 0.4, (3000, 250)))
    gappy = partial(xr.DataArray(y, {"x": signal.x}, ["series", "x"]).cssd.fit, "x")
    even = cx.datasets.heavisine(250, even=True)
    shared = xr.DataArray(rng.normal(even.truth, 0.4, (10_000, 250)), {"x": even.x}, ["s", "x"])
    levels = rng.normal(size=200_000) + rng.normal(0, 2, 10).repeat(20_000)
    long, paper = partial(cx.fit, None, one_step(100_000)), {"p": 0.9999, "gamma": 20, "delta": 0.4}
    yield "3000 HeaviSine series, N = 250, 30 % missing: the default", gappy, 3000, {"0.7.0": 3.5}
    y = np.where(np.isnan(y), np.nan, rng.normal(size=y.shape))
    empty = partial(xr.DataArray(y, {"x": signal.x}, ["series", "x"]).cssd.fit, "x")
    yield "The same gaps in pure noise: the default", empty, 3000, {"0.7.0": 5}
    yield (
        "The HeaviSine series with given parameters",
        partial(gappy, **paper),
        3000,
        {"0.2.0": 1.4},
    )
    given = partial(shared.cssd.fit, "x", **paper)
    yield "10,000 such series without gaps, given parameters", given, 10_000, {"0.2.0": 1.5}
    quiet = partial(noise.cssd.fit, "x")
    yield "200 series of noise, N = 1000: the default", quiet, 200, {"0.7.0": 1}
    yield "N = 100,000 with a step of 1σ: the default", long, 1, {"0.7.0": 1}
    given = partial(long, bandwidth=512, penalty=37, delta=1)
    yield "The same with `bandwidth=512, penalty=37, delta=1`", given, 1, {"0.2.0": 0.9}
    yield 'The same with `model="linear"`', partial(long, model="linear"), 1, {"0.7.0": 1}
    flat = partial(cx.fit, None, levels, model="constant", penalty=2 * np.log(len(levels)))
    yield 'N = 200,000 in 10 levels, `model="constant"`, given penalty', flat, 1, {"0.2.0": 0.9}
    validate = partial(cx.cross_validate, *cx.datasets.heavisine(20_000)[:2])
    yield "Default `cross_validate` of HeaviSine, N = 20,000", validate, 1, {"0.2.0": 2, "0.1.0": 1}
    if RECORDS.is_dir():
        yield 'The Landsat cube, `period="365.25D"`', landsat()[1], 108, {"0.7.0": 5}
        stock = pd.read_csv(RECORDS / "meta_stock.csv", parse_dates=["date"])
        validate = partial(cx.cross_validate, stock.date, np.log(stock.close))
        yield "Default `cross_validate` of the stock", validate, 1, {"0.2.0": 2, "0.1.0": 1}


def landsat():
    ndvi = xr.load_dataset(RECORDS / "landsat_ohio.nc").ndvi
    return ndvi, partial(ndvi.cssd.fit, "time", period="365.25D")


def serve():
    """As a released version: time the case whose number comes in, until the input ends."""
    calls = [call for _, call, *_ in cases()]
    for line in sys.stdin:
        print(*race(calls[int(line)], rounds=1), flush=True)


def gains(version, released):
    """The two versions take turns on the same core, and each keeps its best time."""
    command, pipes = [sys.executable, __file__, "serve"], {"stdin": -1, "stdout": -1, "text": True}
    with subprocess.Popen(command, env=os.environ | released, **pipes) as old:
        for number, (name, call, n_series, least) in enumerate(cases()):
            if version not in least:
                continue
            before = now = np.inf
            for _ in range(ROUNDS):
                print(number, file=old.stdin, flush=True)
                before = min(before, float(old.stdout.readline()))
                now = min(now, *race(call, rounds=1))
            yield row(name, before / n_series, now / n_series, least[version])


def cold_start(released):
    spans = [np.inf, np.inf]
    for _ in range(3):
        for k, environment in enumerate([released, {}]):
            with tempfile.TemporaryDirectory() as cache:
                taken = in_new_process(COLD_START, NUMBA_CACHE_DIR=cache, **environment)
            spans[k] = min(spans[k], *taken)
    yield row("The first default fit, with a cold cache", *spans, 1)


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
    yield row("The Landsat cube, per pixel", theirs / len(inputs), ours / len(inputs), 12)


def few_steps(n):
    return np.random.default_rng(0).normal(size=n) + np.repeat([0, 1, 0, 2, 1], n // 5)


def curve(n):
    return np.random.default_rng(0).normal(size=n) + 10 * np.sin(np.linspace(0, 6, n))


def growth():
    for name, series, keywords in [
        ("A step of 1σ: the default", one_step, {}),
        ('The same with `model="constant"`', one_step, {"model": "constant"}),
        ("Four steps, `false_alarm=0.01`", few_steps, {"false_alarm": 0.01}),
        ('A sine, `model="linear"`', curve, {"model": "linear"}),
        (
            "The same with `penalty=30, delta=1`",
            curve,
            {"model": "linear", "penalty": 30, "delta": 1},
        ),
    ]:
        spans = race(
            *(partial(cx.fit, None, series(10**k), **keywords) for k in (4, 5, 6)), rounds=2
        )
        ratios = np.divide(spans[1:], spans[:-1])
        yield name, *map(duration, spans), *map(times, ratios), verdict(ratios.max(), most=12)


@contextlib.contextmanager
def unpacked(version):
    """The environment in which Python imports that release."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", RELEASES[version], "cssd_xr"]
        archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        path = os.pathsep.join([folder, str(Path(__file__).parent)])
        yield {"PYTHONPATH": path, "PYTHONSAFEPATH": "1"}


def main():
    begin("pyxccd")
    for version in sys.argv[1:] or reversed(RELEASES):
        with unpacked(version) as released:
            header = ["Work, per series", version, "Now", "Gain", "Target"]
            if version == "0.7.0":
                table("The first call", header, cold_start(released))
            table(f"Against version {version}", header, gains(version, released))
    if has_records():
        table("Against COLD", ["Work", "COLD", "cssd-xr", "Ratio", "Target"], beside_cold())
    header = ["Work", "N = 1e4", "N = 1e5", "N = 1e6", "First tenfold", "Second", "Target"]
    table("One long series", header, growth())


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["serve"] else main()
